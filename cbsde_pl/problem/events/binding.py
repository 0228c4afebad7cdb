"""From a problem's events to its model's: each with its dates, its values and its discounted payments."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from torch import Tensor

from cbsde_pl.errors import InputError
from cbsde_pl.formulas.scope import Scope
from cbsde_pl.problem.drivers.base import Driver
from cbsde_pl.problem.events import owed
from cbsde_pl.problem.events.base import Event
from cbsde_pl.problem.events.ex_dividend import with_dividends
from cbsde_pl.problem.events.observations import Observation, Payments, observations
from cbsde_pl.problem.events.pay import Pay
from cbsde_pl.problem.events.schedule import BUSINESS_DAYS, Times, is_always
from cbsde_pl.problem.events.turns import in_turns


@dataclass
class Timeline:
    """For each of a problem's events the observations to come, and those that are ``owed``, with their amounts."""

    coming: list[list[Observation]] = field(default_factory=list)
    owed: list[list[tuple[Observation, float]]] = field(default_factory=list)
    caveats: list[str] = field(default_factory=list)


def bound_events(
    events: Sequence[Event], driver: Driver, x0: Tensor, maturity: float, scope: Scope
) -> tuple[tuple[Event, ...], Timeline]:
    """What is owed comes first, since it is paid whatever happens today."""
    timeline, dynamics, prepared, debts = Timeline(), driver.dynamics, [], []
    for place, event in enumerate(events):
        key = f"events[{place}]"
        payments = Payments(event.paid_on, event.lag, scope.calendar, maturity, key)
        if is_always(event.at):
            event, coming, pending = _at_all_times(event, payments, maturity), list[Observation](), list[Observation]()
        else:
            coming, pending = observations(event.at, event.values, payments, maturity, scope)
        timeline.caveats += event.at.caveats if isinstance(event.at, Times) else []
        timeline.coming.append(coming)
        timeline.owed.append([])
        if isinstance(event, Pay):  # any other payment would have ended the trade
            timeline.owed[-1] += zip(pending, owed.amounts_owed(event, pending, x0, scope, key), strict=True)
            timeline.caveats += owed.cautions(event, pending, payments, key)
        for fixing, amount in timeline.owed[-1]:
            debt = Pay(amount, [0.0]).changed(implied=True, observations=[fixing._replace(t=0.0, values={})])
            debts.append(debt.bind(key, dynamics, maturity, scope).discounted(driver, maturity, key))
        prepared.append(event)
    bound = []
    for place, own in in_turns(timeline.coming):
        event, key = prepared[place].changed(observations=own), f"events[{place}]"
        event.at = [fixing.t for fixing in own] if isinstance(event.at, Times) else event.at
        dated = scope.on({fixing.t: fixing.day for fixing in own if fixing.day})
        bound.append(event.bind(key, dynamics, maturity, dated).discounted(driver, maturity, key))
    return (*debts, *with_dividends(bound, dynamics, x0, maturity)), timeline


def _at_all_times(event: Event, payments: Payments, maturity: float) -> Event:
    if event.values:
        raise InputError(
            f"{payments.key} happens always, so it has no dates for values. Write the level as a formula of t, or list "
            "the event once for each window."
        )
    payments.require(1)
    last = min(getattr(event.at, "end", maturity), maturity)
    due = payments.of(0, last, None)[0] if payments.stated else 0.0
    return event.changed(delay=(payments.lag or 0) / BUSINESS_DAYS, due=due)
