"""Lognormal assets."""

import copy
from typing import Any, Self

import torch
from torch import Tensor

from cbsde_pl.errors import InputError
from cbsde_pl.formulas.scope import Parameters
from cbsde_pl.problem.curve import shown, term_structure
from cbsde_pl.problem.dynamics.base import Dynamics
from cbsde_pl.problem.dynamics.correlation import as_correlation, factored, lower_factor
from cbsde_pl.problem.dynamics.dividends import as_dividends
from cbsde_pl.problem.dynamics.quanto import Currencies, as_quanto
from cbsde_pl.problem.piecewise import Piecewise, shifted_vols
from cbsde_pl.problem.pillars import waits
from cbsde_pl.torch_state import torch_defaults


class BlackScholes(Dynamics):
    """dXᵢ = μᵢXᵢ dt + σᵢXᵢ dWᵢ, stepped exactly. W = L·B, with L the Cholesky factor of the correlation.

    ``mu``, ``sigma`` and ``dividend`` are each a number or a ``Curve``, or a list with one per asset.
    ``correlation`` is None, one number for all pairs, or a matrix. ``dividend`` is a yield or a foreign rate.
    ``cash_dividends`` are ``Dividends`` and ``quanto`` is a ``Quanto``, or each a list with one or None for each asset.
    """

    exact = lognormal = scheduled = True
    _mu: Piecewise
    _sigma: Piecewise
    _inverse: Tensor

    @torch_defaults()
    def __init__(
        self,
        mu: Any,
        sigma: Any,
        correlation: Any = None,
        dividend: Any = 0,
        cash_dividends: Any = None,
        quanto: Any = None,
    ) -> None:
        self.cash_dividends, self.quanto = as_dividends(cash_dividends), as_quanto(quanto)
        self.mu, self.sigma = term_structure(mu, "dynamics.mu"), term_structure(sigma, "dynamics.sigma")
        self.dividend = term_structure(dividend, "dynamics.dividend")
        if not waits(self.sigma) and (Piecewise(self.sigma, "dynamics.sigma").values <= 0).any():
            raise InputError(f"dynamics.sigma is {shown(self.sigma)}. A volatility must be positive, such as 0.2.")
        self.correlation = as_correlation(correlation)
        self._factor: Tensor | None = None

    def bind(self, x0: Tensor, parameters: Parameters) -> Self:
        if (x0 <= 0).any():
            raise InputError("x0 must be positive under Black-Scholes. Use Diffusion for a state of either sign.")
        bound, dim = copy.copy(self), len(x0)
        bound._mu, bound._sigma, bound.yields = (
            Piecewise(getattr(self, name), f"dynamics.{name}", dim) for name in ("mu", "sigma", "dividend")
        )
        bound.currencies = Currencies(self.quanto, bound._sigma, dim) if self.quanto else None
        bound.steady = all(schedule.steady for schedule in bound.schedules)
        bound.floor, bound.ceiling = x0 * 1e-30, torch.full_like(x0, torch.inf)
        bound.is_traded = torch.ones_like(x0, dtype=torch.bool)
        if self.correlation is not None:
            bound._factor, bound._inverse, bound.invertible = factored(self.correlation, dim)
        return bound

    @property
    def schedules(self) -> list[Piecewise]:
        foreign = [self.currencies.rate, self.currencies.fx_vol] if self.currencies else []
        return [self._mu, self._sigma, self.yields, *foreign]

    def shifted(self, shifts: Tensor, until: float | None = None) -> Self:
        market = copy.copy(self)
        market.sigma = shifted_vols(self.sigma, shifts, until, self.maturity)
        market._sigma = Piecewise(market.sigma, "dynamics.sigma", dim := len(self.floor))
        market.currencies = Currencies(self.quanto, market._sigma, dim) if self.quanto else None
        market.steady = all(schedule.steady for schedule in market.schedules)
        return market

    def drift_at(self, t: float, x: Tensor, h: float = 0.0) -> Tensor:
        return self._mu.mean(t, h).to(x) * x

    def vol_at(self, t: float, x: Tensor) -> Tensor:
        diagonal = self._sigma.mean(t).to(x) * x
        return diagonal if self._factor is None else diagonal[..., None] * self._factor.to(x)

    def step(self, t: float, x: Tensor, h: float, db: Tensor, drift: Tensor | None = None) -> Tensor:
        rate = self._mu.mean(t, h).to(x) if drift is None else drift / x
        sigma, factor = self._over(t, h)
        mean = (-h / 2 * sigma**2).to(db)
        if factor is None:
            logs = torch.addcmul(mean, sigma.to(db), db)
        else:  # with the points last, the product is three times as fast
            logs = torch.addmm(mean[:, None], (sigma[:, None] * factor).to(db), db.T).T
        return x * logs.add(rate, alpha=h).exp()

    def _over(self, t: float, h: float) -> tuple[Tensor, Tensor | None]:
        """The constant volatilities (d,) and factor (d, d) that give the covariance from t to t + h."""
        values = self._sigma.values
        if self._sigma.steady or (shares := self._sigma.shares(t, h)).max() == 1:
            return self._sigma.mean(t, h), self._factor
        sigma = (shares @ values.square()).sqrt()
        if self._factor is None:
            return sigma, None
        return sigma, lower_factor((values.T * shares) @ values * (self._factor @ self._factor.T)) / sigma[:, None]

    def diffuse(self, t: float, x: Tensor, db: Tensor) -> Tensor:
        return x * self._sigma.mean(t).to(x) * (db if self._factor is None else db @ self._factor.to(db).T)

    def to_z(self, t: float, x: Tensor, delta: Tensor) -> Tensor:
        z = self._sigma.mean(t).to(x) * x * delta
        return z if self._factor is None else z @ self._factor.to(x)

    def to_delta(self, t: float, x: Tensor, z: Tensor) -> Tensor:
        return (z if self._factor is None else z @ self._inverse.to(x)) / (self._sigma.mean(t).to(x) * x)

    def __repr__(self) -> str:
        correlation = None if self.correlation is None else self.correlation.tolist()
        dividend = f", dividend={shown(self.dividend)}" if shown(self.dividend) else ""
        dividend += "".join(f", {key}={v}" for key in ("cash_dividends", "quanto") if (v := getattr(self, key)))
        return f"BlackScholes(mu={shown(self.mu)}, sigma={shown(self.sigma)}, correlation={correlation}{dividend})"
