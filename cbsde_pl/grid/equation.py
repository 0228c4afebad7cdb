"""The pricing equation between dates, by Strang splitting: each axis's generator around the terms that mix them."""

import bisect
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
import torch

from cbsde_pl.grid.barrier import Barrier
from cbsde_pl.grid.claim import running_at
from cbsde_pl.grid.coefficients import Bump, Coefficients
from cbsde_pl.grid.dates import Dates
from cbsde_pl.grid.limits import Limits
from cbsde_pl.grid.lines import Flow, Lines, Side, dense_flow, generator, implicit_flow, times_matrix
from cbsde_pl.grid.lookup import MemoryNodes
from cbsde_pl.grid.survey import Survey

_Kept = TypeVar("_Kept")
#: The lengths of step whose flows are kept.
_MOST_FLOWS = 32


def has_exact_flow(survey: Survey, axis: int) -> bool:
    """Whether an axis's lines are alike, and so many that a dense exponential pays."""
    linearised = survey.model.noises == 1 and not survey.model.driver.affine
    many = survey.coordinates + (survey.memory.states >= 128) > (2 if survey.breaks.market_varies else 1)
    return many and survey.depends[axis, axis] == (axis,) and not (survey.model.barriers or linearised)


class Equation:
    """On the nodes of ``dates``, of which ``inner`` diffuse. Call ``enter`` before the steps of each stretch."""

    def __init__(self, dates: Dates, inner: Sequence[slice], bump: Bump) -> None:
        self.dates, self.survey, self.model, self.inner, self.bump = dates, dates.survey, dates.model, inner, bump
        self.axes = range(self.model.noises)
        #: With one axis the driver goes into the implicit step, linearised, which is stable however stiff it is.
        self._linearised = self.model.noises == 1 and not has_exact_flow(self.survey, 0)
        self._kept: dict[Any, tuple[Any, Any]] = {}
        self.barrier: Barrier | None = None
        self.limits = Limits({})

    def enter(self, memory: Sequence[MemoryNodes]) -> None:
        if getattr(self, "memory", None) is not memory:
            self.memory, self.mesh = memory, self.dates.mesh(memory)
            self._kept.pop("running", None)

    def _cached(self, name: Any, version: Any, make: Callable[[], _Kept]) -> _Kept:
        if name not in self._kept or self._kept[name][0] != version:
            self._kept[name] = (version, make())
        kept: _Kept = self._kept[name][1]
        return kept

    def _version(self, t: float, varies: bool) -> float:
        """The same for two times at which the coefficients are."""
        return t if varies else bisect.bisect(self.survey.breaks.times, t)

    def _coefficients(self, t: float) -> Coefficients:
        make = functools.partial(Coefficients, self.model, self.survey.depends, self.mesh, t, self.bump)
        return self._cached("coefficients", self._version(t, self.survey.breaks.market_varies), make)

    def _rate(self, t: float) -> float:
        """The discount rate that goes with the first axis."""
        driver, x = self.model.driver, self.model.x0.repeat(2, 1)
        low, high = driver.reduced(t, x, x.new_tensor([0.0, 1.0]), 0 * x).tolist() if driver.affine else (0.0, 0.0)
        return low - high + self.bump.size * (self.bump.name == "rho")

    def _running(self, t: float) -> tuple[Any, Any]:
        """The running payoff averaged about the nodes, and at them."""

        def sample() -> tuple[np.ndarray, np.ndarray]:
            averaged = self.dates.averaged(
                lambda x: running_at(self.model, t, torch.from_numpy(x)), self.memory, Limits({})
            )
            return averaged, running_at(self.model, t, self.mesh.points).reshape(self.mesh.shape)

        if not self.model.driver.has_running_part:
            return 0.0, 0.0
        return self._cached("running", self._version(t, self.survey.breaks.driver_varies), sample)

    def _sides(self, axis: int) -> tuple[Side, Side, np.ndarray, np.ndarray]:
        """The slopes below and above each node, and the least and the most drift that it may have.

        At the last nodes nothing diffuses, and drift counts only inward. No error then grows from outside.
        """
        x, inner, spread = self.mesh.axes[axis], self.inner[axis], self.survey.spreads[axis]
        sides, bounds, places = [], [], np.arange(len(x))
        for side, open_end in ((-1, places <= inner.start), (1, places >= inner.stop - 1)):
            gap = np.where(open_end, np.inf, np.abs(np.roll(x, -side) - x))
            wall = (side in spread.reflects) & (x == (spread.ceiling if side > 0 else spread.floor))
            distance = np.where(open_end, 1e30 * (x[-1] - x[0]) * ~wall, gap / 2)
            sides.append(Side(*(self.mesh.along(axis, part) for part in (distance, 1 / gap, -1 / gap, 0 * x))))
            bounds.append(self.mesh.along(axis, np.where(open_end, 0.0, side * np.inf)))
        return sides[0], sides[1], bounds[0], bounds[1]

    def _lines(self, axis: int, t: float, reflected: bool, values: np.ndarray | None) -> Lines:
        """``values`` are those at which the driver is linearised."""
        coefficients, barrier = self._coefficients(t), self.barrier
        below, above, least, most = self._cached(("sides", axis), 0, lambda: self._sides(axis))
        rate: Any
        drift, rate, source = coefficients.drift[axis], self._rate(t) if axis == 0 else 0.0, 0.0
        if self._linearised:
            source, at_nodes = self._running(t)
            if values is not None:
                more_drift, growth, rest = self._tangent(t, values)
                drift, rate, source = drift + more_drift, rate - growth, source - at_nodes + rest
        if barrier:
            limits = self.limits if reflected else None
            below, above = barrier.bounded(below, axis, -1, limits), barrier.bounded(above, axis, 1, limits)
        drift, spreading = drift.clip(least, most), coefficients.covariance[axis, axis] / 2
        if values is not None:  # a steep driver's drift turns from node to node, and must be taken upwind
            spreading = np.maximum(spreading, np.where(drift > 0, drift * above.distance, -drift * below.distance))
        lower, middle, upper, known = generator(spreading, drift, below, above)
        lines = Lines(lower, middle - rate, upper, known + source)
        return Lines(*(part * ~barrier.beyond for part in lines)) if barrier else lines

    def _flow(self, axis: int, t: float, h: float, values: np.ndarray) -> Flow:
        dim, breaks = self.mesh.dim(axis), self.survey.breaks
        nonlinear = self._linearised and not self.model.driver.affine

        def make() -> Flow:
            if has_exact_flow(self.survey, axis):
                return dense_flow(self._lines(axis, t, False, None), dim, h)
            kinds = (False, True) if self.barrier and self.barrier.reflects(axis, self.limits) else (False,)
            flows = [implicit_flow(self._lines(axis, t, k, values if nonlinear else None), dim, h) for k in kinds]
            return flows[0] if len(flows) == 1 else lambda v: np.maximum(flows[0](v), flows[1](v))

        if nonlinear:
            return make()
        running = self._linearised and self.model.driver.has_running_part
        time = self._version(t, breaks.market_varies or (running and breaks.driver_varies))
        flows = self._cached(("flows", axis), (time, self.barrier, self.mesh if running else None), dict[str, Flow])
        if (key := f"{h:.11e}") not in flows:
            if len(flows) > _MOST_FLOWS:
                flows.clear()
            flows[key] = make()
        return flows[key]

    def _differences(self, values: np.ndarray, axis: int) -> np.ndarray:
        """The next node's value less the previous one's. Those at the ends of a line mean nothing."""
        flat, stride, result = values.reshape(-1), self.mesh.stride(axis), np.empty(values.size)
        np.subtract(flat[2 * stride :], flat[: -2 * stride], out=result[stride:-stride])
        result[:stride] = result[-stride:] = 0.0
        if self.barrier:
            self.barrier.one_sided(result, flat, axis)
        return result.reshape(values.shape)

    def _bends(self, values: np.ndarray, axis: int) -> np.ndarray:
        """Second differences, which are 0 on a straight line and at the last nodes."""

        def make() -> torch.Tensor:
            gaps, inside = np.diff(self.mesh.axes[axis]), self._per_length(axis).reshape(-1, 1) > 0
            up = np.pad(2 * gaps[:-1] / (gaps[:-1] + gaps[1:]), 1)
            return torch.from_numpy((np.diag(up[:-1], 1) + np.diag(2 - up[1:], -1) - 2 * np.eye(len(up))) * inside)

        return times_matrix(self._cached(("bends", axis), 0, make), values, self.mesh.dim(axis))

    def _per_length(self, axis: int) -> np.ndarray:
        """What turns differences into slopes, and is 0 at the last nodes."""
        x, inner = self.mesh.axes[axis], self.inner[axis]
        factors = np.zeros(len(x))
        factors[inner][1:-1] = 1 / (x[inner][2:] - x[inner][:-2])
        return self.mesh.along(axis, factors)

    def _holdings(self, values: np.ndarray) -> np.ndarray:
        """(size, d)."""
        slopes = np.zeros((self.model.dim, *values.shape))
        for axis in self.axes if self.model.driver.uses_delta else ():
            factors = self._cached(("lengths", axis), 0, functools.partial(self._per_length, axis))
            np.multiply(self._differences(values, axis), factors, out=slopes[axis])
        return slopes.reshape(len(slopes), -1).T

    def _tangent(self, t: float, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The driver with one axis, near ``values``: its factors of the slope and of the value, and the rest."""
        y, delta, size = values.reshape(-1), self._holdings(values), self.survey.size
        span = self.mesh.axes[0][self.inner[0]][[0, -1]]
        dy, dd = 1e-7 * (np.abs(y) + size), 1e-7 * (np.abs(delta[:, 0]) + size / (span[1] - span[0]))
        holdings = np.tile(delta, (3, 1))
        holdings[2 * len(y) :, 0] += dd
        x = self._cached("tripled", self.mesh, lambda: self.mesh.points.repeat(3, 1))
        wealth = torch.from_numpy(np.concatenate([y, y + dy, y]))
        base, richer, longer = (
            self.model.driver.reduced(t, x, wealth, torch.from_numpy(holdings)).numpy().reshape(3, -1)
        )
        inside = np.broadcast_to(self._per_length(0) > 0, values.shape).reshape(-1)
        growth, drift = (richer - base) / dy, (longer - base) / dd * inside
        rest = base - growth * y - drift * delta[:, 0]
        return drift.reshape(values.shape), growth.reshape(values.shape), rest.reshape(values.shape)

    def _mixed(self, t: float) -> dict[tuple[int, int], np.ndarray]:
        def make() -> dict[tuple[int, int], np.ndarray]:
            pairs = self._coefficients(t).covariance.items()
            found = {(i, j): c * self._per_length(i) * self._per_length(j) for (i, j), c in pairs if i < j}
            return {pair: c * ~self.barrier.beyond for pair, c in found.items()} if self.barrier else found

        return self._cached("mixed", (self._version(t, self.survey.breaks.market_varies), self.barrier), make)

    def _explicit(self, t: float, values: np.ndarray) -> Any:
        """The rate of change from the mixed terms and from what no axis took of the driver."""
        terms, slopes = [], dict[int, np.ndarray]()
        for (i, j), factor in self._mixed(t).items():
            slopes[j] = slopes[j] if j in slopes else self._differences(values, j)
            terms.append(term := self._differences(slopes[j], i))
            term *= factor
            if (i, j) in self.survey.close_pairs and not self.barrier:
                terms.append(term := self._bends(self._bends(values, j), i))
                term *= np.abs(factor)
        if not self._linearised:
            averaged, at_nodes = self._running(t)
            if not self.model.driver.affine:
                y, delta = torch.from_numpy(values.reshape(-1)), torch.from_numpy(self._holdings(values))
                driver = self.model.driver.reduced(t, self.mesh.points, y, delta).numpy().reshape(values.shape)
                terms.append(driver + (averaged - at_nodes))
            elif self.model.driver.has_running_part:
                terms.append(averaged.copy())
        return functools.reduce(lambda total, term: np.add(total, term, out=total), terms) if terms else None

    def _midpoint(self, t: float, h: float, values: np.ndarray) -> np.ndarray:
        values = stage = np.ascontiguousarray(values)
        for length in (h / 2, h):
            stage = self._explicit(t, stage)
            stage *= length
            stage += values
        return stage

    def _has_explicit_terms(self, t: float) -> bool:
        driver = self.model.driver
        return bool(self._mixed(t)) or (not self._linearised and (driver.has_running_part or not driver.affine))

    def back(self, values: np.ndarray, end: float, h: float, steps: int) -> np.ndarray:
        """From the time ``end`` back by so many steps, within which nothing breaks."""

        def sweep(values: np.ndarray, t: float, length: float, order: Sequence[int]) -> np.ndarray:
            for axis in order:
                flow = self._flow(axis, t, length, values)
                values = flow(self.barrier.impose(values, axis) if self.barrier else values)
            return values

        explicit = self._has_explicit_terms(end - h / 2)
        exact = all(has_exact_flow(self.survey, axis) for axis in self.axes) and not self.survey.breaks.market_varies
        if exact and not explicit:
            h, steps = h * steps, 1
        for k in range(steps):
            t = end - (k + 0.5) * h
            if not explicit and (exact or len(self.axes) == 1):
                values = sweep(values, t, h, self.axes)
                continue
            # Exact flows commute, so the halves of two steps make one.
            values = values if exact and k else sweep(values, t, h / 2, self.axes)
            values = self._midpoint(t, h, values) if explicit else values
            values = sweep(values, t, h if exact and k + 1 < steps else h / 2, self.axes[::-1])
        return np.ascontiguousarray(values)

    def rate_of_change(self, t: float, values: np.ndarray) -> np.ndarray:
        """Backward in time, as the equation has it."""
        total = self._explicit(t, values) if self._has_explicit_terms(t) else 0 * values
        for axis in self.axes:
            nonlinear = self._linearised and not self.model.driver.affine
            lower, middle, upper, source = self._lines(axis, t, False, values if nonlinear else None)
            below, above = (np.roll(values, shift, self.mesh.dim(axis)) for shift in (1, -1))
            total = total + lower * below + middle * values + upper * above + source
        return total
