"""What the modules of all stages share: batches keyed by step, the optimiser, and the paper's validation."""

import copy
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor
from torchmetrics import MeanMetric

from cbsde_pl.numerics.soap import Soap
from cbsde_pl.settings import OptimSettings

Batch = dict[str, Tensor]


@dataclass(frozen=True)
class Course:
    """How one module is trained. ``draw(key, count)`` must give the same batch whenever it gets the same key."""

    draw: Callable[[int | str, int], Batch]
    steps: int
    optim: OptimSettings


class StageModule(pl.LightningModule):
    """Minimises ``losses(batch)["loss"]``. The other entries are logged."""

    def __init__(self, course: Course) -> None:
        super().__init__()
        self.course = course
        self.terms: dict[str, Tensor] = {}
        self._validation: Batch | None = None
        self._best: dict[str, Any] = {"loss": math.inf, "state": None}

    def losses(self, batch: Batch) -> dict[str, Tensor]:
        raise NotImplementedError

    def train_dataloader(self) -> "_Batches":
        return _Batches(self)

    def training_step(self, batch: Batch) -> Tensor:
        terms = self.losses(batch)
        # The monitor reads these now and then: `self.log` would cost a fifth of every step.
        self.terms = {name: value.detach() for name, value in terms.items()}
        return terms["loss"]

    def configure_optimizers(self) -> Any:
        optim, steps = self.course.optim, self.course.steps
        assert optim.learning_rate is not None
        optimiser = (Soap if optim.name == "soap" else torch.optim.Adam)(self._groups(), lr=optim.learning_rate)
        if optim.schedule == "plateau":
            self._plateau = torch.optim.lr_scheduler.ReduceLROnPlateau(
                optimiser, factor=0.5, patience=10, threshold=0.01, min_lr=optim.learning_rate / 1000
            )
            if "plateau" in self._best:
                self._plateau.load_state_dict(self._best["plateau"])
            return optimiser
        rise = max(1, steps // 10)
        cycle = torch.optim.lr_scheduler.LambdaLR(
            optimiser, lambda step: min((step + 1) / rise, max(0, steps - step) / (steps - rise + 1))
        )
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": cycle, "interval": "step"}}

    def _groups(self) -> list[dict[str, Any]]:
        """Long output layers learn more slowly: all their weights move the output the same way at once."""
        rate = self.course.optim.learning_rate or 0.0
        free = [(name, p) for name, p in self.named_parameters() if p.requires_grad]
        slow = [p for name, p in free if name.endswith(".head") and self.course.optim.name == "soap"]
        rest = [p for _, p in free if not any(p is other for other in slow)]
        return [{"params": rest}] + ([{"params": slow, "lr": rate / 10}] if slow else [])

    def validate_if_due(self) -> None:
        """Under the plateau schedule: measure the loss on fixed points, keep the best weights, and adjust the rate."""
        optim, step = self.course.optim, self.global_step
        if optim.schedule != "plateau" or (step % optim.validate_every and step < self.course.steps):
            return
        if self._validation is None:
            self._validation = self.course.draw("validation", optim.validation_points)
        metric = MeanMetric(nan_strategy="disable").set_dtype(torch.float64).to(self.device)
        metric.update(self.losses(self._validation)["loss"].detach())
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


class _Batches:
    """Starts at the module's own step, so that a resumed fit sees the batches that an unbroken one would."""

    def __init__(self, module: StageModule) -> None:
        self.module = module

    def __iter__(self) -> Iterator[Batch]:
        course = self.module.course
        for step in range(self.module.global_step, course.steps + 1):
            yield course.draw(step, course.optim.batch_size)
