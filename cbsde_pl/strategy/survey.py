"""The scales of a problem, for a strategy."""

import dataclasses

import torch
from torch import Tensor

from cbsde_pl.errors import NotFiniteError
from cbsde_pl.problem.problem import Model
from cbsde_pl.sampling.random import Stream
from cbsde_pl.scheme.discretisation import Discretisation, discretise
from cbsde_pl.search.exact import far_points
from cbsde_pl.settings import Settings, TimeSettings


def surveyed(model: Model, settings: Settings, device: torch.device) -> Discretisation:
    """Raises NoFinitePriceError. A claim whose payments are bounded needs no search for that, which takes seconds."""
    settings = dataclasses.replace(settings, time=TimeSettings(1))
    found = discretise(dataclasses.replace(model, constraint=None), settings, device, False)
    if model.constraint is None:
        return found
    distribution, maturity = found.distribution, model.maturity
    x = distribution.sample(maturity, 4096, Stream("bounded", device=device))
    if model.constraint.proportional or not _is_bounded(
        model, x, far_points(distribution.coordinates(maturity), *distribution.bounds)
    ):
        return discretise(model, settings, device, False)
    # A rare payment has a small deviation, but its facelift need not.
    least, most = model.payoff(x).aminmax()
    return dataclasses.replace(found, size=max(found.size, float(most - least) / 10))


def _is_bounded(model: Model, x: Tensor, far: Tensor) -> bool:
    """Whether the claim pays hardly more at the states ``far`` than at x, each (n, d)."""
    try:
        return bool(model.payments(far).max() <= 1.5 * model.payments(x).abs().max())
    except NotFiniteError:
        return False
