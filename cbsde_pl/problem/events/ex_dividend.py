"""The fall of the spots at the ex-dates of cash dividends."""

from collections.abc import Sequence

import torch
from torch import Tensor

from cbsde_pl.errors import InputError
from cbsde_pl.problem.dynamics.base import Dynamics
from cbsde_pl.problem.events.base import SAME_TIME, Event, Outcome, Value, never


class ExDividend(Event):
    """At each of its ``times`` the state falls by a row of ``amounts`` (times, d), but stays in the state space."""

    moves_market = implied = True

    def __init__(self, falls: dict[float, Tensor], floor: Tensor, maturity: float) -> None:
        super().__init__(sorted(falls))
        self.times, self.always, self._slack = tuple(self.at), False, SAME_TIME * maturity
        self.amounts, self._floor = torch.stack([falls[t] for t in self.times]), floor

    @property
    def steady(self) -> bool:
        return bool((self.amounts == self.amounts[0]).all())

    def happen(self, t: float, x: Tensor, later: Value) -> Outcome:
        fallen = torch.maximum(x - self.amounts[self.place_of(t)].to(x), self._floor.to(x))
        return Outcome(x.new_zeros(len(x)), never(x), fallen)


def with_dividends(events: Sequence[Event], dynamics: Dynamics, x0: Tensor, maturity: float) -> tuple[Event, ...]:
    """Bound ``events`` see the spot after the fall, but a choice that is open always may be taken just before it."""
    falls: dict[float, Tensor] = {}
    slack, known = SAME_TIME * maturity, [maturity, *(t for event in events for t in event.times)]
    for axis, t, amount in dynamics.market.cash_payouts():
        if t > maturity + slack or not amount:
            continue
        t = next((other for other in (*known, *falls) if abs(other - t) <= slack), t)
        falls.setdefault(t, torch.zeros_like(x0))[axis] += amount
        if falls[t][axis] >= x0[axis]:
            raise InputError(
                f"dynamics.cash_dividends has {falls[t][axis]:g} at t = {t:.4g}, which is not less than the spot of "
                f"{x0[axis]:g}. Give the cash for one share, in the units of x0."
            )
    if not falls:
        return tuple(events)
    fall = ExDividend(falls, dynamics.floor, maturity)
    return (*just_before(fall, [event for event in events if event.always and event.is_choice]), fall, *events)


def just_before(fall: Event, events: Sequence[Event]) -> list[Event]:
    """Copies of events that happen always, for the times of ``fall`` alone."""
    listed = [
        (event, tuple(t for t in fall.times if event.is_open(t) and event.is_open(t * (1 - 1e-8)))) for event in events
    ]
    return [event.changed(always=False, implied=True, times=times) for event, times in listed if times]
