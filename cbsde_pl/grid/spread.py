"""How far the market spreads, from pilot paths."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from cbsde_pl.errors import InputError
from cbsde_pl.grid.axis import Chart
from cbsde_pl.problem.problem import Model
from cbsde_pl.sampling.paths import antithetic, driven, market_events, simulate
from cbsde_pl.sampling.random import Stream

_PATHS, _TIMES, _PIECES = 2048, 16, 128


def pilot_paths(model: Model, times: Sequence[float]) -> np.ndarray:
    """The market at ``times``, which start at 0: (times, paths, noises)."""
    stream, rough = Stream("grid"), dataclasses.replace(model, dynamics=model.dynamics.rough)
    step = driven(rough, antithetic(model, stream), stream, -(-_PIECES // len(times)))
    visits = simulate(model, model.x0.repeat(_PATHS, 1), times, step, market_events(model, times))
    return np.stack([visit.arrived[:, : model.noises].numpy() for visit in visits])


def _far_tail(quantiles: np.ndarray, normal: bool) -> np.ndarray:
    """The quantile of a normal score of 6, from those of 0, 1.16 and 2.33. Their gaps go on growing as they have."""
    middle, near, far = quantiles
    growth = 1.0 if normal else float(np.clip(np.abs(far - near).sum() / (np.abs(near - middle).sum() or 1), 1, 1.5))
    return far + (far - middle) * growth / (1 + growth) * (growth + growth**2 + 1.2 * growth**3)


class Spread:
    """Of one coordinate, in its ``chart``: a standard deviation, the median's range, and how far paths go."""

    def __init__(self, model: Model, axis: int, paths: np.ndarray) -> None:
        dynamics, self.chart = model.dynamics, Chart(float(model.dynamics.lognormal))
        self.floor, self.ceiling = float(dynamics.floor[axis]), float(dynamics.ceiling[axis])
        edges = [edge for edge in dynamics.edges if edge.axis == axis]
        for edge in (edge for edge in edges if edge.side > 0 and not edge.reflects):
            self.chart = Chart(0.5 if edge.reachable else 1.0, edge.level)
        self.reflects = {-edge.side for edge in edges if edge.reflects}
        # A cash dividend may take a price to 0, near which a claim is all but linear.
        falls, least = any(event.moves_market for event in model.events), 1e-3 * paths[0, 0]
        u = self.chart(np.maximum(paths, least) if falls and self.chart.power == 1 else paths)
        quantiles = np.quantile(u, [0.01, 0.1224, 0.5, 0.8776, 0.99], axis=1)
        low, middle, high = quantiles[::2]
        self.start, self.core = float(u[0, 0]), (float(middle.min()), float(middle.max()))
        self.unit = float((high - low).max()) / 4.65
        if any(dynamics.market.fits):  # a smile's fat tail would leave few nodes for where most paths are
            self.unit = float((quantiles[3] - quantiles[1]).max()) / 2.33
        if not np.isfinite(self.unit) or (self.chart.power == 1 and dynamics.lognormal and self.unit > 6):
            raise InputError(
                "The paths of X explode. Give volatilities as fractions (0.2 for 20%), and check that the drift, the "
                "volatility and the maturity are in one unit of time."
            )
        room = 0.1 * (self.core[1] - self.core[0]) or 0.1 * abs(self.start) or 1.0
        self.unit = self.unit if self.unit > 1e-9 * room else room
        # A claim that grows with the price gets its value from higher paths than the typical ones.
        tilt = min(self.unit, 4) ** 2 * (self.chart.power == 1)
        low, high = (_far_tail(side, dynamics.lognormal and not falls) for side in (quantiles[2::-1], quantiles[2:]))
        self.low = min(float(low.min()), self.core[0] - self.unit)
        self.high = max(float(high.max()), self.core[1] + self.unit) + tilt

    def state(self, u: np.ndarray) -> np.ndarray:
        return np.clip(self.chart.state(u), self.floor, self.ceiling)

    def around(self, deviations: np.ndarray) -> np.ndarray:
        """The states that many standard deviations from the middle of the core, which widens them."""
        low, high = self.core
        return self.state((low + high) / 2 + deviations * (self.unit + (high - low) / 6))

    @property
    def length(self) -> float:
        """About a standard deviation of the state itself."""
        return float(np.ptp(self.around(np.array([-0.5, 0.5]))))

    def far(self, side: int, reach: float) -> float:
        """A state ``reach`` times as far out as the paths go, or as much closer to a bound."""
        near, end = self.state(np.array([self.start, self.high if side > 0 else self.low]))
        bound = self.ceiling if side > 0 else self.floor
        if np.isfinite(bound):
            return float(bound + (end - bound) / reach**1.5)
        return float(end + side * max(10 * abs(end - near), reach * min(abs(end - near), abs(near) or np.inf)))

    def include(self, u: np.ndarray, margin: float) -> None:
        """Take points into the core, and reach so many standard deviations beyond them."""
        self.core = (min(self.core[0], float(u.min())), max(self.core[1], float(u.max())))
        self.low = min(self.low, self.core[0] - margin * self.unit)
        self.high = max(self.high, self.core[1] + margin * self.unit)


def spreads_of(model: Model) -> list[Spread]:
    falls = [t for event in model.events if event.moves_market for t in event.times]
    times = sorted({*(np.linspace(0, 1, _TIMES + 1) ** 1.5 * model.maturity).tolist(), *falls})
    paths = pilot_paths(model, times)
    return [Spread(model, axis, paths[:, :, axis]) for axis in range(model.noises)]
