"""Gatheral and Jacquier's SSVI surface, as a source of made-up quotes whose local volatility is known.

Run it to write the quotes of `callable_3d_smile` again.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from cbsde_pl import VolSurface

MONTHS, PERCENTS = (1, 2, 3, 6, 9, 12, 18, 24), (40, 50, 60, 70, 80, 85, 90, 95, 100, 105, 110, 120, 130, 150)


class Ssvi(NamedTuple):
    sigma: float
    rho: float
    eta: float
    #: The forward's rate of growth.
    growth: float

    def variance(self, t: np.ndarray, k: np.ndarray) -> np.ndarray:
        """The total variance, at the logarithm k of the strike over the forward."""
        theta = self.sigma**2 * t
        scaled = k * self.eta / np.sqrt(theta * (1 + theta))
        return theta / 2 * (1 + self.rho * scaled + np.sqrt((scaled + self.rho) ** 2 + 1 - self.rho**2))

    def implied(self, t: np.ndarray, share: np.ndarray) -> np.ndarray:
        """At strikes that are shares of today's spot."""
        return np.sqrt(self.variance(t, np.log(share) - self.growth * t) / t)

    def local(self, t: np.ndarray, share: np.ndarray) -> np.ndarray:
        """Dupire's formula, by differences."""
        k, dk = np.log(share) - self.growth * t, 1e-4 * np.sqrt(t)
        below, w, above = (self.variance(t, k + i * dk) for i in (-1, 0, 1))
        slope, bend = (above - below) / (2 * dk), (above - 2 * w + below) / dk**2
        growth = (self.variance(t * (1 + 1e-5), k) - self.variance(t * (1 - 1e-5), k)) / (2e-5 * t)
        return np.sqrt(growth / ((1 - k * slope / (2 * w)) ** 2 - slope**2 / 4 * (1 / w + 1 / 4) + bend / 2))

    def surface(
        self, spot: float = 100.0, months: tuple[float, ...] = MONTHS, percents: tuple[float, ...] = PERCENTS
    ) -> VolSurface:
        t, share = (part.ravel() for part in np.meshgrid(np.array(months) / 12, np.array(percents) / 100))
        return VolSurface(t, spot * share, self.implied(t, share))


NOTE = (Ssvi(0.22, -0.7, 1.0, 0.045), Ssvi(0.2, -0.6, 0.9, 0.04), Ssvi(0.16, -0.75, 1.1, 0.041))

if __name__ == "__main__":
    for name, smile in zip("abc", NOTE, strict=True):
        vols = smile.implied(np.array(MONTHS) / 12, np.array(PERCENTS)[:, None] / 100)
        rows = [[f"{percent}%", *(f"{vol:.2%}" for vol in row)] for percent, row in zip(PERCENTS, vols, strict=True)]
        text = "".join(",".join(row) + "\n" for row in [["strike", *(f"{months}M" for months in MONTHS)], *rows])
        (Path(__file__).parents[2] / "conf" / "quotes" / f"made_up_{name}.csv").write_text(text)
