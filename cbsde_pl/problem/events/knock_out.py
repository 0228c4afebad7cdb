"""A barrier or an automatic call."""

from collections.abc import Callable
from typing import Any, Self

from torch import Tensor

from cbsde_pl.formulas.scope import Scope
from cbsde_pl.problem.dynamics.base import Dynamics
from cbsde_pl.problem.events.base import Event, Outcome, Value
from cbsde_pl.problem.events.watched_barrier import WatchedBarrier, best_rebate


class KnockOut(Event):
    """Where ``when`` holds, the claim ends and ``pays``. Each is a formula or function of t, x and the memory."""

    may_be_always = may_end = True
    functions, payment = ("when", "pays"), "pays"
    _when: Callable[..., Tensor]
    _pays: Callable[..., Tensor]
    _dynamics: Dynamics
    _maturity: float

    def __init__(
        self, when: Any, at: Any, pays: Any = 0, paid: Any = None, lag: Any = None, values: Any = None
    ) -> None:
        super().__init__(at, paid, lag, values)
        self.when, self.pays = when, pays

    def bind(self, name: str, dynamics: Dynamics, maturity: float, scope: Scope) -> Self:
        bound = super().bind(name, dynamics, maturity, scope)
        bound._dynamics, bound._maturity = dynamics, maturity
        return bound

    def watched(self, spacing: float, limited: bool) -> Event:
        if not self.always:
            return self
        return WatchedBarrier(self._when, self._pays, self._dynamics, spacing, self._maturity, limited)

    def happen(self, t: float, x: Tensor, later: Value) -> Outcome:
        ends = self._when(t, x) != 0
        return Outcome(self._pays(t, x) * ends, ends, x)

    def paid(self, t: float, x: Tensor, later: Value) -> Tensor:
        return best_rebate(self._when(t, x), self._pays(t, x)) if self.always else super().paid(t, x, later)

    def __repr__(self) -> str:
        return f"KnockOut({self.when!r}, at={self.at!r}, pays={self.pays!r}{self._options()})"
