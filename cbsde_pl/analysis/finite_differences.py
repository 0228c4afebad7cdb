"""A second opinion in one dimension: Crank-Nicolson on the problem's own drift and driver, with no network."""

import functools
import itertools
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.linalg import solve_banded
from torch import Tensor

from cbsde_pl.errors import AccuracyWarning, InputError, NoFinitePriceError
from cbsde_pl.problem.constraints.base import Constraint, axis_limits
from cbsde_pl.problem.problem import Model, Problem, model_of
from cbsde_pl.sampling.distribution import TrainingDistribution
from cbsde_pl.sampling.grid import make_grid
from cbsde_pl.scheme.breaks import sharp_changes
from cbsde_pl.scheme.discretisation import discretise
from cbsde_pl.settings import Settings

#: Nodes, time steps and half-width in standard deviations. The coarser solve gives the error estimate.
_FINE, _COARSE = (3001, 800, 9.0), (1001, 300, 7.0)
#: The payoff is facelifted on a grid this many times finer, since a jump costs an error of the first order.
_REFINEMENT = 135


@dataclass(frozen=True)
class GridSolution:
    """``values`` (dates, nodes) on the nodes ``x``, after each date's facelift."""

    dates: np.ndarray
    x: np.ndarray
    values: np.ndarray
    x0: float
    #: The change in the price from a coarser and narrower grid.
    error: float = math.nan

    @property
    def price(self) -> float:
        return float(self.value(0.0, self.x0))

    def value(self, t: float, x: Any) -> np.ndarray:
        """At the date nearest to t, for x of any shape."""
        return np.interp(x, self.x, self.values[np.abs(self.dates - t).argmin()])

    def delta(self, t: float, x: Any) -> np.ndarray:
        return np.interp(x, self.x, np.gradient(self.values[np.abs(self.dates - t).argmin()], self.x))


def finite_differences(problem: Problem, dates: int | Sequence[float] = 20, inner: bool = True) -> GridSolution:
    """Solve a 1-D problem with the constraint at ``dates``, or at T only if not ``inner``."""
    model = model_of(problem)
    if model.dim != 1:
        raise InputError(
            f"Finite differences need one dimension, and this problem has {model.dim}. Use the error check instead."
        )
    settings = Settings()
    settings.time.dates, settings.time.substeps = 1, 10_000
    found = discretise(model, settings, torch.device("cpu"), graded=False)
    times = make_grid(model.maturity, dates, 1, model.maturity).times
    breaks = sharp_changes(model, found.distribution, make_grid(model.maturity, 20, 1, 1).times, found.size)
    solved = functools.partial(_solve, model, found.distribution, times, breaks, inner)
    fine, coarse = solved(*_FINE), solved(*_COARSE)
    error, scale = abs(fine.price - coarse.price), max(abs(coarse.price), found.size)
    # A grid as coarse but as wide as the fine one tells the effect of its reach from that of its spacing.
    wide = (round(_COARSE[0] * _FINE[2] / _COARSE[2]), _COARSE[1], _FINE[2])
    if not error < 0.05 * scale and not abs(solved(*wide).price - coarse.price) < error / 2:
        raise NoFinitePriceError(
            "No finite price was found: the result depends on how far the grid reaches. The drift, the discounting "
            "or a running payoff pushes the value's slope past the constraint. Widen the constraint or cap the payoff."
        )
    if error > 2e-3 * scale:
        warnings.warn(f"Finite differences moved by {error:.2g} on a coarser grid.", AccuracyWarning, stacklevel=2)
    return GridSolution(fine.dates, fine.x, fine.values, fine.x0, error)


def grid_facelift(x: Tensor, phi: Tensor, lower: float, upper: float) -> Tensor:
    """max over nodes u of φ(u) − δ(u − x) for C = [lower, upper], in two passes. x is sorted, and both are (n,)."""
    if math.isfinite(upper):
        index = (phi - upper * x).flip(0).cummax(0).indices
        best = (len(x) - 1 - index).flip(0)
        phi = phi[best] - upper * (x[best] - x)
    if math.isfinite(lower):
        best = (phi - lower * x).cummax(0).indices
        phi = phi[best] - lower * (x[best] - x)
    return phi


def _lifted(constraint: Constraint | None, x: Tensor, phi: Tensor) -> Tensor:
    if constraint is None:
        return phi
    w, limits = constraint.chart(x[:, None])[:, 0], axis_limits(constraint, 1, 0)
    if constraint.proportional:
        return grid_facelift(w, phi.clamp_min(1e-300).log(), *limits).exp()
    return grid_facelift(w, phi, *limits)


def _nodes(distribution: TrainingDistribution, count: int, width: float) -> Tensor:
    """The nodes, each with _REFINEMENT points across its cell: (count, _REFINEMENT)."""
    low, high = (
        distribution.mean.min() - width * distribution.scale[0],
        distribution.mean.max() + (width + distribution.scale[0]) * distribution.scale[0],
    )
    if distribution.far_moves is not None:
        margin = width / 2 * distribution.scale[0]
        ends = distribution.warp(distribution.far_moves[1]).clamp(
            low - 3 * width * distribution.scale, high + 3 * width * distribution.scale
        )
        low, high = torch.minimum(low, ends.min() - margin), torch.maximum(high, ends.max() + margin)
    dynamics = distribution.model.dynamics
    low, high = (
        low.clamp_min(distribution.warp(dynamics.floor)[0]),
        high.clamp_max(distribution.warp(dynamics.ceiling)[0]),
    )
    w = torch.linspace(float(low), float(high), count * _REFINEMENT, dtype=torch.float64)
    return dynamics.confine(distribution.warp.decode(w[:, None])).view(count, _REFINEMENT)


