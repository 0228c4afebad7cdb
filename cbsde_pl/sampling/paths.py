"""The one loop that takes paths forward: the facelift's move, then the events, then a step of the market."""

import collections
import functools
import math
from collections.abc import Callable, Container, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from cbsde_pl.problem.events.base import Event, through_events
from cbsde_pl.problem.problem import Model
from cbsde_pl.sampling.random import Stream
from cbsde_pl.sampling.transitions import advance


class Visit(NamedTuple):
    """Paths at the ``k``-th time: their states (n, d) on arrival and ``x`` on leaving, and the events' outcome (n,)."""

    k: int
    t: float
    arrived: Tensor
    cash: Tensor
    ends: Tensor
    x: Tensor


#: (the last visit, the next time) -> the states then. It may drop paths, or split them.
Stepper = Callable[[Visit, float], Tensor]
#: (paths, t, end) -> the increments of the Brownian motion, (paths, noises).
Noise = Callable[[int, float, float], Tensor]


def simulate(
    model: Model,
    x: Tensor,
    times: Sequence[float],
    step: Stepper,
    events: Container[int] | None = None,
    later: Callable[[int, Tensor], Tensor] = lambda k, x: x.new_zeros(len(x)),
    move: Callable[[int, Tensor], Tensor] = lambda k, x: x,
) -> Iterator[Visit]:
    """From states x (n, d), just before the first of ``times``, until the last or until no path is left.

    Events happen at the times whose indices are in ``events``, or at all. They may change the market as well as the
    memory, and the holder decides by ``later(k, x)``, the value after them. ``move(k, x)`` gives the ends of the
    facelift's moves. What happens at T belongs to the payoff. An ended claim's path goes on unless it is dropped.
    """
    for k, t in enumerate(times):
        happening = model.events_at(t) if t < model.maturity and (events is None or k in events) else []
        moved = move(k, x) if t < model.maturity else x
        yield (visit := Visit(k, t, x, *through_events(happening, t, moved, functools.partial(later, k))))
        if k + 1 == len(times) or not len(x := step(visit, times[k + 1])):
            return


def last_visit(visits: Iterator[Visit]) -> Visit:
    return collections.deque(visits, maxlen=1)[0]


def driven(model: Model, noise: Noise, stream: Stream, pieces: int) -> Stepper:
    """Under the pricing drift. ``stream`` gives the bridges of a step in ``pieces``."""
    return lambda at, end: advance(model, at.t, at.x, end - at.t, noise(len(at.x), at.t, end), stream, pieces)


def antithetic(model: Model, stream: Stream) -> Noise:
    """The second half of the paths mirrors the first."""

    def noise(count: int, t: float, end: float) -> Tensor:
        db = stream.normal((count + 1) // 2, model.noises) * math.sqrt(end - t)
        return torch.cat([db, -db])[:count]

    return noise


def market_events(model: Model, times: Sequence[float]) -> set[int]:
    """For paths of the market alone: the indices of ``times`` with events, or none if no event moves the market."""
    dates = set(model.event_times) if any(event.moves_market for event in model.events) else ()
    return {k for k, t in enumerate(times) if t in dates}


def chosen_by_chance(model: Model, t: float, x: Tensor, chance: Callable[[Event], float], stream: Stream) -> Tensor:
    """States x (n, d) after each choice at t that ends a trade but not its book, where no value is yet known."""
    for event in (event for event in model.events_at(t) if event.is_choice and event.writes):
        rows = (stream.uniform(len(x)) < chance(event)).nonzero()[:, 0]
        x = x.index_copy(0, rows, event.happen(t, x[rows], lambda u: u.new_full((len(u),), torch.inf)).x)
    return x
