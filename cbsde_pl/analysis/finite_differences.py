"""A second opinion in one dimension: Crank-Nicolson on the problem's own drift and driver, with no network."""

import dataclasses
import functools
import itertools
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cbsde_pl.analysis.crank_nicolson import Stepper, beside_memory
from cbsde_pl.errors import AccuracyWarning, InputError, NoFinitePriceError
from cbsde_pl.problem.constraints.base import axis_limits
from cbsde_pl.problem.events.base import before_events
from cbsde_pl.problem.problem import Model, Problem, model_of
from cbsde_pl.sampling.distribution import TrainingDistribution
from cbsde_pl.sampling.time_grid import make_grid
from cbsde_pl.scheme.breaks import sharp_changes
from cbsde_pl.scheme.discretisation import discretise
from cbsde_pl.settings import Settings

#: Nodes, time steps and half-width in standard deviations. The coarser solve gives the error estimate.
_FINE, _COARSE = (3001, 800, 9.0), (1001, 300, 7.0)
#: The payoff is facelifted on a grid this many times finer, since a jump costs an error of the first order.
_REFINEMENT = 135


@dataclass(frozen=True)
class GridSolution:
    """``values`` (dates, nodes) on the nodes ``x``, after each date's facelift, with the memory at its start."""

    dates: np.ndarray
    x: np.ndarray
    values: np.ndarray
    x0: float
    #: The same for the claim that is left after each date's events.
    left: np.ndarray
    #: The change in the price from a coarser and narrower grid.
    error: float = math.nan

    @property
    def price(self) -> float:
        return float(self.value(0.0, self.x0))

    def after_events(self) -> "GridSolution":
        return dataclasses.replace(self, values=self.left)

    def value(self, t: float, x: Any) -> np.ndarray:
        """At the date nearest to t, for x of any shape."""
        return np.interp(x, self.x, self.values[np.abs(self.dates - t).argmin()])

    def delta(self, t: float, x: Any) -> np.ndarray:
        return np.interp(x, self.x, np.gradient(self.values[np.abs(self.dates - t).argmin()], self.x))


class FiniteDifferences:
    """For a 1-D problem with the constraint at dates, or at T only if not ``inner``."""

    def __init__(self, problem: Problem, inner: bool = True) -> None:
        model = model_of(problem)
        if model.noises != 1:
            raise InputError(
                f"Finite differences need one dimension, and this problem has {model.noises}. "
                "Use the error check instead."
            )
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):  # about the solver's own steps
            found = discretise(model, Settings(), torch.device("cpu"), graded=False)
        if len(found.distribution.discrete) < len(model.memory):
            raise InputError(
                "Finite differences take memory with few values, such as flags and counts, and this claim's has many. "
                "Use the error bar instead."
            )
        self.model, self.found, self.inner = model, found, inner
        self.breaks = sharp_changes(model, found.distribution, make_grid(model.maturity, 20, 1, 1).times, found.size)

    def solve(self, dates: int | Sequence[float]) -> GridSolution:
        model, found = self.model, self.found
        times = make_grid(model.maturity, dates, 1, model.maturity, model.event_times).times
        model = model.watched(times)
        solved = functools.partial(_solve, model, found.distribution, times, self.breaks, self.inner)
        fine, coarse = solved(*_FINE), solved(*_COARSE)
        error, scale = abs(fine.price - coarse.price), max(abs(coarse.price), found.size)
        # A grid as coarse but as wide as the fine one tells the effect of its reach from that of its spacing.
        wide = (round(_COARSE[0] * _FINE[2] / _COARSE[2]), _COARSE[1], _FINE[2])
        if not error < 0.05 * scale and not abs(solved(*wide).price - coarse.price) < error / 2:
            raise NoFinitePriceError(
                "No finite price was found: the result depends on how far the grid reaches. The drift, the "
                "discounting or a running payoff pushes the value's slope past the constraint. "
                "Widen the constraint or cap the payoff."
            )
        if error > 2e-3 * scale:
            warnings.warn(f"Finite differences moved by {error:.2g} on a coarser grid.", AccuracyWarning, stacklevel=2)
        return dataclasses.replace(fine, error=error)


def finite_differences(problem: Problem, dates: int | Sequence[float] = 20, inner: bool = True) -> GridSolution:
    return FiniteDifferences(problem, inner).solve(dates)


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


