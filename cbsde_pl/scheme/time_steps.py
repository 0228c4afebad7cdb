"""How many time steps a problem needs."""

import warnings

import torch

from cbsde_pl.errors import AccuracyWarning
from cbsde_pl.problem.problem import Model
from cbsde_pl.sampling.distribution import TrainingDistribution
from cbsde_pl.sampling.grid import Grid, make_grid
from cbsde_pl.sampling.random import Stream
from cbsde_pl.scheme.linearisation import linearise
from cbsde_pl.settings import Settings

_FEWEST_STEPS, _MOST_STEPS = 20, 400


def choose_grid(model: Model, distribution: TrainingDistribution, settings: Settings, stream: Stream) -> Grid:
    """The grid, with sub-steps short enough for the driver and the drift unless the settings fix them."""
    needed = _steps_needed(model, distribution, stream)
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


def _steps_needed(model: Model, distribution: TrainingDistribution, stream: Stream) -> float:
    """From the driver's slopes in y and z, and the drift's slope in x, taken at a smoothed payoff."""
    t, maturity = model.maturity / 2, model.maturity
    x, unit = distribution.sample(t, 512, stream), distribution.coordinates(t).unit
    y = model.payoff(x)
    shifted = [model.dynamics.confine(x + axis / 2) for axis in unit.diag()]
    delta = torch.stack([model.payoff(u) - y for u in shifted], dim=1) / (unit / 2)
    _, rate, push = linearise(model.driver, t, x, y, delta)
    # The extra drift over all of T, in standard deviations of X_T.
    tilt = (push * maturity / distribution.coordinates(t).unit).square().mean(1).quantile(0.9)
    needs = [10 * maturity * rate.abs().quantile(0.9), 5 * tilt]
    if not model.dynamics.exact:
        drift = model.driver.pricing_drift
        slopes = [(drift(t, u) - drift(t, x)) / unit * 2 for u in shifted[:16]]
        needs.append(8 * maturity * torch.stack(slopes).abs().amax((0, 2)).median())
    return float(max(needs))
