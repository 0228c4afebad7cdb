"""What the limit costs: the price above that of the same claim with a free hedge, and where that arises."""

import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from cbsde_pl.analysis.run import Run
from cbsde_pl.analysis.walk import Linearised, Paths, Walk, binding_dates
from cbsde_pl.problem.constraints.base import Constraint
from cbsde_pl.risk.free_price import FreePrice, comparison
from cbsde_pl.sampling.random import Stream

_PATHS = 8192


class _Lifts(Walk):
    """The reserve is the mean of the discounted lifts along paths that make no moves."""

    pushes = False

    def __post_init__(self) -> None:
        super().__post_init__()
        #: By date: the mean lift, split among the coordinates (d,).
        self.lifts: dict[int, Tensor] = {}

    def date(self, paths: Paths, index: int, constraint: Constraint) -> None:
        if index not in self.searched and index < self.grid.last:
            return
        moves = self.moves_at(index, constraint, paths.x)
        lift = moves.value() - moves.objective.function(moves.x)
        # Each asset's part is that of the move's cost if it moved alone.
        axes = torch.eye(self.model.dim).to(lift)
        up, down = (constraint.support(sign * axes).nan_to_num(posinf=1.0) for sign in (1, -1))
        parts = moves.v.abs() * (torch.where(moves.v > 0, up, down) + 1e-12)
        parts = torch.nn.functional.normalize(parts, p=1, dim=1, eps=1e-300)
        self._add(paths, index, lift, parts)

    def stepped(self, paths: Paths, later: Paths, index: int, state: Linearised) -> None:
        step = self.step_at(index)
        if step.watch:  # what pushing back from a barrier adds counts at the step's end
            pushing = step.watch.over(step.t, step.h, paths.x, step.value)
            branches = step.branches(paths.x, self.model.noises, self.stream)
            pushed, touched = (
                branches.mean(functools.partial(each.value, step.value, stream=self.stream), step.t, step.h, 1)
                for each in (pushing, self.watched(index, paths.x))
            )
            ways = torch.cat([faces.ways for faces in pushing.faces], dim=1).abs().sum(1)
            date = next(date for date in self.grid.dates if date > index)
            self._add(paths, date, pushed - touched, torch.nn.functional.normalize(ways, p=1, dim=1, eps=1e-300))
        if index + 1 == self.grid.last and self.model.constraint is not None and len(later.x):
            self.date(later, index + 1, self.model.constraint)

    def _add(self, paths: Paths, index: int, lift: Tensor, parts: Tensor) -> None:
        mean = (paths.discount * paths.weight * lift) @ parts / len(paths.ends)
        self.lifts[index] = self.lifts.get(index, 0.0) + mean


def reserve(run: Run, free: FreePrice, levels: Sequence[str | float], seed: int) -> dict[str, Any]:
    """The lifts sum to the reserve but for noise, and under two rates or early exercise only nearly."""
    model, surface = run.model, run.surface
    searched = binding_dates(model, surface, run.config["facelift"]["inner"])
    walk = _Lifts(model, surface, run.terminal(), 1, searched, Stream(seed, "reserve"))
    walk.run(_PATHS)
    lifts = torch.stack([0 * model.x0, *walk.lifts.values()])[1:, : run.dim]
    dated = [{"t": surface.grid.times[i], "reserve": float(x.sum())} for i, x in zip(walk.lifts, lifts, strict=True)]
    return comparison(run.result["price"], run.result.get("error"), free, dated, lifts.sum(0).tolist(), levels)
