"""The assets' forward prices."""

import itertools
from collections.abc import Iterable

import torch

from cbsde_pl.problem.drivers.differential_rates import DifferentialRates
from cbsde_pl.problem.events.base import through_events
from cbsde_pl.problem.problem import Model

#: Times that agree to so many places are one.
DIGITS = 10


def forwards(model: Model, times: Iterable[float]) -> dict[float, list[float]]:
    """Of the traded assets, at each of the times and after any cash dividend then. Empty unless rates are stated."""
    driver, falls = model.driver, [event for event in model.events if event.moves_market]
    if not isinstance(driver, DifferentialRates):
        return {}
    x, traded, found = model.x0[None].clone(), model.dynamics.is_traded, {}
    for t, later in itertools.pairwise(
        [0.0, *sorted({*(round(t, DIGITS) for t in times), *(round(t, DIGITS) for fall in falls for t in fall.times)})]
    ):
        x[:, traded] *= torch.exp(driver.growth(t, later - t) * (later - t))
        x = through_events([fall for fall in falls if fall.happens_at(later)], later, x, model.payoff).x
        found[later] = x[0, traded].tolist()
    return found
