"""A coupon."""

from collections.abc import Callable
from typing import Any, Self

from torch import Tensor

from cbsde_pl.formulas.user_function import Scope, function_of_time
from cbsde_pl.problem.dynamics.base import Dynamics
from cbsde_pl.problem.events.base import Event, Outcome, Value, never


class Pay(Event):
    """The claim pays ``amount``: a number, or a formula or function of t, x and the memory."""

    def __init__(self, amount: Any, at: Any) -> None:
        super().__init__(at)
        self.amount = amount

    def bind(self, name: str, dynamics: Dynamics, maturity: float, scope: Scope) -> Self:
        bound = super().bind(name, dynamics, maturity, scope)
        bound._amount = function_of_time(self.amount, f"{name}.amount", scope)
        return bound

    _amount: Callable[..., Tensor]

    def happen(self, t: float, x: Tensor, later: Value) -> Outcome:
        return Outcome(self._amount(t, x), never(x), x)

    def __repr__(self) -> str:
        return f"Pay({self.amount!r}, at={self.at!r})"
