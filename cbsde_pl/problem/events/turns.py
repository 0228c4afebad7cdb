"""Events in the order of their dates, where a day count gives two dates one time."""

import copy
import datetime
from collections import defaultdict
from collections.abc import Sequence

from cbsde_pl.formulas.scope import Scope
from cbsde_pl.problem.dynamics.base import Dynamics
from cbsde_pl.problem.events.base import Event
from cbsde_pl.problem.events.schedule import Times


def bound_in_turns(events: Sequence[Event], dynamics: Dynamics, maturity: float, scope: Scope) -> tuple[Event, ...]:
    """The events, bound, followed by copies of them for the dates that must wait their turn.

    At one time events happen in the order of the list. So under 30/360, a payment and a fixing on both the 30th and
    the 31st become four events, of which the last two are those of the 31st.
    """
    dated: dict[float, list[tuple[datetime.date, int]]] = defaultdict(list)
    for place, event in enumerate(events):
        for t, day in zip(event.at, event.at.days, strict=True) if isinstance(event.at, Times) else ():
            dated[t] += [(day, place)] if day else []
    days: dict[tuple[int, int], dict[float, datetime.date]] = {(0, place): {} for place in range(len(events))}
    for t, happenings in dated.items():
        turn, previous = 0, -1
        for day, place in sorted(happenings):
            turn, previous = turn + (place <= previous), place
            days.setdefault((turn, place), {})[t] = day
    bound = []
    for (turn, place), own in sorted(days.items()):
        event = copy.copy(events[place])
        if isinstance(event.at, Times):
            undated = [t for t, day in zip(event.at, event.at.days, strict=True) if not day and not turn]
            event.at = sorted([*own, *undated])
        bound.append(event.bind(f"events[{place}]", dynamics, maturity, scope.on(own)))
    return tuple(bound)
