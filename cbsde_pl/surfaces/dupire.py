"""Dupire's equation c_t = ½σ²m²c_mm, for undiscounted calls at strikes m, both as shares of the forward.

Numerov's differences are of fourth order in m. In time, the exponential is an integral along Talbot's contour, with
the parameters of Trefethen, Weideman and Schmelzer (2006), so a stretch of any length takes six tridiagonal solves.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

_POINTS = 12
_ANGLES = np.pi * np.arange(1, _POINTS, 2) / _POINTS
_POLES = _POINTS * (0.5017 * _ANGLES / np.tan(0.6407 * _ANGLES) - 0.6122 + 0.2645j * _ANGLES)
_TANGENTS = 0.5017 * (1 / np.tan(0.6407 * _ANGLES) - 0.6407 * _ANGLES / np.sin(0.6407 * _ANGLES) ** 2) + 0.2645j
_WEIGHTS = -2j * np.exp(_POLES) * _TANGENTS


class Strikes:
    """Lines of rising strikes ``m`` (lines, n), each with 1 in its middle. Values on them are flat: (lines · n,)."""

    def __init__(self, m: np.ndarray) -> None:
        self.m, self._shape = m.reshape(-1), m.shape
        below, above = np.diff(m)[:, :-1], np.diff(m)[:, 1:]
        lower, upper = (above * below + a**2 - b**2 for a, b in ((below, above), (above, below)))
        lower, upper = lower / (12 * below), upper / (12 * above)
        self._mass = self._bands(lower, (below + above) / 2 - lower - upper, upper)
        self._bend = self._bands(1 / below, -1 / below - 1 / above, 1 / above)
        self._is_end = self._bend[1] == 0

    @staticmethod
    def _bands(*bands: np.ndarray) -> np.ndarray:
        padded = np.zeros((3, len(bands[0]), bands[0].shape[1] + 2))
        padded[:, :, 1:-1] = bands
        return padded.reshape(3, -1)

    def payoffs(self) -> np.ndarray:
        """The calls at the start. The twelfth of a cell at the kink keeps the fourth order."""
        m, middle = self.m.reshape(self._shape), self._shape[1] // 2
        calls = np.maximum(1 - m, 0)
        calls[:, middle] = (m[:, middle + 1] - m[:, middle - 1]) / 24
        return calls.reshape(-1)

    def advance(
        self, calls: np.ndarray, vols: np.ndarray, h: float, slopes: tuple[np.ndarray, np.ndarray] | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The calls a time h later, and their derivatives (n, p) if ``slopes`` has those of the calls and of log σ."""
        slowness, poles = 2 / (h * (vols * self.m) ** 2), _POLES[:, None]
        lower, middle, upper = (self._mass * _beside(slowness))[:, None] * poles - self._bend[:, None]
        factors = lapack.zgttrf(lower.ravel()[1:], (middle + self._is_end).ravel(), upper.ravel()[:-1])[:5]

        def solved(right: np.ndarray) -> np.ndarray:
            flat = right.reshape(-1, right.shape[-2] * right.shape[-1]).T
            found: np.ndarray = lapack.zgttrs(*factors, flat, overwrite_b=True)[0].T.reshape(right.shape)
            return found

        parts = solved((self._bend * _beside(calls)).sum(0) / poles)
        later = calls + (_WEIGHTS @ parts).real
        if slopes is None:
            return later, np.zeros((len(calls), 0))
        # Mass·(2·pole·slowness·part·slope of log σ) + bend·slope / pole, as one small real product at each strike.
        scales = self._mass[:, None] * _beside(2 * poles * slowness * parts)
        scales = np.concatenate([scales, np.broadcast_to(1 / poles, (1, *parts.shape))]).transpose(2, 0, 1).copy()
        terms = np.concatenate([_beside(slopes[1].T), (self._bend[:, None] * _beside(slopes[0].T)).sum(0)[None]])
        right = (terms.T.copy() @ scales.view(float)).view(complex).transpose(1, 2, 0).copy()
        return later, slopes[0] + (_WEIGHTS @ solved(right)).real.T

    def reading(self, m: np.ndarray) -> sparse.csr_array:
        """The matrix that takes values on one line to those at ``m``, by cubics."""
        m = m.clip(self.m[0], self.m[-1])
        columns = (np.searchsorted(self.m, m) - 2).clip(0, len(self.m) - 4)[:, None] + np.arange(4)
        near, weights = self.m[columns], np.ones(columns.shape)
        for shift in (1, 2, 3):
            other = np.roll(near, shift, 1)
            weights *= (m[:, None] - other) / (near - other)
        return sparse.csr_array((weights.ravel(), columns.ravel(), 4 * np.arange(len(m) + 1)), (len(m), len(self.m)))


def _beside(values: np.ndarray) -> np.ndarray:
    """Along the last dimension, each one's lower neighbour, itself and its upper neighbour: (3, ...)."""
    stacked = np.stack([values] * 3)
    stacked[0, ..., 1:], stacked[2, ..., :-1] = values[..., :-1], values[..., 1:]
    return stacked
