"""A barrier that sets a flag."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from cbsde_pl.errors import InputError
from cbsde_pl.formulas.scope import Scope
from cbsde_pl.problem.dynamics.base import Dynamics
from cbsde_pl.problem.events.base import Event, Outcome, Value, never
from cbsde_pl.problem.events.fix import Fix
from cbsde_pl.problem.events.watched_barrier import WatchedBarrier


class KnockIn(Fix):
    """The memory ``name`` becomes 1 where ``when`` holds, and stays so. A live trade may ``start`` with it set."""

    may_be_always = True
    functions = ("when",)
    _when: Callable[..., Tensor]
    _dynamics: Dynamics
    _maturity: float
    #: Where it is watched always, but on dates only: the barrier that ends what the flag is yet to change.
    _stand_in: Event | None = None

    def __init__(self, name: str, when: Any, at: Any, start: float = 0, values: Any = None) -> None:
        super().__init__(name, start, None, at, values)
        self.when = when
        if self.start not in (0, 1):
            raise InputError(f"The knock-in {name} starts at {self.start:g}. Give 1 if it has happened, or else 0.")

    def bind(self, name: str, dynamics: Dynamics, maturity: float, scope: Scope) -> Self:
        bound = super().bind(name, dynamics, maturity, scope)
        bound._dynamics, bound._maturity = dynamics, maturity
        return bound

    def watched(self, spacing: float, limited: bool) -> Event:
        if not self.always:
            return self
        barrier = WatchedBarrier(self._when, _nothing, self._dynamics, spacing, self._maturity, limited)
        return self.changed(_stand_in=barrier)

    def happen(self, t: float, x: Tensor, later: Value) -> Outcome:
        cash = x.new_zeros(len(x))
        if self._stand_in is None:
            return Outcome(cash, never(x), self._set(x, self._when(t, x) != 0))
        # The claim is the one that is knocked in, and a difference that is knocked out for nothing.
        hit, rows = never(x), (x[:, self._column] == 0).nonzero()[:, 0]
        if len(rows):
            left, ends, _ = self._stand_in.happen(t, x[rows], lambda u: later(u) - later(self._set(u, ~never(u))))
            cash, hit = cash.index_copy(0, rows, left), hit.index_copy(0, rows, ends)
        return Outcome(cash, never(x), self._set(x, hit))

    def paid(self, t: float, x: Tensor, later: Value) -> Tensor:
        return x.new_zeros(len(x))

    def _set(self, x: Tensor, hit: Tensor) -> Tensor:
        return self._with(x, torch.where(hit, 1.0, x[:, self._column]))

    def __repr__(self) -> str:
        return f"KnockIn({self.name!r}, when={self.when!r}, at={self.at!r}, start={self.start:g}{self._options()})"


def _nothing(t: float, x: Tensor) -> Tensor:
    return x.new_zeros(len(x))
