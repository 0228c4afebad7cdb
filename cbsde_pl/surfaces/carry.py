"""An asset's forward price."""

from typing import NamedTuple

import numpy as np


class Carry(NamedTuple):
    """From ``spot`` it grows at ``rates[i]`` up to ``ends[i]``, and falls by ``amounts`` at ``ex_dates``.

    The last rate holds for ever.
    """

    spot: float
    ends: np.ndarray
    rates: np.ndarray
    ex_dates: np.ndarray
    amounts: np.ndarray

    def growth(self, t: np.ndarray | float) -> np.ndarray:
        """The integral of the rate from 0 to t."""
        edges = np.concatenate([[0.0], self.ends[:-1], [np.inf]])
        total: np.ndarray = np.diff(np.minimum(edges, np.asarray(t)[..., None])) @ self.rates
        return total

    def forward(self, t: np.ndarray | float) -> np.ndarray:
        """After any dividend at t. Dividends that would use up the spot leave a hundredth of it."""
        paid = (self.ex_dates <= np.asarray(t)[..., None] + 1e-12) @ (self.amounts / np.exp(self.growth(self.ex_dates)))
        forward: np.ndarray = np.maximum(self.spot - paid, 0.01 * self.spot) * np.exp(self.growth(t))
        return forward

    def through(self, times: np.ndarray, forwards: np.ndarray) -> "Carry":
        """With a yield, constant between the ``times``, that gives those forwards. Its mean holds after the last."""
        ends = np.union1d(self.ends[:-1], [*times, np.inf])
        rates, carry = self.rates[np.searchsorted(self.ends[:-1], ends)], self
        lost = np.zeros(len(times))
        for _ in range(12 if len(self.ex_dates) else 1):
            lost += np.log(carry.forward(times) / forwards)
            yields = np.append(np.diff(lost, prepend=0) / np.diff(times, prepend=0), lost[-1] / times[-1])
            carry = carry._replace(ends=ends, rates=rates - yields[np.searchsorted(times, ends)])
        return carry
