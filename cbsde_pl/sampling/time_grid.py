"""The time grid: constraint dates, with sub-steps between them."""

import bisect
import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from cbsde_pl.errors import InputError
from cbsde_pl.input_limits import MAX_STEPS
from cbsde_pl.problem.events.base import SAME_TIME
from cbsde_pl.problem.problem import Model

#: The last step of a graded grid, as a share of T.
_LAST_STEP = 1 / 160
#: Events closer together than so many last steps get no further times.
_GRADED_FROM = 4


@dataclass(frozen=True)
class TimeGrid:
    """``times`` runs from 0 to T. ``dates`` holds the indices of the times at which the constraint applies.

    A graded grid has further times shortly before T and at sharp changes. ``regular`` then holds the indices of all
    the others. A diffusion takes each step in ``pieces``.
    """

    times: tuple[float, ...]
    dates: tuple[int, ...]
    regular: tuple[int, ...] | None = None
    pieces: int = 1
    #: The indices of the dates before T that have events.
    events: tuple[int, ...] = ()
    #: Whether the steps see the barriers that are watched always. If not, something stands in for them at the dates.
    bridged: bool = False

    @property
    def last(self) -> int:
        return len(self.times) - 1

    @property
    def date_times(self) -> list[float]:
        return [self.times[index] for index in self.dates]

    @property
    def longest_step(self) -> float:
        return max(end - start for start, end in itertools.pairwise(self.times))

    @property
    def listed(self) -> tuple[int, ...]:
        """The indices of the dates and their sub-steps, which are the times that a user sees."""
        return self.regular or tuple(range(len(self.times)))

    def bound(self, model: Model) -> Model:
        """The model as this grid's dates see it."""
        return model if self.bridged else model.watched(self.date_times)

    def label(self, index: int) -> str:
        """What names the stages at a time. Grading does not change the labels of the other times."""
        position = bisect.bisect_right(self.listed, index) - 1
        extra = index - self.listed[position]
        return f"{position:05}" + f"_{extra}" * bool(extra)

    def horizon(self, index: int) -> float:
        """The next time after a grid time at which the value is rough: that of an event, or T."""
        return self.times[[*self.events, self.last][bisect.bisect_right(self.events, index)]]

    def echoes(self, index: int) -> list[int]:
        """The times that lie as many steps before the next two events, or T, as this one does before its own."""
        rough = [*self.events, self.last][bisect.bisect_right(self.events, index) :][:3]
        return [max(start, end - rough[0] + index) for start, end in itertools.pairwise(rough)]

    def share(self, index: int, t: Any) -> Any:
        """How far t, a number or a tensor, is along a step. A kink spreads as the root of the time left to it."""
        start, end, now = self.times[index], self.times[index + 1], t
        if self.regular:
            start, end, now = (abs(self.horizon(index) - s) ** 0.5 for s in (start, end, now))
        return (now - start) / (end - start)

    def refined(self, extra: Iterable[float]) -> "TimeGrid":
        """With further times, which a user does not see."""
        times = sorted({*self.times, *extra})
        dates, regular, events = (
            tuple(bisect.bisect_left(times, self.times[i]) for i in old)
            for old in (self.dates, self.listed, self.events)
        )
        return TimeGrid(tuple(times), dates, regular, self.pieces, events, self.bridged)

    def graded(self) -> "TimeGrid":
        """With steps split until none spans over half of the time to the next event or T, but for a short last one."""
        extra, last, rough = [], _LAST_STEP * self.times[-1], [0, *self.events, self.last]
        for index, (start, end) in enumerate(itertools.pairwise(self.times)):
            horizon, since = self.horizon(index), self.times[rough[bisect.bisect_right(self.events, index)]]
            if horizon - since < _GRADED_FROM * last:
                continue
            longest, shortest = horizon - start, horizon - end or min(last, horizon - start)
            count = math.ceil(math.log2(longest / shortest) - 1e-6)
            lefts = [longest * (shortest / longest) ** (k / count) for k in range(1, count + (end == horizon))]
            extra += [horizon - left for left in lefts]
        return self.refined(extra)


def make_grid(
    maturity: float, dates: int | Sequence[float], substeps: int | None, longest: float, events: Sequence[float] = ()
) -> TimeGrid:
    """0, T and the times of ``events`` are always dates. Without ``substeps``, no step is longer than ``longest``."""
    if isinstance(dates, int):
        knots = [maturity * k / dates for k in range(dates)] + [maturity]
    else:
        slack = 1e-7 * maturity
        if any(not -slack <= t <= maturity + slack for t in dates):
            raise InputError(f"time.dates must lie between 0 and the maturity, {maturity:g}.")
        if any(later - earlier <= slack for earlier, later in itertools.pairwise(dates)):
            raise InputError("time.dates must increase strictly. Sort the dates and drop repeated ones.")
        knots = [0.0, *(t for t in dates if slack < t < maturity - slack), maturity]
    for t in events:
        place = bisect.bisect_left(knots, t - SAME_TIME * maturity)
        knots[place : place + (knots[place] <= t + SAME_TIME * maturity)] = [t]
    counts = [substeps or max(1, math.ceil((end - start) / longest - 1e-6)) for start, end in itertools.pairwise(knots)]
    if sum(counts) > MAX_STEPS:
        raise InputError(f"time.dates × time.substeps is {sum(counts):,}. The limit is {MAX_STEPS:,} steps.")
    times = [
        start + (end - start) * j / count
        for (start, end), count in zip(itertools.pairwise(knots), counts, strict=True)
        for j in range(count)
    ]
    return TimeGrid((*times, maturity), (0, *itertools.accumulate(counts)))
