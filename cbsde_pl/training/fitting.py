"""One Lightning Trainer for each fit, with atomic checkpoints and a safe way to stop."""

import time
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from lightning_fabric.plugins.environments import LightningEnvironment
from pytorch_lightning.plugins.io import CheckpointIO
from pytorch_lightning.strategies import DDPStrategy

from cbsde_pl.errors import StorageError, TrainingError
from cbsde_pl.settings import TrainerSettings
from cbsde_pl.solution.directory import RunDirectory
from cbsde_pl.solution.files import read_record, write_record
from cbsde_pl.training.module import StageModule
from cbsde_pl.training.monitor import Monitor
from cbsde_pl.training.team import Team

#: Steps between looks at the clock, the signals and the loss. Under DDP each look is a collective.
_WATCH_EVERY = 10


class Fitter:
    """Fits modules for one run."""

    def __init__(self, settings: TrainerSettings, team: Team, directory: RunDirectory | None, monitor: Monitor) -> None:
        self.settings, self.team, self.directory, self.monitor = settings, team, directory, monitor

    def fit(self, name: str, module: StageModule) -> None:
        """Train ``module`` as the stage ``name``, from that stage's partial checkpoint if there is one."""
        team, directory = self.team, self.directory
        partial = team.lead(lambda: directory.read_partial(name)) if directory else None
        watch = _Watch(self, name)
        many = team.size > 1
        trainer = pl.Trainer(
            accelerator=team.accelerator,
            devices=self.settings.devices,
            num_nodes=self.settings.num_nodes,
            strategy=DDPStrategy(broadcast_buffers=False) if many else "auto",
            precision=self.settings.precision,  # type: ignore[arg-type]
            plugins=[watch.io] if many else [watch.io, LightningEnvironment()],
            callbacks=[watch],
            max_steps=module.course.steps,
            max_epochs=-1,
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            use_distributed_sampler=False,
        )
        # Lightning's own SIGTERM handler exits with status 0 and hangs under DDP, and no option turns it off.
        trainer._signal_connector.register_signal_handlers = lambda: None  # type: ignore[method-assign]
        watch.io.partial = partial
        # Lightning wants a path that exists on every rank. The checkpoint itself comes from rank 0.
        trainer.fit(module, ckpt_path=__file__ if partial else None, weights_only=True)
        module.to(team.device)
        team.lead(watch.io.raise_failure)
        team.poll()
        module.keep_best()
        self.require_finite(name, watch.diverged or not all(p.isfinite().all() for p in module.parameters()))

    def require_finite(self, name: str, failed: bool) -> None:
        with self.team.together():
            if self.team.any(failed)[0]:
                kept = f" The stages before it are kept in {self.directory.path}." if self.directory else ""
                raise TrainingError(
                    f"The loss is NaN or infinite in stage {name}.{kept} "
                    "Lower optim.learning_rate, or raise time.substeps if the driver grows fast in y or z."
                )


class _AtomicIO(CheckpointIO):
    """Writes beside the target and renames. A failure waits until all ranks can stop together."""

    def __init__(self) -> None:
        super().__init__()
        self.partial: dict[str, Any] | None = None
        self.failure: StorageError | None = None

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        try:
            write_record(Path(path), checkpoint)
        except StorageError as error:
            self.failure = error

    def load_checkpoint(self, path: Any, map_location: Any = None, weights_only: bool | None = None) -> dict[str, Any]:
        return self.partial or read_record(Path(path))

    def remove_checkpoint(self, path: Any) -> None:
        Path(path).unlink(missing_ok=True)

    def raise_failure(self) -> None:
        if self.failure:
            raise self.failure


class _Watch(pl.Callback):
    """Validates, reports progress, saves now and then, and stops the fit on a signal or a NaN."""

    def __init__(self, fitter: Fitter, name: str) -> None:
        self.fitter, self.name, self.io = fitter, name, _AtomicIO()
        self.saved_at, self.diverged = time.monotonic(), False

    def on_train_batch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule, *_: Any, **__: Any) -> None:
        assert isinstance(pl_module, StageModule)
        fitter, step = self.fitter, trainer.global_step
        pl_module.validate_if_due()
        if step % _WATCH_EVERY and step < pl_module.course.steps and "validation_loss" not in pl_module.terms:
            return
        rate = trainer.optimizers[0].param_groups[0]["lr"]
        fitter.monitor.trained(self.name, step, pl_module.course.steps, {**pl_module.terms, "learning_rate": rate})
        self.diverged, interrupted, failed, due = fitter.team.any(
            not torch.isfinite(pl_module.terms["loss"]),
            fitter.team.interrupts.received is not None,
            self.io.failure is not None,
            time.monotonic() - self.saved_at >= fitter.settings.checkpoint_seconds,
        )
        if fitter.directory and (interrupted or due) and not self.diverged and step < pl_module.course.steps:
            trainer.save_checkpoint(fitter.directory.partial_path(self.name), weights_only=False)
            self.saved_at = time.monotonic()
        trainer.should_stop = self.diverged or interrupted or failed
