"""The dates, the stretches of time between them and the breaks, and how many steps each takes."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

from cbsde_pl.grid.breaks import distinct
from cbsde_pl.grid.survey import Survey
from cbsde_pl.sampling.time_grid import make_grid
from cbsde_pl.settings import CONTINUOUS

#: By the number of continuous coordinates: the steps in a claim's life, for each unit of the refinement.
_STEPS = {1: 32, 2: 20, 3: 10}
#: Where something holds at all times, the steps for each square of the refinement.
_CONTINUOUS_STEPS = {1: 24, 2: 12, 3: 6}


class Stretch(NamedTuple):
    """``steps`` is before any refinement."""

    start: float
    end: float
    steps: int
    starts_at_date: bool
    #: Whether events are listed at its start.
    has_events: bool


class Timetable:
    """``dates`` is the setting `time.dates`. The limit holds at T alone unless it is ``inner`` too.

    Stretches end at the times ``also`` as well.
    """

    def __init__(
        self, survey: Survey, dates: int | str | Sequence[float], inner: bool, also: Sequence[float] = ()
    ) -> None:
        model, self.inner = survey.model, inner
        maturity, limited = model.maturity, inner and bool(survey.limits.rates)
        #: Whether the limit or an event holds at all times. The steps then shrink as the square of the cells do.
        self.continuous = model.always or (dates == CONTINUOUS and limited)
        listed = 1 if isinstance(dates, str) or self.continuous else dates
        self.dates = list(make_grid(maturity, listed, 1, maturity, model.event_times).times)
        rough, coordinates = {*model.event_times, maturity}, survey.coordinates
        travel = max((spread.core[1] - spread.core[0]) / spread.unit for spread in survey.spreads)
        needed = max(2 * survey.stiffness.rate, min(survey.stiffness.drift**2, 300), travel)
        self.stretches, dated = list[Stretch](), set(self.dates)
        for start, end in itertools.pairwise(
            sorted([*dated, *distinct([*survey.breaks.times, *also], maturity, dated)])
        ):
            share = (end - start) / maturity
            steps = share * max((_CONTINUOUS_STEPS if self.continuous else _STEPS)[coordinates], needed)
            if end in rough and not self.continuous:
                # A jump spreads in the same way on every scale of time, and today's price sees the first one sharpest.
                steps = max(steps, _STEPS[coordinates] * max(0.6 * share**0.5, 0.3 * (not start)))
            self.stretches.append(Stretch(start, end, max(1, math.ceil(steps - 1e-6)), start in dated, start in rough))
