"""The times of a strategy's paths, the dates among them at which it acts, and those that get a network."""

import bisect
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from cbsde_pl.errors import UnsuitableError
from cbsde_pl.grid.breaks import breaks_of, distinct
from cbsde_pl.problem.problem import Model
from cbsde_pl.sampling.random import Stream
from cbsde_pl.sampling.time_grid import make_grid
from cbsde_pl.strategy.barriers import Barriers
from cbsde_pl.strategy.scope import keeps_limit, pieces, rate_at, require_suitable, steepens

#: Dates that are alike share a network, in blocks of at most this share of all dates: with a limit, and without.
_BLOCK, _FREE_BLOCK = 1 / 32, 1 / 8
#: The fewest steps in a claim's life: for a barrier under a limit, for steps with a bias, and for any other barrier.
_PUSHED_STEPS, _BIASED_STEPS, _EXACT_STEPS = 48, 16, 4
#: A stretch without dates gets a network after every so many steps, which keeps the Greeks' noise down.
_IDLE_STEPS = 4


@dataclass(frozen=True)
class Timetable:
    """``knots`` are the indices among ``times`` of 0, of T and of those with a network."""

    times: tuple[float, ...]
    knots: tuple[int, ...]
    #: For each step from one time to the next.
    discounts: tuple[float, ...]
    #: The indices of the dates, at which events happen or moves are made. Those of a group are alike, and in one block.
    groups: tuple[tuple[int, ...], ...]
    #: Whether the steps have no bias.
    exact: bool

    @property
    def last(self) -> int:
        return len(self.times) - 1

    def next_knot(self, k: int) -> int:
        return self.knots[bisect.bisect_right(self.knots, k)]

    def groups_up_to(self, knot: int) -> list[tuple[int, ...]]:
        """Those of the block that ends there."""
        return [group for group in self.groups if self.next_knot(group[0] - 1) == knot]

    def halved(self) -> "Timetable":
        """With a further time in the middle of each step."""
        times = [t for start, end in itertools.pairwise(self.times) for t in ((start + end) / 2, end)]
        discounts = tuple(discount**0.5 for discount in self.discounts for _ in range(2))
        knots, *groups = (tuple(2 * k for k in indices) for indices in (self.knots, *self.groups))
        return Timetable((0.0, *times), knots, discounts, tuple(groups), self.exact)


def timetable_of(model: Model, dates: int | str | Sequence[float] = 1) -> Timetable:
    """``dates`` is the setting `time.dates`. Raises UnsuitableError for a problem that a strategy cannot price."""
    require_suitable(model)
    maturity, stream = model.maturity, Stream("knots")
    x = model.x0.repeat(256, 1)
    x = model.dynamics.displace(0.0, x, stream.normal(*x.shape) * math.sqrt(maturity))
    if keeps_limit(model) or model.barriers:
        dates = 1
    if isinstance(dates, str):
        raise UnsuitableError("the limit may bind at all times")
    times = acting = make_grid(maturity, dates, 1, maturity, model.event_times).times
    exact = model.dynamics.exact and (not model.barriers or Barriers(model).exact)
    if model.barriers or not exact:
        pushed = bool(model.barriers) and model.constraint is not None
        steps = _PUSHED_STEPS if pushed else _EXACT_STEPS if exact else _BIASED_STEPS
        # A market that knows its own changes steps across them, but a bridge cannot.
        breaks = breaks_of(model, x).times if model.barriers or not model.dynamics.scheduled else []
        ends = sorted([*times, *distinct(breaks, maturity, times)])
        times = make_grid(maturity, ends, None, maturity / steps).times
        acting = times if pushed else acting
    knots, groups = _blocks(model, acting, x)
    place = [bisect.bisect_left(times, t) for t in acting]
    filled = [
        k
        for start, end in itertools.pairwise(knots)
        for k in (range(place[start], place[end], _IDLE_STEPS) if end == start + 1 else [place[start]])
    ]
    discounts = tuple(
        math.exp(-sum(h * rate_at(model, t) for t, h in pieces(model, *ends))) for ends in itertools.pairwise(times)
    )
    placed = tuple(tuple(place[k] for k in group) for group in groups)
    return Timetable(times, (*filled, len(times) - 1), discounts, placed, exact)


def _may_share(model: Model, t: float, x: Tensor) -> bool:
    """A choice, or a move up a slope, needs the value of its own date."""
    if model.constraint is None:
        return not any(event.is_choice for event in model.events_at(t))
    return not steepens(model, t, x)


def _blocks(model: Model, dates: tuple[float, ...], x: Tensor) -> tuple[list[int], list[list[int]]]:
    """The knots and the groups. Under a limit blocks shorten towards T, since the value changes fast before it."""
    last, limited = len(dates) - 1, model.constraint is not None
    kinds: list[Any] = [[(event, *event.formulas_at(t)) for event in model.events_at(t)] for t in dates]
    knots, groups = [last], []
    while end := knots[-1]:
        longest = min(math.ceil(_BLOCK * last), max(1, (last - end) // 2)) if limited else math.ceil(_FREE_BLOCK * last)
        start, shortest = end - 1, max(0, end - longest)
        if start > shortest and _may_share(model, dates[start], x):
            while start > shortest and (kinds[start] == kinds[end - 1] or not limited):
                if not limited and not _may_share(model, dates[start], x):
                    break
                start -= 1
        inner = list(range(start + 1, end))
        groups += [[*inner, end]] if inner and kinds[end - 1] == kinds[end] else [[end], *[inner] * bool(inner)]
        knots.append(start)
    return knots[::-1], groups[::-1]
