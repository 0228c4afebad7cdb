"""Lending and borrowing at two rates."""

import copy
import math
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from cbsde_pl.errors import InputError
from cbsde_pl.formulas.parser import Formula
from cbsde_pl.formulas.scope import Parameters
from cbsde_pl.formulas.user_function import UserFunction, takes_one_argument
from cbsde_pl.formulas.values import number
from cbsde_pl.problem.curve import Curve, shown, term_structure
from cbsde_pl.problem.drivers.base import Driver
from cbsde_pl.problem.dynamics.base import Dynamics
from cbsde_pl.problem.dynamics.stepping import noise_of
from cbsde_pl.problem.piecewise import Piecewise
from cbsde_pl.problem.pillars import waits
from cbsde_pl.torch_state import torch_defaults

#: No traded asset earns an excess return of so many of its own standard deviations in a unit of time.
_LARGEST_SHARPE_RATIO = 5.0
#: A curve's last rate holds for so long after its end, for a payment that follows the maturity by a few days.
_SETTLEMENT = 1 / 12


class DifferentialRates(Driver):
    """Bergman's driver: cash earns ``lend`` and costs ``borrow``, which defaults to ``lend``. Each may be a ``Curve``.

    ``running`` is a payoff per unit of time: a function of (t, x) or of x alone, or a formula. ``short_fee`` is
    charged on the value of short positions: a rate or a ``Curve``, or one for each traded asset. ``spread`` is the
    issuer's funding: it is added to the rate at which the claim is discounted, and leaves the assets' drift alone.
    """

    convex = True
    _running: UserFunction | None = None
    _fee: Piecewise
    #: The indices of the traded coordinates.
    _assets: list[int]

    @torch_defaults()
    def __init__(self, lend: Any, borrow: Any = None, running: Any = None, short_fee: Any = 0, spread: Any = 0) -> None:
        self.spread = _rate(spread, "driver.spread")
        self.lend = _rate(lend, "driver.lend")
        self.borrow = self.lend if borrow is None else _rate(borrow, "driver.borrow")
        self.running, self.short_fee = running, term_structure(short_fee, "driver.short_fee")
        if not waits(
            self.lend, self.borrow, self.short_fee, self.spread
        ):  # or the problem makes it again, once they have times
            self._check()

    def _check(self) -> None:
        self._lend, self._borrow = Piecewise(self.lend, "driver.lend", 1), Piecewise(self.borrow, "driver.borrow", 1)
        self._spread = Piecewise(self.spread, "driver.spread", 1)
        ends = np.nan_to_num([*self._lend.ends, *self._borrow.ends])
        spreads = [np.subtract(*self.rates(t)[::-1]) for t in ends]
        if min(spreads) < 0:
            raise InputError(
                f"driver.borrow ({self.borrow}) is below driver.lend ({self.lend}), which is an arbitrage. "
                "Give borrow ≥ lend."
            )
        fees = Piecewise(self.short_fee, "driver.short_fee").values
        if (fees < 0).any():
            raise InputError("driver.short_fee is negative, which is an arbitrage. Give a fee ≥ 0, such as 0.02.")
        self.has_running_part, self.uses_delta = self.running is not None, bool(max(spreads) > 0 or fees.any())
        self.affine = not self.uses_delta

    def bind(self, dynamics: Dynamics, x0: Tensor, parameters: Parameters) -> Self:
        bound = super().bind(dynamics, x0, parameters)
        bound._assets = dynamics.is_traded.nonzero()[:, 0].tolist()
        bound._fee = Piecewise(self.short_fee, "driver.short_fee", len(bound._assets) or None)
        bound.schedules = (self._lend, self._borrow, bound._fee, self._spread)
        bound.steady = all(schedule.steady for schedule in bound.schedules)
        if self.running is not None:
            arguments = "x" if callable(self.running) and takes_one_argument(self.running, parameters) else "tx"
            bound._running = UserFunction(self.running, "driver.running", arguments, "scalar", parameters)
            bound.steady &= "t" not in bound._running.uses
        return bound

    def paying(self, running: Any) -> Self:
        """Once bound: with another running payoff, which has the ``arguments`` and ``formulas`` of a UserFunction."""
        driver = copy.copy(self)
        driver._running, driver.has_running_part = running, True
        driver.steady = all(schedule.steady for schedule in self.schedules) and "t" not in running.uses
        return driver

    @property
    def lending_rate(self) -> Piecewise | None:
        return self._lend

    def cautions(self, x0: Tensor, maturity: float) -> list[str]:
        dynamics, t = self.dynamics, maturity / 2
        if dynamics.has_vega:
            return []
        x = torch.cat([x0[None], x0 + 0.01 * (noise_of(dynamics.vol_at(0.0, x0[None])) * t**0.5)[0].diag()])
        x = dynamics.confine(x)
        drift, noise = dynamics.drift_at(t, x), noise_of(dynamics.vol_at(t, x))[0]
        slope = ((drift[1:] - drift[0]).diagonal() / (x[1:] - x0).diagonal()).nan_to_num()
        # A price's drift is in proportion to it. That of a variance or a rate pulls towards a level.
        reverts = (slope * maturity < -0.05) & ((drift[0] - slope * x0).abs() >= 0.05 * (slope * x0).abs())
        sharpe = (drift - self.pricing_drift(t, x))[0].abs() / noise
        return [
            f"The drift of x[{axis}] makes no sense for a traded asset, yet it is priced as one, with its drift "
            "replaced by the lending rate. If it is a factor, such as a volatility or a short rate, list the other "
            "coordinates in dynamics.traded. If it is traded, list it there too."
            for axis in self._assets
            if getattr(dynamics.market, "traded", ()) is None
            and (reverts[axis] or sharpe[axis] > _LARGEST_SHARPE_RATIO)
        ]

    @property
    def formulas(self) -> list[Formula]:
        return self._running.formulas if self._running else []

    def rates(self, t: float, h: float = 0.0) -> tuple[float, float]:
        """For lending and for borrowing, over the time from t to t + h."""
        return float(self._lend.mean(t, h)), float(self._borrow.mean(t, h))

    def funding_spread(self, t: float, h: float = 0.0) -> float:
        return float(self._spread.mean(t, h))

    def discount(self, t: float, paid: float) -> float:
        return math.exp(-(self.rates(t, paid - t)[0] + self.funding_spread(t, paid - t)) * (paid - t))

    def require_discounts(self, paid: float, key: str) -> None:
        for curve in (curve for curve in (self._lend, self._spread) if curve.ends[-1] < paid - _SETTLEMENT):
            raise InputError(
                f"The curve of {curve.name} ends at t = {curve.ends[-1]:g}, but {key} is paid at t = {paid:g}. "
                "Add a value that holds up to then."
            )

    def growth(self, t: float, h: float = 0.0) -> Tensor:
        """The assets' rates of growth under the pricing measure, over the time from t to t + h: (assets,)."""
        rate, foreign = self._lend.mean(t, h), self.dynamics.currencies
        rate = torch.where(foreign.is_foreign, foreign.growth(t, h), rate) if foreign else rate
        return rate - self.dynamics.yields.mean(t, h)

    def __call__(self, t: float, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        delta = self.dynamics.to_delta(t, x, z)
        premium = (delta * (self.dynamics.drift_at(t, x) - self.pricing_drift(t, x))).sum(1)
        return self.reduced(t, x, y, delta) - premium

    def pricing_drift(self, t: float, x: Tensor, h: float = 0.0) -> Tensor:
        growth = self.growth(t, h).to(x)
        if self.dynamics.currencies:
            growth = growth + self.dynamics.market.quanto_skew(t + h / 2, x[:, : len(self._assets)])
        if len(self._assets) == x.shape[1]:
            return growth * x
        drift = self.dynamics.drift_at(t, x, h).clone()
        drift[:, self._assets] = growth * x[:, self._assets]
        return drift

    def positions(self, x: Tensor, delta: Tensor) -> Tensor:
        """The cash in each traded asset: (n, assets)."""
        return delta * x if len(self._assets) == x.shape[1] else (delta * x)[:, self._assets]

    def short_cost(self, t: float, positions: Tensor, h: float = 0.0) -> Tensor | float:
        """The fee for a unit of time: (n,)."""
        return (self._fee.mean(t, h).to(positions) * (-positions).relu()).sum(1) if self._fee.values.any() else 0.0

    def reduced(self, t: float, x: Tensor, y: Tensor, delta: Tensor) -> Tensor:
        (lend, borrow), positions = self.rates(t), self.positions(x, delta)
        funding = (borrow - lend) * (positions.sum(1) - y).clamp_min(0) - (lend + self.funding_spread(t)) * y
        return funding + self.short_cost(t, positions) + self.running_part(t, x, y, delta)

    def running_part(self, t: float, x: Tensor, y: Tensor, delta: Tensor) -> Tensor:
        if self._running is None:
            return torch.zeros_like(y)
        return self._running(x) if self._running.arguments == "x" else self._running(t, x)

    def __repr__(self) -> str:
        fee = f", short_fee={shown(self.short_fee)}" if shown(self.short_fee) else ""
        fee += f", spread={self.spread}" if self.spread else ""
        return f"DifferentialRates(lend={self.lend}, borrow={self.borrow}, running={self.running!r}{fee})"


def _rate(value: Any, name: str) -> float | Curve:
    rate = term_structure(value, name)
    return rate if isinstance(rate, Curve) else number(value, name)
