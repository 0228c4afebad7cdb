"""The settings that are left to the solver, chosen from the problem's dimension and its own scales."""

import copy
import math
import warnings
from typing import NamedTuple

import torch

from cbsde_pl.errors import AccuracyWarning
from cbsde_pl.numerics.cloud import Cloud
from cbsde_pl.numerics.grid import Grid, make_grid
from cbsde_pl.numerics.random import Stream
from cbsde_pl.numerics.slopes import linearise
from cbsde_pl.problem.problem import Model
from cbsde_pl.settings import Settings


class _Sizes(NamedTuple):
    points: int
    branches: int
    width: int
    ramps: int
    iterations: int


#: By the largest dimension that each serves.
_SIZES = {
    1: _Sizes(4096, 16, 16, 128, 20),
    3: _Sizes(8192, 12, 48, 40, 60),
    12: _Sizes(8192, 8, 48, 28, 60),
    60: _Sizes(8192, 4, 48, 20, 60),
    math.inf: _Sizes(8192, 3, 48, 10, 60),
}
#: The first network starts from nothing and fits the roughest function, so it gets multiples of these.
FIRST_POINTS, FIRST_STEPS, FIRST_RATE = 2, 20, 10

_FEWEST_STEPS, _MOST_STEPS = 20, 400


def complete(settings: Settings, dim: int) -> Settings:
    """A copy in which sizes, iteration counts and rates are all numbers."""
    sizes = next(sizes for most, sizes in _SIZES.items() if dim <= most)
    s = copy.deepcopy(settings)
    guided = s.facelift.method == "guided"
    s.sampling.points = s.sampling.points or sizes.points
    s.sampling.branches = s.sampling.branches or (dim if 6 <= dim <= 12 else sizes.branches)
    s.network.width = s.network.width or (sizes.width if s.network.kind == "ramps" else 64)
    s.network.ramps = s.network.ramps or sizes.ramps
    s.dbdp.iterations = s.dbdp.iterations or (sizes.iterations if s.dbdp.scheme == "trapezoid" else 1000)
    s.facelift.iterations = s.facelift.iterations or (sizes.iterations * 2 // 3 if guided else 1000)
    s.facelift.epsilon = s.facelift.epsilon or (10.0 if guided else 1 / 50)
    s.optim.learning_rate = s.optim.learning_rate or 1e-3
    return s


def check_paths(searched: int, dates: int) -> int:
    """Fewer where most dates need a search, so that the check adds under a fifth to the time."""
    return 2048 if 2 * searched > dates else 4096


def choose_grid(model: Model, cloud: Cloud, settings: Settings, stream: Stream) -> Grid:
    """The grid, with sub-steps short enough for the driver and the drift unless the settings fix them."""
    needed = _steps_needed(model, cloud, stream)
    steps = min(max(needed, _FEWEST_STEPS), _MOST_STEPS)
    grid = make_grid(model.maturity, settings.time.dates, settings.time.substeps, model.maturity / steps)
    if grid.longest_step * needed > 3 * model.maturity:
        warnings.warn(
            f"The driver or the drift changes fast enough to need about {needed:.0f} time steps, and there are "
            f"{grid.last}. Raise time.substeps.",
            AccuracyWarning,
            stacklevel=4,
        )
    return grid


def _steps_needed(model: Model, cloud: Cloud, stream: Stream) -> float:
    """From the driver's slopes in y and z, and the drift's slope in x, taken at a smoothed payoff."""
    t, maturity = model.maturity / 2, model.maturity
    x, unit = cloud.sample(t, 512, stream), cloud.coordinates(t).unit
    y = model.payoff(x)
    shifted = [model.dynamics.confine(x + axis / 2) for axis in unit.diag()]
    delta = torch.stack([model.payoff(u) - y for u in shifted], dim=1) / (unit / 2)
    _, rate, push = linearise(model.driver, t, x, y, delta)
    # The extra drift over all of T, in standard deviations of X_T.
    tilt = (push * maturity / cloud.coordinates(t).unit).square().mean(1).quantile(0.9)
    needs = [10 * maturity * rate.abs().quantile(0.9), 5 * tilt]
    if not model.dynamics.exact:
        drift = model.driver.pricing_drift
        slopes = [(drift(t, u) - drift(t, x)) / unit * 2 for u in shifted[:16]]
        needs.append(8 * maturity * torch.stack(slopes).abs().amax((0, 2)).median())
    return float(max(needs))
