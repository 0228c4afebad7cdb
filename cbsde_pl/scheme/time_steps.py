"""How many time steps a problem needs."""

import dataclasses
import itertools
import math
import warnings

import torch
from torch import Tensor

from cbsde_pl.errors import AccuracyWarning
from cbsde_pl.problem.problem import Model
from cbsde_pl.sampling.distribution import KINDS, TrainingDistribution
from cbsde_pl.sampling.paths import Visit, last_visit, market_events, simulate
from cbsde_pl.sampling.random import Stream
from cbsde_pl.sampling.time_grid import TimeGrid, make_grid
from cbsde_pl.sampling.transitions import DEFAULT_PIECES, advance
from cbsde_pl.scheme.breaks import sharp_changes
from cbsde_pl.scheme.linearisation import linearise
from cbsde_pl.settings import Settings

_FEWEST_STEPS, _MOST_STEPS = 20, 400
#: The counts of pieces that a diffusion's step may be taken in, and the paths that choose among them.
_PIECES, _PATHS = (2, 4, 8, 16), 8192
#: Halving the pieces may change the moments of X_T by this much. Extrapolation leaves about its square.
_FIRST_ORDER_BIAS = 0.01


def choose_grid(
    model: Model, distribution: TrainingDistribution, settings: Settings, stream: Stream, size: float, graded: bool
) -> TimeGrid:
    """The grid, with sub-steps short enough for the driver and the drift unless the settings fix them.

    If not ``graded``, it is the plain grid that the runs of format 1 were begun on.
    """
    needed = _steps_needed(model, distribution, stream, graded)
    steps = min(max(needed, _FEWEST_STEPS), _MOST_STEPS)
    grid = make_grid(
        model.maturity, settings.time.dates, settings.time.substeps, model.maturity / steps, model.event_times
    )
    grid = dataclasses.replace(grid, events=tuple(i for i in grid.dates[:-1] if model.events_at(grid.times[i])))
    if grid.longest_step * needed > 3 * model.maturity:
        warnings.warn(
            f"The driver or the drift changes fast enough to need about {needed:.0f} time steps, and there are "
            f"{grid.last}. Raise time.substeps.",
            AccuracyWarning,
            stacklevel=4,
        )
    if not graded:
        return dataclasses.replace(grid, pieces=1 if model.dynamics.exact else DEFAULT_PIECES)
    if breaks := sharp_changes(model, distribution, grid.times, size):
        grid = grid.refined(breaks)
    grid = grid.graded() if settings.dbdp.scheme == "trapezoid" else grid
    return dataclasses.replace(grid, pieces=_pieces_needed(model, distribution, grid, stream))


def _pieces_needed(model: Model, distribution: TrainingDistribution, grid: TimeGrid, stream: Stream) -> int:
    """From paths that share their Brownian motion and differ in the pieces of their steps."""
    if model.dynamics.exact:
        return 1
    frame, x = distribution.coordinates(model.maturity), model.x0.to(stream.device).repeat(2 * _PATHS, 1)

    def step(at: Visit, end: float) -> Tensor:
        (fine, coarse), h = at.x.chunk(2), (end - at.t) / 2
        db = stream.normal(2, _PATHS // 2, model.noises) * math.sqrt(h)
        first, second = torch.cat([db, -db], dim=1)
        fine = advance(model, at.t + h, advance(model, at.t, fine, h, first, stream, 1), h, second, stream, 1)
        return torch.cat([fine, advance(model, at.t, coarse, 2 * h, first + second, stream, 1)])

    for pieces in _PIECES:
        shares = [k / (pieces // 2) for k in range(pieces // 2)]
        times = [a + (b - a) * share for a, b in itertools.pairwise(grid.times) for share in shares] + [model.maturity]
        s, r = frame(last_visit(simulate(model, x, times, step, market_events(model, times))).x)[
            :, : model.noises
        ].chunk(2)
        if (s - r).abs().max() < 1e-6:  # as with constant coefficients
            return max(1, pieces // 2)
        gaps = torch.cat([s - r, (s.square() - r.square()) / 2], dim=1)
        if (gaps.mean(0).abs() - 2 * gaps.std(0) / len(gaps) ** 0.5).max() < _FIRST_ORDER_BIAS:
            break
    return pieces


def _steps_needed(model: Model, distribution: TrainingDistribution, stream: Stream, graded: bool) -> float:
    """From the driver's slopes in y and z, and the drift's slope in x, taken at a smoothed payoff."""
    t, maturity = model.maturity / 2, model.maturity
    x, unit = distribution.sample(t, 512, stream), distribution.coordinates(t).unit
    y = model.payoff(x)
    shifted = [model.dynamics.confine(x + axis / 2) for axis in unit.diag()]
    delta = torch.stack([model.payoff(u) - y for u in shifted], dim=1) / (unit / 2)
    _, rate, extra = linearise(model.driver, t, x, y, delta)
    # The extra drift over all of T, in standard deviations of X_T.
    tilt = (extra * maturity / distribution.coordinates(t).unit).square().mean(1).quantile(0.9)
    needs = [10 * maturity * rate.abs().quantile(0.9), 5 * tilt]
    if graded and model.driver.uses_delta:
        # A driver that couples y and z is fastest on the payoff's steepest part, however little of the space that is.
        near = [model.dynamics.confine(x + axis / 20) for axis in unit.diag()]
        steep = torch.stack([model.payoff(u) - y for u in near], dim=1) / (unit / 20)
        needs.append(10 * maturity * linearise(model.driver, t, x, y, steep)[1][::KINDS].abs().quantile(0.98))
    if not model.dynamics.exact:
        drift = model.driver.pricing_drift
        slopes = [(drift(t, u) - drift(t, x)) / unit * 2 for u in shifted[:16]]
        needs.append(8 * maturity * torch.stack(slopes).abs().amax((0, 2)).median())
    return float(max(needs))
