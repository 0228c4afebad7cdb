"""A fixing, which the claim remembers."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from cbsde_pl.errors import InputError
from cbsde_pl.formulas.scope import Scope
from cbsde_pl.formulas.values import number
from cbsde_pl.problem.dynamics.base import Dynamics
from cbsde_pl.problem.events.base import Event, Outcome, Value, never


class Fix(Event):
    """The memory ``name`` begins at ``start``, and becomes ``update``: a formula or function of t, x and the memory."""

    functions = ("update",)
    _update: Callable[..., Tensor]
    _column: int

    def __init__(self, name: str, start: float, update: Any, at: Any, values: Any = None) -> None:
        super().__init__(at, values=values)
        if not isinstance(name, str) or not name.isidentifier():
            raise InputError(f'A memory is named {name!r:.40}. Give a word that a formula can use, such as "hit".')
        self.name, self.update = name, update
        self.start = number(int(start) if isinstance(start, bool) else start, f"The start of {name}")

    def bind(self, name: str, dynamics: Dynamics, maturity: float, scope: Scope) -> Self:
        bound = super().bind(name, dynamics, maturity, scope)
        bound._column = len(dynamics.market.floor) + scope.memory.index(self.name)
        bound.writes = (self.name,)
        return bound

    def happen(self, t: float, x: Tensor, later: Value) -> Outcome:
        return Outcome(x.new_zeros(len(x)), never(x), self._with(x, self._update(t, x)))

    def _with(self, x: Tensor, memory: Tensor) -> Tensor:
        return torch.cat([x[:, : self._column], memory[:, None], x[:, self._column + 1 :]], dim=1)

    def __repr__(self) -> str:
        return f"Fix({self.name!r}, start={self.start}, update={self.update!r}, at={self.at!r}{self._options()})"
