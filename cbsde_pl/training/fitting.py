"""One Lightning Trainer for each fit, with atomic checkpoints and a safe way to stop."""

import contextlib
import time
from pathlib import Path
from typing import Any, cast

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import Checkpoint, ProgressBar
from pytorch_lightning.plugins.io import CheckpointIO

from cbsde_pl.errors import StorageError, TrainingError
from cbsde_pl.settings import TrainerSettings
from cbsde_pl.storage.directory import RunDirectory
from cbsde_pl.storage.files import read_record, write_record
from cbsde_pl.training.modules.base import StageModule
from cbsde_pl.training.monitor import Monitor
from cbsde_pl.training.observers import Observers
from cbsde_pl.training.ranks import Ranks

#: Steps between looks at the clock, the signals and the loss. Under DDP each look is a collective.
_CHECK_EVERY = 10


class Fitter:
    """Fits modules for one run."""

    def __init__(
        self,
        settings: TrainerSettings,
        ranks: Ranks,
        directory: RunDirectory | None,
        monitor: Monitor,
        observers: Observers,
    ) -> None:
        self.settings, self.ranks, self.directory = settings, ranks, directory
        self.monitor, self.observers = monitor, observers

    def fit(self, name: str, module: StageModule) -> None:
        """Train ``module`` as the stage ``name``, from that stage's partial checkpoint if there is one."""
        ranks = self.ranks
        if module.plan.alone and ranks.size > 1:
            diverged, weights = ranks.on_rank_zero(
                lambda: (self._train(name, module, ranks.alone()), module.cpu().state_dict())
            )
            module.to(ranks.device).load_state_dict(weights)
        else:
            diverged = self._train(name, module, ranks)
        ranks.check_interrupts()
        self.require_finite(name, diverged or not all(p.isfinite().all() for p in module.parameters()))

    def _train(self, name: str, module: StageModule, ranks: Ranks) -> bool:
        """On ``ranks``, until the end or a signal. Returns whether the loss diverged."""
        supervisor, directory = _Supervisor(self, name, ranks), self.directory
        supervisor.io.partial = partial = (
            ranks.on_rank_zero(lambda: directory.read_partial(name)) if directory else None
        )
        module.logs = bool(self.observers.callbacks or self.observers.loggers)
        trainer = self._trainer(supervisor, module.plan.steps)
        try:
            # Lightning wants a path that exists on every rank. The checkpoint itself comes from rank 0.
            trainer.fit(module, ckpt_path=__file__ if partial else None, weights_only=True)
        except SystemExit as stop:
            if isinstance(stop.__context__, KeyboardInterrupt):  # which Lightning turns into status 1
                raise KeyboardInterrupt from None
            raise
        module.to(ranks.device)
        ranks.on_rank_zero(supervisor.io.raise_failure)
        module.keep_best()
        return supervisor.diverged

    def _trainer(self, supervisor: "_Supervisor", steps: int) -> pl.Trainer:
        ranks, observers = supervisor.ranks, self.observers
        trainer = pl.Trainer(
            **ranks.trainer_arguments(),
            precision=self.settings.precision,  # type: ignore[arg-type]
            plugins=[supervisor.io, ranks.environment()],
            callbacks=[supervisor, *observers.callbacks],
            logger=observers.loggers_from(self.monitor.steps_before) or False,
            log_every_n_steps=_CHECK_EVERY,
            max_steps=steps,
            max_epochs=-1,
            # Under SLURM, Lightning resumes from any hpc_ckpt file here, so it must not be the working directory.
            default_root_dir=(self.directory.path if self.directory else Path("lightning_logs")) / "callbacks",
            enable_checkpointing=observers.has(Checkpoint),
            enable_progress_bar=observers.has(ProgressBar),
            enable_model_summary=False,
            use_distributed_sampler=False,
        )
        # Lightning's own SIGTERM handler exits with status 0 and hangs under DDP, and no option turns it off.
        trainer._signal_connector.register_signal_handlers = lambda: None  # type: ignore[method-assign]
        return trainer

    def require_finite(self, name: str, failed: bool) -> None:
        if self.ranks.any(failed)[0]:
            kept = f" The stages before it are kept in {self.directory.path}." if self.directory else ""
            half = " Or use bf16-mixed, which does not overflow." * (self.settings.precision == "16-mixed")
            raise TrainingError(
                f"The loss is NaN or infinite in stage {name}.{kept} "
                f"Lower optim.learning_rate, or raise time.substeps if the driver grows fast in y or z.{half}"
            )


class _AtomicIO(CheckpointIO):
    """Writes beside the target and renames. A failure waits until all ranks can stop together."""

    def __init__(self) -> None:
        super().__init__()
        self.partial: dict[str, Any] | None = None
        self.failure: StorageError | None = None

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        try:
            with contextlib.suppress(OSError):  # writing says what is wrong
                Path(path).parent.mkdir(parents=True, exist_ok=True)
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


class _Supervisor(pl.Callback):
    """Validates, reports progress, saves now and then, and stops the fit on a signal or a NaN."""

    def __init__(self, fitter: Fitter, name: str, ranks: Ranks) -> None:
        self.fitter, self.name, self.ranks, self.io = fitter, name, ranks, _AtomicIO()
        self.saved_at, self.diverged = time.monotonic(), False

    def on_train_batch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule, *_: Any, **__: Any) -> None:
        fitter, step, module = self.fitter, trainer.global_step, cast(StageModule, pl_module)
        module.validate_if_due()
        if step % _CHECK_EVERY and step < module.plan.steps and "validation_loss" not in module.terms:
            return
        rate = trainer.optimizers[0].param_groups[0]["lr"]
        fitter.monitor.trained(self.name, step, module.plan.steps, {**module.terms, "learning_rate": rate})
        self.diverged, interrupted, failed, due = self.ranks.any(
            not torch.isfinite(module.terms["loss"]),
            self.ranks.interrupts.received is not None,
            self.io.failure is not None,
            time.monotonic() - self.saved_at >= fitter.settings.checkpoint_seconds,
        )
        if fitter.directory and (interrupted or due) and not self.diverged and step < module.plan.steps:
            trainer.save_checkpoint(fitter.directory.partial_path(self.name), weights_only=False)
            self.saved_at = time.monotonic()
        trainer.should_stop |= self.diverged or interrupted or failed
