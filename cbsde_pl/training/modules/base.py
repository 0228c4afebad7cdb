"""What the modules of all stages share: batches keyed by step, the optimiser, and the paper's validation."""

import copy
import dataclasses
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, Protocol

import pytorch_lightning as pl
import torch
from torch import Tensor
from torchmetrics import MeanMetric

from cbsde_pl.errors import InputError
from cbsde_pl.networks.base import Network
from cbsde_pl.networks.soap import Soap
from cbsde_pl.settings import OptimSettings

Batch = dict[str, Tensor]


@dataclass(frozen=True)
class FitPlan:
    """How one module is trained. ``draw(key, count)`` must give the same batch whenever it gets the same key."""

    draw: Callable[[int | str, int], Batch]
    steps: int
    batch_size: int
    validation_points: int
    learning_rate: float
    optim: OptimSettings
    #: Whether rank 0 takes all the steps. For a small network that is quicker than to exchange each gradient.
    alone: bool = False


@dataclass
class StageResult:
    """The networks that a stage made, by role, and its figures."""

    networks: dict[str, Network]
    figures: dict[str, float] = field(default_factory=dict)


class Place(Protocol):
    """Where a module stands in its problem, under a user's Trainer."""

    def conclude(self, finish: Callable[[], Any]) -> None: ...
    def hedge(self, x: Any) -> tuple[Tensor, Tensor]: ...
    def step_to(self, t: float) -> Any: ...
    def facelift(self, kind: Any) -> Any: ...


class StageModule(pl.LightningModule):
    """Minimises ``losses(batch)["loss"]``. The other entries are logged."""

    #: What follows the gradient steps, such as least squares: it gives the result, or a module to fit next.
    finish: Callable[[], "StageModule | StageResult"]
    #: Set if a user's Trainer fits the module, in place of the solver.
    standalone: Place | None = None

    def __init__(self, plan: FitPlan) -> None:
        super().__init__()
        self.plan = plan
        self.logs = True
        self.terms: dict[str, Tensor] = {}
        self._validation: Batch | None = None
        self._best: dict[str, Any] = {"loss": math.inf, "state": None}

    def __setattr__(self, name: str, value: Any) -> None:
        """Lightning notes each hook's name here, some fifty times a step, and torch's own method is slow."""
        (object.__setattr__ if name == "_current_fx_name" else pl.LightningModule.__setattr__)(self, name, value)

    def losses(self, batch: Batch) -> dict[str, Tensor]:
        raise NotImplementedError

    def value(self, x: Any) -> Tensor:
        """The fitted value at the module's time: x (n, d) -> (n,)."""
        return standalone_of(self).hedge(x)[0]

    def delta(self, x: Any) -> Tensor:
        """The shares to hold, inside the constraint: x (n, d) -> (n, d)."""
        return standalone_of(self).hedge(x)[1]

    def on_fit_start(self) -> None:
        if self.standalone and self.trainer.max_steps > 0:
            self.plan = dataclasses.replace(self.plan, steps=self.trainer.max_steps)

    def on_train_batch_end(self, *_: Any, **__: Any) -> None:
        if self.standalone:
            self.validate_if_due()
            self.trainer.should_stop |= self.global_step >= self.plan.steps

    def on_fit_end(self) -> None:
        if self.standalone:
            self.keep_best()
            self.standalone.conclude(self.finish)

    def train_dataloader(self) -> "_Batches":
        return _Batches(self)

    def transfer_batch_to_device(self, batch: Batch, device: torch.device, dataloader_idx: int) -> Batch:
        return {name: column.to(device) for name, column in batch.items()}  # ten times as fast as the general walk

    def training_step(self, batch: Batch) -> Tensor:
        terms = self.losses(batch)
        # The monitor reads these now and then: `self.log` costs a fifth of every step, so it waits for a reader.
        self.terms.pop("validation_loss", None)
        self.terms.update((name, value.detach()) for name, value in terms.items())
        if self.logs:
            self.log_dict(self.terms, batch_size=self.plan.batch_size)
        return terms["loss"]

    def configure_optimizers(self) -> Any:
        optim, steps = self.plan.optim, self.plan.steps
        optimiser = (Soap if optim.name == "soap" else torch.optim.Adam)(self._groups(), lr=self.plan.learning_rate)
        if optim.schedule == "plateau":
            self._plateau = torch.optim.lr_scheduler.ReduceLROnPlateau(
                optimiser, factor=0.5, patience=10, threshold=0.01, min_lr=self.plan.learning_rate / 1000
            )
            if "plateau" in self._best:
                self._plateau.load_state_dict(self._best["plateau"])
            return optimiser
        rise = max(1, steps // 4)
        cycle = torch.optim.lr_scheduler.LambdaLR(
            optimiser, lambda step: min((step + 1) / rise, max(0, steps - step) / (steps - rise + 1))
        )
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": cycle, "interval": "step"}}

    def _groups(self) -> list[dict[str, Any]]:
        """The splines learn more slowly: all their weights move the output the same way at once."""
        rate = self.plan.learning_rate
        free = [(name, p) for name, p in self.named_parameters() if p.requires_grad]
        slow = [p for name, p in free if name.endswith(".linear") and self.plan.optim.name == "soap"]
        rest = [p for _, p in free if not any(p is other for other in slow)]
        return [{"params": rest}] + ([{"params": slow, "lr": rate / 10}] if slow else [])

    def validate_if_due(self) -> None:
        """Under the plateau schedule: measure the loss on fixed points, keep the best weights, and adjust the rate."""
        optim, step = self.plan.optim, self.global_step
        if optim.schedule != "plateau" or (step % optim.validate_every and step < self.plan.steps):
            return
        if self._validation is None:
            self._validation = self.plan.draw("validation", self.plan.validation_points)
        shared = not self.plan.alone
        metric = MeanMetric(nan_strategy="disable", sync_on_compute=shared).set_dtype(torch.float64).to(self.device)
        batch = {name: column.to(self.device) for name, column in self._validation.items()}
        metric.update(self.losses(batch)["loss"].detach())
        loss = self.terms["validation_loss"] = metric.compute()
        if loss < self._best["loss"]:
            self._best.update(loss=float(loss), state=copy.deepcopy(self.state_dict()))
        self._plateau.step(float(loss))
        self._best["plateau"] = self._plateau.state_dict()

    def keep_best(self) -> None:
        if self._best["state"] is not None:
            self.load_state_dict(self._best["state"])

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["best"] = self._best

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._best = checkpoint["best"]


def standalone_of(module: object) -> Place:
    found: Place | None = getattr(module, "standalone", None)
    if found is None:
        raise InputError(
            "This needs a module made by FaceliftModule.from_problem, FaceliftModule.from_step or "
            f"DBDPStepModule.from_next, not this {type(module).__name__}."
        )
    return found


class _Batches:
    """Starts at the module's own step, so that a resumed fit sees the batches that an unbroken one would."""

    def __init__(self, module: StageModule) -> None:
        self.module = module

    def __iter__(self) -> Iterator[Batch]:
        plan = self.module.plan
        for step in range(self.module.global_step, plan.steps + 1):
            # The solver gives each rank points of its own. Under a user's Trainer all hold the same.
            rank = self.module.global_rank if self.module.standalone else 0
            yield plan.draw(f"{step} of {rank}" if rank else step, plan.batch_size)