def _terminal(model: Model, cells: Tensor) -> Tensor:
    """The facelifted payoff, averaged over each cell."""
    inner = cells.flatten()
    reach = 1e2 if model.payoff.single_precision else 1e5
    far = (inner[-1] - inner[0]) * (torch.logspace(0, math.log10(reach), 200_000, dtype=torch.float64)[1:] - 1)
    x = model.dynamics.confine(torch.cat([inner[0] - far.flip(0), inner, inner[-1] + far])[:, None])
    phi = model.payoff(x, check=False).nan_to_num(nan=-torch.inf, neginf=-torch.inf)
    lifted = _lifted(model.constraint, x[:, 0], phi)[len(far) : -len(far)]
    return lifted.view_as(cells).mean(1)


def _solve(
    model: Model,
    distribution: TrainingDistribution,
    dates: Sequence[float],
    breaks: Sequence[float],
    inner: bool,
    count: int,
    steps: int,
    width: float,
) -> GridSolution:
    cells = _nodes(distribution, count, width)
    stepper = _Stepper(model, cells)
    values = [_terminal(model, cells)]
    v = values[0]
    for end, start in itertools.pairwise(sorted({*dates, *breaks}, reverse=True)):
        pieces = max(1, math.ceil((end - start) / model.maturity * steps - 1e-6))
        stepper.smoothed_at = math.inf
        h = (end - start) / pieces
        # Implicit steps first, which damp the kinks that Crank-Nicolson would let ring.
        damping = min(4, pieces)
        for k in range(damping):
            v = stepper.step(v, end - (k + 0.5) * h / damping, h / damping, 1.0)
        for k in range(1, pieces):
            v = stepper.step(v, end - (k + 0.5) * h, h, 0.5)
        if start in dates:
            values.append(v := _lifted(model.constraint, stepper.x[:, 0], v) if inner else v)
    return GridSolution(np.array(dates), stepper.x[:, 0].numpy(), torch.stack(values[::-1]).numpy(), float(model.x0))


class _Stepper:
    """θ-steps backward in time, with the driver linearised at the known values. v is linear at both ends."""

    def __init__(self, model: Model, cells: Tensor) -> None:
        self.model, self.x, self.samples = model, cells.mean(1, keepdim=True), cells[:, 4::9].reshape(-1, 1)
        below, above = self.x[:, 0].diff()[:-1], self.x[:, 0].diff()[1:]
        span = below + above
        # Weights of the left, middle and right node.
        self.first, self.second = cells.new_zeros(2, 3, len(cells))
        self.first[:, 1:-1] = torch.stack([-above / below, above / below - below / above, below / above]) / span
        self.second[:, 1:-1] = 2 * torch.stack([1 / below, -1 / below - 1 / above, 1 / above]) / span
        self.first[1:, 0] = cells.new_tensor([-1.0, 1.0]) / below[0]
        self.first[:2, -1] = cells.new_tensor([-1.0, 1.0]) / above[-1]
        self.smoothed_at = math.inf

    def step(self, v: Tensor, t: float, h: float, theta: float) -> Tensor:
        x, driver = self.x, self.model.driver
        drift, vol = self.model.dynamics.drift_at(t, x)[:, 0], self.model.dynamics.vol_at(t, x).flatten()
        z = (vol * _apply(self.first, v))[:, None]
        dy, dz = (1e-5 * (a.abs() + a.abs().median()) + 1e-30 for a in (v, z))
        f = driver(t, x, v, z)
        f_y, f_z = (driver(t, x, v + dy, z) - f) / dy, (driver(t, x, v, z + dz) - f) / dz[:, 0]
        generator = drift * self.first + vol**2 / 2 * self.second
        jacobian = generator + f_z * vol * self.first
        jacobian[1] += f_y
        left, middle, right = -theta * h * jacobian
        bands = torch.stack([right.roll(1), 1 + middle, left.roll(-1)])
        change = h * (_apply(generator, v) + f + self._smoothing(t))
        return v + torch.from_numpy(solve_banded((1, 1), bands.numpy(), change.numpy(), check_finite=False))

    def _smoothing(self, t: float) -> Tensor:
        """The running payoff's cell average less its value at the node, refreshed now and then."""
        if self.smoothed_at - t > self.model.maturity / 40:
            spread, nodal = (
                self.model.driver(t, x, x.new_zeros(len(x)), torch.zeros_like(x)) for x in (self.samples, self.x)
            )
            self.smoothed_at, self.correction = t, spread.view(len(nodal), -1).mean(1) - nodal
        return self.correction


def _apply(weights: Tensor, v: Tensor) -> Tensor:
    return weights[0] * v.roll(1) + weights[1] * v + weights[2] * v.roll(-1)
