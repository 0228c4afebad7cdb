"""A barrier or an automatic call."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, Self

import torch
from torch import Tensor

from cbsde_pl.formulas.user_function import Scope, function_of_time
from cbsde_pl.problem.dynamics.base import Dynamics
from cbsde_pl.problem.events.base import Event, Outcome, Value

#: A barrier watched at dates is as one watched always that lies so many deviations of a step further out
#: (Broadie, Glasserman and Kou, 1997). Under a limit that binds there, a smaller error of that order is left.
_OVERSHOOT = 0.5826


class KnockOut(Event):
    """Where ``when`` holds, the claim ends and ``pays``. Each is a formula or function of t, x and the memory."""

    may_be_always = True
    _when: Callable[..., Tensor]
    _pays: Callable[..., Tensor]
    _dynamics: Dynamics

    def __init__(self, when: Any, at: Any, pays: Any = 0) -> None:
        super().__init__(at)
        self.when, self.pays = when, pays

    def bind(self, name: str, dynamics: Dynamics, maturity: float, scope: Scope) -> Self:
        bound = super().bind(name, dynamics, maturity, scope)
        bound._when, bound._pays = (
            function_of_time(getattr(self, key), f"{name}.{key}", scope) for key in ("when", "pays")
        )
        bound._dynamics = dynamics
        return bound

    def happen(self, t: float, x: Tensor, later: Value) -> Outcome:
        ends = self._when(t, x) != 0
        if self.spacing and t:
            for shift in self._shifts(t, x.detach()):
                for sign in (1, -1):
                    ends |= self._when(t, self._dynamics.confine(x + sign * shift)) != 0
        return Outcome(self._pays(t, x) * ends, ends, x)

    def _shifts(self, t: float, x: Tensor) -> Iterator[Tensor]:
        """The likeliest moves (n, d) of that overshoot towards a level of one asset, of their sum, or of a spread."""
        dynamics, dim = self._dynamics, len(self._dynamics.market.floor)
        axes = torch.eye(x.shape[1]).to(x)[:dim]
        spreads = [a - b for a, b in itertools.combinations(axes, 2)] if dim < 4 else []
        for normal in [*axes, *[axes.sum(0)] * (dim > 1), *spreads]:
            direction = torch.nn.functional.normalize(dynamics.to_z(t, x, normal.expand_as(x)), dim=1, eps=1e-300)
            yield dynamics.diffuse(t, x, direction * (_OVERSHOOT * math.sqrt(self.spacing)))

    def __repr__(self) -> str:
        return f"KnockOut({self.when!r}, at={self.at!r}, pays={self.pays!r})"
