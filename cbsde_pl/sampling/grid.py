"""The time grid: constraint dates, with sub-steps between them."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

from cbsde_pl.errors import InputError
from cbsde_pl.input_limits import MAX_STEPS


@dataclass(frozen=True)
class Grid:
    """``times`` runs from 0 to T. ``dates`` holds the indices of the times at which the constraint applies."""

    times: tuple[float, ...]
    dates: tuple[int, ...]

    @property
    def last(self) -> int:
        return len(self.times) - 1

    @property
    def longest_step(self) -> float:
        return max(end - start for start, end in itertools.pairwise(self.times))


def make_grid(maturity: float, dates: int | Sequence[float], substeps: int | None, longest: float) -> Grid:
    """0 and T are always dates. Without ``substeps``, no step is longer than ``longest``."""
    if isinstance(dates, int):
        knots = [maturity * k / dates for k in range(dates)] + [maturity]
    else:
        slack = 1e-7 * maturity
        if any(not -slack <= t <= maturity + slack for t in dates):
            raise InputError(f"time.dates must lie between 0 and the maturity, {maturity:g}.")
        if any(later - earlier <= slack for earlier, later in itertools.pairwise(dates)):
            raise InputError("time.dates must increase strictly. Sort the dates and drop repeated ones.")
        knots = [0.0, *(t for t in dates if slack < t < maturity - slack), maturity]
    counts = [substeps or max(1, math.ceil((end - start) / longest - 1e-6)) for start, end in itertools.pairwise(knots)]
    if sum(counts) > MAX_STEPS:
        raise InputError(f"time.dates × time.substeps is {sum(counts):,}. The limit is {MAX_STEPS:,} steps.")
    times = [
        start + (end - start) * j / count
        for (start, end), count in zip(itertools.pairwise(knots), counts, strict=True)
        for j in range(count)
    ]
    return Grid((*times, maturity), (0, *itertools.accumulate(counts)))
