"""A quote from the grid."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from cbsde_pl.api.quote import Priced
from cbsde_pl.errors import UnsuitableError
from cbsde_pl.grid.pricing import Grids
from cbsde_pl.grid.values import values_at
from cbsde_pl.problem.problem import Problem, model_of
from cbsde_pl.report.progress import LateProgress
from cbsde_pl.settings import Settings
from cbsde_pl.value_function import ValueFunction

#: A delta whose error is above this share of its length warns.
_DELTA_ERROR = 0.02


class GridPricing:
    """Raises UnsuitableError for a problem that the grid does not take."""

    def __init__(self, problem: Problem, settings: Settings, progress: bool) -> None:
        self.problem, self.settings, self._progress = problem, settings, progress
        self.grids = Grids(model_of(problem), settings)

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
        # In money for a standard deviation of each coordinate, so that a delta that is all but 0 does not warn.
        moves = np.array([spread.length for spread in grids.survey.spreads])
        if hedge.error @ moves > _DELTA_ERROR * max(np.abs(hedge.value) @ moves, 0.1 * grids.scale(price)):
            notes.append(
                f"Delta is uncertain by {', '.join(f'{part:.2g}' for part in hedge.error)}. The value may jump or "
                "bend sharply at x0."
            )
        parts = {name: float(part) for name, part in found.parts.items()}
        return Priced(price, error, parts, hedge.value.tolist(), notes, self)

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
            free = free_price.free_on_the_grid(self.problem, self.settings)
            return free_price.comparison(float(found.value), float(found.error), free, *parts, levels)
