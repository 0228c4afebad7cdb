"""An autocallable on the worst of one or two assets, on a grid. It uses nothing of the package."""

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.interpolate import RegularGridInterpolator


@dataclass(frozen=True)
class Note:
    """By default phoenix_2d. With ``knock_in``, the capital is at risk from the first date under the barrier."""

    sigma: tuple[float, ...] = (0.25, 0.3)
    rho: float = 0.6
    rate: float = 0.03
    dividend: float = 0.02
    maturity: float = 3.0
    dates: int = 12
    barrier: float = 70.0
    coupon: float = 2.0
    limit: float = 3.0
    knock_in: bool = False

    def price(self) -> float:
        fine, coarse = (self.at(0.0, k)(np.full((1, len(self.sigma)), 100.0))[0, 0] for k in (2, 1))
        return float(4 * fine - coarse) / 3

    def at(self, t: float, fineness: int = 2) -> RegularGridInterpolator:
        """States (n, d) -> the value and its deltas (n, 1 + d), just after any events at t and before a knock-in."""
        dim, h, sigma = len(self.sigma), self.maturity / self.dates, np.array(self.sigma)
        count, depth = fineness * (8192, 600)[dim - 1], math.log(100 / self.barrier)
        # Both levels are nodes, which take the higher side of each jump, as the facelift does.
        spacing = depth / fineness / round(depth * count / fineness / (11.7 * sigma.max() * self.maturity**0.5))
        spots = 100 * np.exp((np.arange(count) - count // 2) * spacing)
        worst, axes = functools.reduce(np.minimum.outer, [spots] * dim), tuple(range(1, dim + 1))
        waves = np.meshgrid(*[fft.fftfreq(count, spacing)] * (dim - 1), fft.rfftfreq(count, spacing), indexing="ij")
        k = 2 * np.pi * np.stack(waves, axis=-1)
        covariance = np.outer(sigma, sigma) * (self.rho + (1 - self.rho) * np.eye(dim))
        decay = self.rate + (k @ covariance * k).sum(-1) / 2 - 1j * k @ (self.rate - self.dividend - sigma**2 / 2)
        above, called = worst > self.barrier - 1e-6, worst > 100 - 1e-6
        value = np.stack([np.where(above, 100, worst), *[np.minimum(worst, 100)] * self.knock_in])
        for now in (h * date for date in range(self.dates, 0, -1) if h * date > t + 1e-9):
            value[0] = np.where(above, value[0], value[-1])
            value = np.where(worst > 100 + 1e-6, 100, np.where(called, np.maximum(value, 100), value))
            value = value + self.coupon * above
            for _ in axes:
                cost = self.limit * spots
                up = np.maximum.accumulate((value - cost)[..., ::-1], axis=-1)[..., ::-1] + cost
                value = np.maximum(up, np.maximum.accumulate(value + cost, axis=-1) - cost).swapaxes(1, -1)
            value = fft.irfftn(fft.rfftn(value, axes=axes) * np.exp(-decay * min(h, now - t)), axes=axes)
            # The transform wraps the highest prices onto the lowest, which must not pass for a gain.
            low = int((spots < self.barrier / 2).sum())
            for _ in axes:
                value[..., :low] = np.minimum.accumulate(value[..., low - 1 :: -1], axis=-1)[..., ::-1]
                value = value.swapaxes(1, -1)
        slopes = [np.gradient(value[0], spots, axis=axis) for axis in range(dim)]
        return RegularGridInterpolator([spots] * dim, np.stack([value[0], *slopes], axis=-1))
