"""A quote from the grid."""

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from cbsde_pl.api.ladder import Cell
from cbsde_pl.api.quote import Priced
from cbsde_pl.errors import UnsuitableError
from cbsde_pl.grid.pricing import Grids
from cbsde_pl.grid.spots import at_spot
from cbsde_pl.grid.values import values_at
from cbsde_pl.problem.problem import Problem, model_of
from cbsde_pl.report.progress import LateProgress
from cbsde_pl.risk import marginal_costs
from cbsde_pl.settings import Settings
from cbsde_pl.value_function import ValueFunction

#: A delta whose error is above this share of its length warns.
_DELTA_ERROR = 0.02
#: Another spot's price is read off the grids if its error is within so many times today's, or this share of it.
_OFF_CENTRE, _LADDER_ERROR = 5, 1e-3


class GridPricing:
    """Raises UnsuitableError for a problem that the grid does not take."""

    def __init__(self, problem: Problem, settings: Settings, progress: bool) -> None:
        self.problem, self.settings, self._progress = problem, settings, progress
        self.grids = Grids(model_of(problem), settings)
        self._free: GridPricing | None = None

    @contextlib.contextmanager
    def _shown(self, label: str) -> Iterator[None]:
        with LateProgress(label, self._progress) as display:
            self.grids.progress = display.update
            yield

    def priced(self, or_else: bool) -> Priced:
        """A price too poor to be of use warns, ``or_else`` is left to the networks."""
        grids, settings = self.grids, self.settings
        with self._shown("price"):
            found = grids.refined_price()
        price, error, hedge = float(found.value), float(found.error), grids.hedge()
        if or_else and error > settings.check.tolerance * max(grids.scale(price), 1e-3 * grids.survey.size):
            raise UnsuitableError(f"it came no closer than {price:.6g} ± {error:.2g}")
        notes, tolerance = grids.survey.model.cautions(), settings.tolerance or settings.check.tolerance
        if error > tolerance * grids.scale(price):
            notes.append(
                f"The price {price:.6g} ± {error:.2g} is less accurate than the tolerance of {100 * tolerance:.3g}%. "
                + (
                    "The grid stopped at its cap on the work, or at grid.memory. Try method=network."
                    if settings.tolerance
                    else "Give a tolerance, which allows the grid more work, or try method=network."
                )
            )
        if not self._is_sharp(hedge.value, hedge.error, price):
            notes.append(
                f"Delta is uncertain by {', '.join(f'{part:.2g}' for part in hedge.error)}. The value may jump or "
                "bend sharply at x0."
            )
        parts = {name: float(part) for name, part in found.parts.items()}
        return Priced(price, error, parts, hedge.value.tolist(), notes, self, self._margins)

    def _is_sharp(self, delta: np.ndarray, error: np.ndarray, price: float) -> bool:
        """In money for a standard deviation of each coordinate, so that a delta that is all but 0 passes."""
        moves = np.array([spread.length for spread in self.grids.survey.spreads])
        return bool(error @ moves <= _DELTA_ERROR * max(np.abs(delta) @ moves, 0.1 * self.grids.scale(price)))

    def at_spot(self, x: Sequence[float]) -> Cell | None:
        """None where the grids are too coarse, or do not reach."""
        found, today = at_spot(self.grids, np.array(x)), self.grids.of("price")
        price, error = float(found.value[0]), float(found.error[0])
        allowed = max(
            _OFF_CENTRE * float(today.error), _LADDER_ERROR * self.grids.scale(max(abs(price), abs(float(today.value))))
        )
        if not (error <= allowed and self._is_sharp(found.value[1:], found.error[1:], float(today.value))):
            return None
        return Cell(price, error, self.grids.survey.model.within_limit(x, price, found.value[1:].tolist()))

    def spot_shifts(self) -> list[float]:
        """Shares of the spots that span where they may well go."""
        width = min(
            0.6, 2 * max(spread.unit if spread.chart.power == 1 else 0.1 for spread in self.grids.survey.spreads)
        )
        return np.expm1(np.linspace(-width, 0.7 * width, 86)).tolist()

    def free(self) -> "GridPricing":
        """The same claim without its limit, priced."""
        if self._free is None:
            self._free = GridPricing(dataclasses.replace(self.problem, constraint=None), self.settings, self._progress)
            with self._free._shown("free price"):
                self._free.grids.refined_price()
        return self._free

    def _margins(self, seed: int) -> list[tuple[float, float]]:
        with self._shown("marginal costs"):
            return marginal_costs.on_the_grid(self.grids)

    def greeks(self, paths: int | None = None, *, seed: int = 0) -> dict[str, Any]:
        from cbsde_pl.risk.grid_greeks import grid_greeks

        with self._shown("Greeks"):
            return grid_greeks(self.grids)

    def values_after(self, times: Sequence[float]) -> Sequence[ValueFunction]:
        return values_at(self.grids, times)

    def compare(self, *levels: str | float, seed: int = 0) -> dict[str, Any]:
        from cbsde_pl.risk import free_price, grid_reserve  # SciPy's root finders are slow to import

        with self._shown("reserve"):
            found, parts = self.grids.of("price"), (grid_reserve.by_date(self.grids), grid_reserve.by_asset(self.grids))
            free = free_price.free_on_the_grid(self.problem, self.settings, self.free().grids)
            return free_price.comparison(float(found.value), float(found.error), free, *parts, levels)
