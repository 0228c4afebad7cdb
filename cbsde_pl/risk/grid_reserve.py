"""Where a limit's cost arises, from the coarsest grid with the limit taken away in part."""

import itertools
import math

from cbsde_pl.grid.induction import Variant
from cbsde_pl.grid.pricing import Grids

#: More dates than this are taken in groups.
_MOST_DATES = 24


def _price(grids: Grids, variant: Variant) -> float:
    return grids.solve([grids.coarsest], variant)[0].price


def by_date(grids: Grids) -> list[dict[str, float]]:
    """What the limit adds when it holds from each date ``t`` on, and not only from the next one that is listed."""
    dates, maturity = grids.timetable.dates, grids.survey.model.maturity
    if grids.timetable.continuous:
        dates = [maturity * k / 12 for k in range(13)]
    elif len(dates) > _MOST_DATES + 1 and (events := grids.survey.model.event_times):
        dates = sorted({0.0, *events, maturity})  # so that each group begins with what makes its lift
    starts = (
        [*dates[: -1 : math.ceil((len(dates) - 1) / _MOST_DATES)], maturity] if grids.timetable.inner else [maturity]
    )
    prices = [_price(grids, Variant(since=t)) for t in (*starts, math.inf)]
    return [{"t": t, "reserve": max(a - b, 0.0)} for t, (a, b) in zip(starts, itertools.pairwise(prices), strict=True)]


def by_asset(grids: Grids) -> list[float]:
    """What the limit on each asset alone adds."""
    free = _price(grids, Variant(since=math.inf))
    return [max(_price(grids, Variant(asset=axis)) - free, 0.0) for axis in range(grids.survey.model.noises)]
