"""Events in the order of their dates, where a day count gives two dates one time."""

import datetime
from collections import defaultdict
from collections.abc import Sequence

from cbsde_pl.problem.events.observations import Observation


def in_turns(coming: Sequence[Sequence[Observation]]) -> list[tuple[int, list[Observation]]]:
    """Each event's place with its observations, followed by places again for the dates that must wait their turn.

    At one time events happen in the order of the list. So under 30/360, a payment and a fixing on both the 30th and
    the 31st become four events, of which the last two are those of the 31st.
    """
    dated: dict[float, list[tuple[datetime.date, int, Observation]]] = defaultdict(list)
    turns = {(0, place): [fixing for fixing in own if not fixing.day] for place, own in enumerate(coming)}
    for place, own in enumerate(coming):
        for fixing in own:
            dated[fixing.t] += [(fixing.day, place, fixing)] if fixing.day else []
    for happenings in dated.values():
        turn, previous = 0, -1
        for _, place, fixing in sorted(happenings, key=lambda entry: entry[:2]):
            turn, previous = turn + (place <= previous), place
            turns.setdefault((turn, place), []).append(fixing)
    return [(place, sorted(own, key=lambda fixing: fixing.t)) for (_, place), own in sorted(turns.items())]
