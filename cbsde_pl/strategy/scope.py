"""Which problems a strategy can price, and where their limit can bind."""

import itertools
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from cbsde_pl.errors import UnsuitableError
from cbsde_pl.problem.events.base import before_events
from cbsde_pl.problem.problem import Model
from cbsde_pl.sampling.random import Stream


def require_suitable(model: Model) -> None:
    dynamics, driver = model.dynamics, model.driver
    if not driver.affine or driver.has_running_part:
        raise UnsuitableError("the driver is more than one rate")
    if not dynamics.invertible or (dynamics.floor[dynamics.is_traded] < 0).any() or not dynamics.is_traded.any():
        raise UnsuitableError("the market is not one of positive assets, each with noise of its own")
    if any(event.always and event.is_choice for event in model.events):
        raise UnsuitableError("a choice is open at all times")
    if model.opening.ends or any(e.moves_market or not (e.implied or e.always) for e in model.events_at(0.0)):
        raise UnsuitableError("an event happens at t = 0")
    if model.constraint is not None and (model.bare_payoff.is_callable or any(e.has_callables for e in model.events)):
        raise UnsuitableError("a Python function does not show its conditions")


def keeps_limit(model: Model) -> bool:
    """Whether a value that obeys the limit still does at earlier times, as long as no event comes between."""
    constraint, x0 = model.constraint, model.x0
    if constraint is None:
        return True
    if not (model.dynamics.lognormal and (constraint.logarithmic or constraint.separable)):
        return False
    # A holding in cash is multiplied by the discount, and one in shares by the asset's growth too.
    return constraint.proportional or all(
        float((model.driver.pricing_drift(t, x0[None])[0] / x0)[: model.noises].max()) * (not constraint.logarithmic)
        <= rate_at(model, t) + 1e-12
        for t, _ in pieces(model, 0.0, model.maturity)
    )


def steepens(model: Model, t: float, x: Tensor) -> bool:
    """Whether the events at t may add a slope of their own to the later value's, judged at states x (n, d)."""
    events = [event for event in model.events_at(t) if not event.always]
    if t >= model.maturity or any(event.is_choice or event.moves_market for event in events):
        return True
    weights = 1 + Stream("memory", device=x.device).uniform(len(model.memory))
    slope = gradient_of(before_events(events, t, lambda u: u[:, model.noises :] @ weights), x)[1]
    return bool(slope[:, : model.noises].any())


def pieces(model: Model, start: float, end: float) -> Iterator[tuple[float, float]]:
    """The middle and the length of each stretch of time over which no curve changes."""
    ends = {float(t) for schedule in (*model.dynamics.schedules, *model.driver.schedules) for t in schedule.ends}
    for a, b in itertools.pairwise([start, *sorted(t for t in ends if start < t < end), end]):
        yield (a + b) / 2, b - a


def rate_at(model: Model, t: float) -> float:
    x = model.x0[None]
    return -float(model.driver.reduced(t, x, x.new_ones(1), 0 * x))


def gradient_of(function: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
    """The values (n,) and their gradients (n, d)."""
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        values = function(x)
        if not values.requires_grad:
            return values, torch.zeros_like(x)
        gradient = torch.autograd.grad(values, x, torch.ones_like(values), materialize_grads=True)[0]
    return values.detach(), gradient.nan_to_num(0.0, 0.0, 0.0)
