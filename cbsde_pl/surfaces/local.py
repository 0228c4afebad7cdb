"""A local volatility: constant in time over each of some periods, and a smooth function of the spot within each."""

import functools
from dataclasses import dataclass
from typing import Self, TypeVar

import numpy as np
from torch import Tensor

#: The cells of the spline across all spots, and the standard deviations from the forward within which most of them lie.
CELLS, CORE = 56, 3.0
#: The places of its coefficients.
KNOTS = np.linspace(-1 - 2 / CELLS, 1 + 2 / CELLS, CELLS + 3)
#: For each of these matrices A, |A·row|² is an integral over the places: of the squared slope, and so on.
SLOPE = np.diff(np.eye(len(KNOTS)), axis=0) * (CELLS / 2) ** 0.5
CURVATURE = np.diff(np.eye(len(KNOTS)), 2, axis=0) * (CELLS / 2) ** 1.5
SIZE = np.eye(len(KNOTS)) / len(KNOTS) ** 0.5

Array = TypeVar("Array", np.ndarray, Tensor)


def place_of(distance: Array, width: Array | float) -> Array:
    """Of a distance from the forward in logs, for a standard deviation of ``width``: between -1 and 1."""
    return distance * (distance * distance + (CORE * width) ** 2) ** -0.5


def distance_at(place: np.ndarray, width: float) -> np.ndarray:
    return CORE * width * place / np.sqrt(1 - place**2)


def _cubics(place: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The four B-splines that are not 0 at each place: their indices and their values, each (..., 4)."""
    position = (place + 1) * (CELLS / 2)
    cell = position.astype(int).clip(0, CELLS - 1)
    s = position - cell
    r = 1 - s
    values = [r * r * r, 4 - 3 * s * s * (1 + r), 4 - 3 * r * r * (1 + s), s * s * s]
    return cell[..., None] + np.arange(4), np.stack(values, -1) / 6


def basis(place: np.ndarray) -> np.ndarray:
    """(n, knots)."""
    matrix = np.zeros((len(place), len(KNOTS)))
    np.put_along_axis(matrix, *_cubics(place), axis=1)
    return matrix


@dataclass(frozen=True, eq=False)
class LocalSurface:
    """Up to ``ends[i]``, log σ is the spline with the coefficients ``rows[i]``. The last end is infinite.

    ``centres`` are the logarithms of the forwards that it was fitted at, and ``widths`` the standard deviations of the
    spot's logarithm. They stay as they are when the spot moves. A smile keeps its shape in those units over time.
    """

    ends: np.ndarray
    centres: np.ndarray
    widths: np.ndarray
    rows: np.ndarray

    @classmethod
    def flat(cls, ends: np.ndarray, vols: np.ndarray) -> Self:
        rows = np.log(vols)[:, None].repeat(len(KNOTS), 1)
        return cls(np.append(ends[:-1], np.inf), np.zeros(len(ends)), np.ones(len(ends)), rows)

    @functools.cached_property
    def is_flat(self) -> bool:
        return not np.ptp(self.rows, axis=1).any()

    @functools.cached_property
    def at_the_money(self) -> np.ndarray:
        """For each period."""
        vols: np.ndarray = np.exp(self.rows @ basis(np.zeros(1))[0])
        return vols

    def period_at(self, t: float) -> int:
        return int(np.searchsorted(self.ends, t))

    def spans(self, t: float, h: float) -> list[tuple[int, float]]:
        """The periods that the time from t to t + h meets, each with the time that is spent in it."""
        lengths = np.diff(np.append(0.0, self.ends).clip(t, t + h))
        return [(int(i), float(lengths[i])) for i in np.flatnonzero(lengths > 1e-7 * h)]

    def vols(self, period: int, logs: np.ndarray) -> np.ndarray:
        """At the spots with these logarithms."""
        columns, values = _cubics(place_of(logs - self.centres[period], self.widths[period]))
        vols: np.ndarray = np.exp(np.einsum("...i,...i", self.rows[period][columns], values))
        return vols
