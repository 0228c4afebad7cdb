"""The calls under a local volatility, carried from one expiry to the next, and the search for each stretch's spline."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cbsde_pl.surfaces import black
from cbsde_pl.surfaces.carry import Carry
from cbsde_pl.surfaces.dupire import Strikes
from cbsde_pl.surfaces.local import KNOTS, LocalSurface, basis, place_of

#: The spacing of the strikes, as a share of their distance from the forward.
_SPACING = 0.06


class Targets(NamedTuple):
    """Options of one expiry: the logarithms of their strikes over the forward, their volatilities, and the errors."""

    k: np.ndarray
    vols: np.ndarray
    errors: np.ndarray


class Bootstrap:
    """Starts at t = 0. ``surface`` gives the periods, of which each ex-date ends one, and not their splines."""

    def __init__(self, surface: LocalSurface, carry: Carry, last: float) -> None:
        self.surface, self.carry, self.t = surface, carry, 0.0
        near, far = surface.widths[0], min(30 * surface.widths[surface.period_at(last)], 4 + 4 * last**0.5, 12.0)
        count = int(np.arcsinh(far / near) / _SPACING) + 1
        self._k = near * np.sinh(_SPACING * np.arange(-count, count + 1))
        self.strikes = Strikes(np.exp(self._k)[None])
        self.calls = self.strikes.payoffs()

    def aim(self, expiry: float) -> None:
        """Make the stretch up to ``expiry`` the one that the methods below concern."""
        surface, carry, self.expiry, start = self.surface, self.carry, expiry, self.t
        self.periods = np.flatnonzero((surface.ends > start) & (surface.ends <= expiry))
        self._pieces = []
        for period in self.periods:
            end = surface.ends[period]
            distances = self._k + np.log(carry.forward((start + end) / 2)) - surface.centres[period]
            after, fall = float(carry.forward(end)), None
            before = float(carry.forward(start) * np.exp(carry.growth(end) - carry.growth(start)))
            if before > after * (1 + 1e-9):
                fall = self.strikes.reading(1 + (self.strikes.m - 1) * after / before) * (before / after)
            self._pieces.append((end - start, basis(place_of(distances, surface.widths[period])), fall))
            start = end

    def _later(self, row: np.ndarray, with_slopes: bool = False) -> tuple[np.ndarray, np.ndarray]:
        calls, slopes = self.calls, np.zeros((len(self.calls), len(KNOTS)))
        for h, splines, fall in self._pieces:
            given = (slopes, splines) if with_slopes else None
            calls, slopes = self.strikes.advance(calls, np.exp(splines @ row), h, given)
            if fall is not None:
                calls, slopes = fall @ calls, fall @ slopes
        return calls, slopes

    def accept(self, row: np.ndarray) -> None:
        """Go on to the expiry under that spline."""
        self.calls, self.t = self._later(row)[0], self.expiry

    def implied_vols(self, k: np.ndarray, row: np.ndarray | None = None) -> np.ndarray:
        """Now, or at the expiry under ``row``. An option that is worth all but nothing has none."""
        calls, t = (self.calls, self.t) if row is None else (self._later(row)[0], self.expiry)
        values = self.strikes.reading(np.exp(k)) @ calls - np.maximum(1 - np.exp(k), 0)
        return black.implied_deviation(k, np.where(values > 1e-9 * t**0.5, values, 0.0)) / t**0.5

    def misses(self, targets: Targets) -> tuple[Callable[[np.ndarray], np.ndarray], Callable[[np.ndarray], np.ndarray]]:
        """Functions of the spline: about each volatility's miss over its error, and the derivatives of that."""
        k, root = targets.k, self.expiry**0.5
        reading, intrinsic = self.strikes.reading(np.exp(k)), np.maximum(1 - np.exp(k), 0)
        quoted = black.time_value(k, targets.vols * root)
        error = black.vega(k, targets.vols * root) * root * targets.errors
        # Far from the money a price is exponential in the volatility, so its logarithm is compared.
        knee = error + 0.05 * quoted
        factor = np.hypot(quoted, knee) / error

        @functools.lru_cache(1)
        def scaled(row: bytes) -> np.ndarray:
            values: np.ndarray = (reading @ self._later(np.frombuffer(row))[0] - intrinsic) / knee
            return values

        return (
            lambda row: factor * (np.arcsinh(scaled(row.tobytes())) - np.arcsinh(quoted / knee)),
            lambda row: (
                (factor / knee / np.hypot(1, scaled(row.tobytes())))[:, None] * (reading @ self._later(row, True)[1])
            ),
        )

    def search(
        self,
        targets: Targets,
        start: np.ndarray,
        penalty: tuple[np.ndarray, np.ndarray],
        bounds: tuple[float, float],
        weight: float = 1.0,
        robust: bool = True,
    ) -> np.ndarray:
        """The spline that minimises ``weight`` times the squared misses, plus |A·row − b|² for ``penalty`` (A, b).

        If ``robust``, a miss of several errors counts in proportion, and not by its square.
        """
        from scipy.optimize import least_squares  # a fifth of a second

        (misses, slopes), count = self.misses(targets), len(targets.k)
        orthogonal, matrix = np.linalg.qr(penalty[0])
        wanted = orthogonal.T @ penalty[1]

        def loss(squares: np.ndarray) -> np.ndarray:
            root = np.sqrt(1 + squares[:count] / 4 * robust)
            values = np.stack([squares, np.ones_like(squares), np.zeros_like(squares)])
            values[:2, :count] = weight * 2 * squares[:count] / (1 + root), weight / root
            return values

        # The solver's first steps are as long as its start is far from 0, so it is given the change.
        start = start.clip(bounds[0] + 1e-3, bounds[1] - 1e-3)
        found = least_squares(
            lambda change: np.concatenate([misses(start + change), matrix @ (start + change) - wanted]),
            np.zeros_like(start),
            lambda change: np.vstack([slopes(start + change), matrix]),
            (bounds[0] - start, bounds[1] - start),
            loss=loss,
            ftol=3e-3,
            xtol=None,
            gtol=1e-9,
            max_nfev=30,
        )
        row: np.ndarray = start + found.x
        return row
