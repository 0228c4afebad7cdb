"""A finished run, as the analyses see it."""

import functools
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from cbsde_pl.errors import AccuracyWarning, InputError
from cbsde_pl.networks.surface import Surface, evaluate
from cbsde_pl.problem.constraints.base import Constraint
from cbsde_pl.problem.description import stored_barriers, stored_memory
from cbsde_pl.problem.problem import Model, Problem, model_of
from cbsde_pl.sampling.random import Stream
from cbsde_pl.search.exact import ExactFacelift
from cbsde_pl.strategy.lifting import quick_search


@dataclass(frozen=True)
class Run:
    """``problem`` is None if it has Python functions that were not given, and so is a ``constraint`` that is one."""

    surface: Surface
    config: dict[str, Any]
    result: dict[str, Any]
    problem: Problem | None
    constraint: Constraint | None
    directory: Path | None

    def __post_init__(self) -> None:
        if self.problem is not None:
            self.surface.search_by(functools.partial(quick_search, self.model))

    @property
    def dim(self) -> int:
        """Of the market."""
        return self.surface.final.dim - len(self.memory)

    @property
    def memory(self) -> dict[str, float]:
        """Its names and starts."""
        return stored_memory(self.config["problem"])

    @property
    def dates(self) -> list[float]:
        return self.surface.grid.date_times

    @property
    def model(self) -> Model:
        return self.surface.grid.bound(model_of(self.stated))

    @property
    def stated(self) -> Problem:
        if self.problem is None:
            raise InputError(
                "This needs the problem's Python functions, which a run directory does not store. "
                "Pass them with load(directory, problem=problem)."
            )
        return self.problem

    @functools.cached_property
    def shown(self) -> Surface:
        """The value as a user sees it."""
        places = stored_barriers(self.config["problem"])
        if not places:
            return self.surface
        return self.surface.knocked_out(
            [model_of(self.problem).term_sheet[i] for i in places] if self.problem else None
        )

    def hedge(self, t: float, x: Tensor, after_events: bool = False) -> tuple[Tensor, Tensor]:
        """The value (n,) and the holdings (n, d) at x (n, d): before any events at t, or for the claim that is left."""
        index, blend = self.surface.index_at(t), self.shown.blend(t)
        if after_events and index in self.surface.grid.events and len(blend) == 1:
            blend = [(1.0, self.shown.before[index])]
        value, gradient = evaluate(blend, x)
        return value, self.project(x, value, gradient)

    hedge_after_events = functools.partialmethod(hedge, after_events=True)

    def project(self, x: Tensor, value: Tensor, gradient: Tensor) -> Tensor:
        if self.constraint is not None:
            return self.constraint.hedge(x, value, gradient)
        if self.config["problem"]["constraint"] is not None:
            warnings.warn(
                "The run's constraint is a Python object, which a run directory does not store, so this delta is not "
                "projected onto it and may lie a little outside. Use load(directory, problem=problem).",
                AccuracyWarning,
                stacklevel=6,
            )
        return gradient

    def inside(self, t: float, x: Tensor) -> Tensor:
        return torch.stack([network.contains(x) for _, network in self.surface.blend(t)]).all(0)

    def lift(self, index: int, x: Tensor) -> Tensor:
        unlifted = self.surface.unlifted(index, self.model if self.problem else None)
        return (self.surface.after[index].value(x) - unlifted.value(x)).clamp_min(0)

    def final_lift(self, x: Tensor) -> Tensor:
        """F[g] − g by search, since g is known exactly: (n,)."""
        if not len(x) or (terminal := self.terminal()) is None:
            return x.new_zeros(len(x))
        return (terminal.values(x, Stream("final lift")) - self.model.payoff(x)).clamp_min(0)

    def terminal(self) -> ExactFacelift | None:
        """The facelift of the payoff, if there is a constraint."""
        model, coordinates = self.model, self.surface.final.coordinates
        if model.constraint is None:
            return None
        normal = Stream("terminal sample", device=coordinates.scale.device).normal(2048, model.dim)
        sample = self.surface.final.typical(1.3 * normal, model)
        return ExactFacelift.of_payoff(model, model.constraint, coordinates, sample)
