"""The dates at which a strategy acts, and those of them that get a network."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from cbsde_pl.errors import UnsuitableError
from cbsde_pl.problem.events.base import before_events
from cbsde_pl.problem.problem import Model
from cbsde_pl.sampling.random import Stream
from cbsde_pl.sampling.time_grid import make_grid

#: Dates that are alike share a network, in blocks of at most this share of all dates.
_BLOCK = 1 / 32


@dataclass(frozen=True)
class Timetable:
    """``times`` are 0, those of the events and T. ``knots`` are the indices of 0, of T and of those with a network."""

    times: tuple[float, ...]
    knots: tuple[int, ...]
    #: For each step from one time to the next.
    discounts: tuple[float, ...]

    @property
    def last(self) -> int:
        return len(self.times) - 1

    def next_knot(self, k: int) -> int:
        return next(knot for knot in self.knots if knot > k)


def timetable_of(model: Model) -> Timetable:
    """Raises UnsuitableError unless the limit can bind at the events alone, and the steps between them are exact."""
    _require_plain(model)
    times = make_grid(model.maturity, 1, 1, model.maturity, model.event_times).times
    discounts = (
        math.exp(-sum(h * _rate(model, t) for t, h in pieces(model, *ends))) for ends in itertools.pairwise(times)
    )
    return Timetable(times, tuple(_knots(model, times)), tuple(discounts))


def pieces(model: Model, start: float, end: float) -> Iterator[tuple[float, float]]:
    """The middle and the length of each stretch of time over which no curve changes."""
    ends = {float(t) for schedule in (*model.dynamics.schedules, *model.driver.schedules) for t in schedule.ends}
    for a, b in itertools.pairwise([start, *sorted(t for t in ends if start < t < end), end]):
        yield (a + b) / 2, b - a


def steepens(model: Model, t: float, x: Tensor) -> bool:
    """Whether the events at t may add a slope of their own to the later value's, judged at states x (n, d)."""
    events = model.events_at(t)
    if t >= model.maturity or any(event.is_choice or event.moves_market for event in events):
        return True
    weights = 1 + Stream("memory", device=x.device).uniform(len(model.memory))
    slope = gradient_of(before_events(events, t, lambda u: u[:, model.noises :] @ weights), x)[1]
    return bool(slope[:, : model.noises].any())


def gradient_of(function: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
    """The values (n,) and their gradients (n, d)."""
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        values = function(x)
        if not values.requires_grad:
            return values, torch.zeros_like(x)
        gradient = torch.autograd.grad(values, x, torch.ones_like(values), materialize_grads=True)[0]
    return values.detach(), gradient.nan_to_num(0.0, 0.0, 0.0)


def _rate(model: Model, t: float) -> float:
    x = model.x0[None]
    return -float(model.driver.reduced(t, x, x.new_ones(1), 0 * x))


def _require_plain(model: Model) -> None:
    dynamics, driver, constraint = model.dynamics, model.driver, model.constraint
    if not (dynamics.lognormal and dynamics.exact and dynamics.invertible):
        raise UnsuitableError("the market is not Black-Scholes with a correlation of full rank")
    if not driver.affine or driver.has_running_part:
        raise UnsuitableError("the driver is more than one rate")
    if model.always or any(event.moves_market or not event.implied for event in model.events_at(0.0)):
        raise UnsuitableError("an event happens always, or at t = 0")
    if constraint is None:
        return
    if model.bare_payoff.is_callable or any(event.has_callables for event in model.events):
        raise UnsuitableError("a Python function does not show its conditions")
    for t, _ in pieces(model, 0.0, model.maturity) if not constraint.proportional else ():
        # Between events a holding in cash is multiplied by the discount, and one in shares by the asset's growth too.
        growth = (driver.pricing_drift(t, model.x0[None])[0] / model.x0)[: model.noises].max()
        grows = float(growth) * (not constraint.logarithmic) - _rate(model, t) > 1e-12
        if grows or not (constraint.logarithmic or constraint.separable):
            raise UnsuitableError("the limit may bind between the events")


def _may_share(model: Model, t: float, x: Tensor) -> bool:
    """A choice, or a move up a slope, needs the value of its own date."""
    if model.constraint is None:
        return not any(event.is_choice for event in model.events_at(t))
    return not steepens(model, t, x)


def _knots(model: Model, times: tuple[float, ...]) -> list[int]:
    """Blocks shorten towards each date at which the events change, since the value changes fast before it."""
    last, stream = len(times) - 1, Stream("knots")
    x = model.x0.repeat(256, 1)
    x = model.dynamics.displace(0.0, x, stream.normal(*x.shape) * math.sqrt(model.maturity))
    kinds = [[(event, *event.formulas_at(t)) for event in model.events_at(t)] for t in times]
    knots, change = [last], last
    while end := knots[-1]:
        start = end - 1
        if end == last or kinds[start] != kinds[end]:
            change = end
        elif _may_share(model, times[end], x):
            shortest = max(0, end - min(math.ceil(_BLOCK * last), max(1, (change - end) // 2)))
            while start > shortest and kinds[start - 1] in (kinds[end], []):
                start -= 1
        knots.append(start)
    return knots[::-1]
