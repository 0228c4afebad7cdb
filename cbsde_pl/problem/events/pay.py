"""A coupon."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from cbsde_pl.problem.events.base import Event, Outcome, Value, never


class Pay(Event):
    """The claim pays ``amount``: a number, or a formula or function of t, x and the memory.

    Args:
        paid: the times of the payments, if they are later than ``at``: one for each, or one for all.
        lag: or else the business days from each fixing to its payment.
        values: by name, a list with an entry for each date, which formulas use as they do a parameter.
        owed: of a live trade, the amounts that are fixed but not yet paid, where they depend on the state.
    """

    functions, payment = ("amount",), "amount"
    _amount: Callable[..., Tensor]

    def __init__(
        self, amount: Any, at: Any, paid: Any = None, lag: Any = None, values: Any = None, owed: Any = None
    ) -> None:
        super().__init__(at, paid, lag, values)
        self.amount, self.owed = amount, owed

    def happen(self, t: float, x: Tensor, later: Value) -> Outcome:
        return Outcome(self._amount(t, x), never(x), x)

    def __repr__(self) -> str:
        return f"Pay({self.amount!r}, at={self.at!r}{self._options()})"