def _lifted(model: Model, x: Tensor, phi: Tensor) -> Tensor:
    if (constraint := model.constraint) is None:
        return phi
    w, limits = x.log() if constraint.logarithmic else x, axis_limits(constraint, model.dim, 0)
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
        ends = distribution.warp(distribution.far_moves[1][:, :1]).clamp(
            low - 3 * width * distribution.scale, high + 3 * width * distribution.scale
        )
        low, high = torch.minimum(low, ends.min() - margin), torch.maximum(high, ends.max() + margin)
    dynamics = distribution.model.dynamics.market
    low, high = (
        low.clamp_min(distribution.warp(dynamics.floor)[0]),
        high.clamp_max(distribution.warp(dynamics.ceiling)[0]),
    )
    w = torch.linspace(float(low), float(high), count * _REFINEMENT, dtype=torch.float64)
    return dynamics.confine(distribution.warp.decode(w[:, None])).view(count, _REFINEMENT)


def _terminal(model: Model, cells: Tensor, memory: Tensor) -> Tensor:
    """The facelifted payoff, averaged over each cell."""
    inner = cells.flatten()
    reach = 1e2 if model.payoff.single_precision else 1e5
    far = (inner[-1] - inner[0]) * (torch.logspace(0, math.log10(reach), 200_000, dtype=torch.float64)[1:] - 1)
    x = model.dynamics.market.confine(torch.cat([inner[0] - far.flip(0), inner, inner[-1] + far])[:, None])
    phi = model.payoff(beside_memory(x, memory), check=False).nan_to_num(nan=-torch.inf, neginf=-torch.inf)
    lifted = _lifted(model, x[:, 0], phi)[len(far) : -len(far)]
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
    sets = distribution.memory.values.values() if distribution.memory else ()
    regimes = torch.tensor(
        [[*values] for values in itertools.product(*(s.tolist() for s in sets))], dtype=torch.float64
    )
    first = int((regimes - model.x0[1:]).abs().sum(1).argmin())
    steppers, v = [Stepper(model, cells, m) for m in regimes], [_terminal(model, cells, m) for m in regimes]
    x, values, left = steppers[0].x[:, 0], [v[first]], [v[first]]
    for end, start in itertools.pairwise(sorted({*dates, *breaks}, reverse=True)):
        # A jump needs several steps to spread, however close the dates are.
        pieces = max(steps // 100 if model.events else 1, math.ceil((end - start) / model.maturity * steps - 1e-6))
        v = [stepper.back(row, end, start, pieces) for stepper, row in zip(steppers, v, strict=True)]
        if start in dates:
            later = v[first]
            if model.events_at(start):
                v = _through_events(model, start, cells, regimes, torch.stack(v), inner and bool(model.limit_at(start)))
            elif inner:
                v = [_lifted(model, x, row) for row in v]
            values.append(v[first])
            left.append(later if model.events_at(start) else v[first])
    before, after = (torch.stack(rows[::-1]).numpy() for rows in (values, left))
    return GridSolution(np.array(dates), x.numpy(), before, float(model.x0[0]), after)


def _through_events(model: Model, t: float, cells: Tensor, regimes: Tensor, v: Tensor, lift: bool) -> list[Tensor]:
    """From the values (regimes, nodes) just after a date's events to those just before, and after their facelift."""
    nodes, fine = cells.mean(1), cells[:, 1::3].reshape(-1, 1)
    right = torch.searchsorted(nodes, fine[:, 0].contiguous()).clamp(1, len(nodes) - 1)
    between = torch.lerp(
        v[:, right - 1], v[:, right], (fine[:, 0] - nodes[right - 1]) / (nodes[right] - nodes[right - 1])
    )
    # Each cell's mean is kept, or interpolating at every date would add up to a diffusion of its own.
    between = (between.view(*v.shape, -1) + (v - between.view(*v.shape, -1).mean(2))[..., None]).flatten(1)

    def later(x: Tensor) -> Tensor:
        regime = (x[:, None, 1:] - regimes).abs().sum(2).argmin(1)
        return between[regime, torch.searchsorted(fine[:-1, 0].contiguous(), x[:, 0].contiguous())]

    values = [before_events(model.events_at(t), t, later)(beside_memory(fine, memory)) for memory in regimes]
    return [(_lifted(model, fine[:, 0], row) if lift else row).view(len(nodes), -1).mean(1) for row in values]
