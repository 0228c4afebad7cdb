"""A coupon."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from cbsde_pl.problem.events.base import Event, Outcome, Value, never


class Pay(Event):
    """The claim pays ``amount``: a number, or a formula or function of t, x and the memory."""

    functions = ("amount",)
    _amount: Callable[..., Tensor]

    def __init__(self, amount: Any, at: Any) -> None:
        super().__init__(at)
        self.amount = amount

    def happen(self, t: float, x: Tensor, later: Value) -> Outcome:
        return Outcome(self._amount(t, x), never(x), x)

    def __repr__(self) -> str:
        return f"Pay({self.amount!r}, at={self.at!r})"
