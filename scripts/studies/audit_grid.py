"""One Black-Scholes asset on a fine grid in log x, with exact transitions. It uses nothing of the package."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.fft import irfft, rfft, rfftfreq

Function = Callable[[np.ndarray], np.ndarray]
_REFINEMENT = 129


@dataclass(frozen=True)
class Grid:
    """``limit`` is (lower, upper) in ``unit``: shares, cash or wealth. x0 is 1. Payoffs grow at most linearly."""

    sigma: float
    lend: float
    maturity: float
    payoff: Function
    limit: tuple[float, float] = (-math.inf, math.inf)
    unit: str = "shares"
    running: Function | None = None
    spread: float = 0.0
    dividend: float = 0.0
    fee: float = 0.0
    dates: int = 20
    #: Turns the value just after each date but 0, at the states x, into the value just before: (x, value) -> value.
    event: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None
    nodes: int = 2**13

    def price(self) -> float:
        return float(self.values()[1][self.nodes // 2])

    def values(self) -> np.ndarray:
        """The nodes, of which the middle one is x0, and the values there at t = 0: (2, nodes)."""
        if not (self.spread or self.fee):
            return self._solve(1)
        return 2 * self._solve(64) - self._solve(32)  # the nonlinear part is split off, which is of first order

    def lifted(self, x: np.ndarray, value: np.ndarray) -> np.ndarray:
        w, (lower, upper) = x if self.unit == "shares" else np.log(x), self.limit
        if self.unit == "shares" and lower > -math.inf:  # a move may go all the way to 0, which is off the grid
            value = np.maximum(
                value, value[0] - (value[_REFINEMENT] - value[0]) / (x[_REFINEMENT] - x[0]) * x[0] + lower * x
            )
        value = np.log(np.maximum(value, 1e-300)) if self.unit == "wealth" else value
        if upper < math.inf:
            value = np.maximum.accumulate((value - upper * w)[::-1])[::-1] + upper * w
        if lower > -math.inf:
            value = np.maximum.accumulate(value - lower * w) + lower * w
        return np.exp(value) if self.unit == "wealth" else value

    def _solve(self, substeps: int) -> np.ndarray:
        deviation = self.sigma * math.sqrt(self.maturity)
        spacing = 2 * ((7 + deviation) * deviation + 1.2) / self.nodes
        cells = np.exp(
            (np.arange(self.nodes * _REFINEMENT) - self.nodes // 2 * _REFINEMENT - _REFINEMENT // 2)
            * spacing
            / _REFINEMENT
        )
        x, h = cells[_REFINEMENT // 2 :: _REFINEMENT], self.maturity / self.dates / substeps
        event = self.event or (lambda x, value: value)
        value = self.lifted(cells, event(cells, self.payoff(cells))).reshape(self.nodes, -1).mean(1)
        # Padded with its linear continuation, so that the transform does not wrap one end onto the other.
        pad = self.nodes // 4
        k = 2 * np.pi * rfftfreq(self.nodes + 2 * pad, spacing)
        drift = self.lend - self.dividend - self.sigma**2 / 2
        decay = self.lend + 1e-12 + (self.sigma * k) ** 2 / 2 - 1j * drift * k

        def transformed(v: np.ndarray) -> np.ndarray:
            above = v[-1] + (v[-1] - v[-2]) / (x[-1] - x[-2]) * x[-1] * np.expm1(np.arange(1, pad + 1) * spacing)
            below = v[0] + (v[1] - v[0]) / (x[1] - x[0]) * x[0] * np.expm1(np.arange(-pad, 0) * spacing)
            return rfft(np.concatenate([below, v, above]))

        coupon = 0.0
        if self.running:
            coupon = transformed(self.running(cells).reshape(self.nodes, -1).mean(1)) * -np.expm1(-decay * h) / decay
        for date in reversed(range(self.dates)):
            for _ in range(substeps):
                value = irfft(transformed(value) * np.exp(-decay * h) + coupon)[pad:-pad]
                stock = np.gradient(value, spacing)
                value += h * (self.spread * np.maximum(stock - value, 0) + self.fee * np.maximum(-stock, 0))
            if self.event and date:
                value = self.lifted(cells, event(cells, np.interp(cells, x, value))).reshape(self.nodes, -1).mean(1)
            else:
                value = self.lifted(x, value)
        return np.stack([x, value])
