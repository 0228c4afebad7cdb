"""The derivatives of a step's log density in the market's parameters, and of its volatility."""

import functools
import math

import torch
from torch import Tensor

from cbsde_pl.problem.dynamics.stepping import noise_of
from cbsde_pl.problem.problem import Model
from cbsde_pl.risk.names import vega_expiries
from cbsde_pl.strategy.noise import loadings
from cbsde_pl.strategy.scope import pieces

#: Of the implied volatilities, and of a step's normal number.
_SHIFT, _ASIDE = 1e-3, 0.08


class Scores:
    """Vega has a row for each bucket of expiries, which holds the buckets before it too. So the last is all of it."""

    def __init__(self, model: Model) -> None:
        self.model, self.market = model, model.dynamics.market
        self._loadings = functools.cache(functools.partial(loadings, model))
        self._factor = torch.nn.functional.normalize(self._loadings(0.0, 0.0), dim=0).T
        self._correlation = self._factor @ self._factor.T
        #: A shift of one correlation that leaves the matrix positive.
        self.room = min(0.05, float(torch.linalg.eigvalsh(self._correlation)[0]) / 2)
        shifts, ends = torch.full((model.noises,), _SHIFT, dtype=torch.float64), [*vega_expiries(model)[:-1], None]
        self.shifted = [model.shifted(shifts, until) for until in ends] if model.dynamics.has_vega else []

    def sums(self, t: float, h: float, x: Tensor, db: Tensor, gains: Tensor) -> dict[str, Tensor]:
        """Of each score times ``gains`` (n,), for the step from x (n, d) with the increments ``db`` (n, noises)."""
        if self.market.exact:
            found = self._lognormal(t, h, db, gains)
        elif self.shifted:
            found = self._with_smiles(t, h, x, db, gains)
        else:  # whose step is taken to be normal
            x = x[:, : self.model.noises]
            found = {"cash": gains @ (self.market.to_delta(t + h / 2, x, db) * x)}
        traded, foreign = self.market.is_traded, self.market.is_quanto
        return found | {"dividend": -found["cash"][traded], "rho": found["cash"][traded & ~foreign].sum()}

    def _lognormal(self, t: float, h: float, db: Tensor, gains: Tensor) -> dict[str, Tensor]:
        """By the pricing equation, from the cash in each asset and the cash gammas."""
        inverse = torch.linalg.inv(self._loadings(t, h))
        w = db @ inverse.T / h
        cash = gains @ w
        gammas = (w.T * gains) @ w - gains.sum() * inverse @ inverse.T / h - cash.diag()
        vega, correlation = torch.zeros_like(cash), torch.zeros_like(gammas)
        for middle, span in pieces(self.model, t, t + h):
            covariance = self._loadings(middle, 0.0).T @ self._loadings(middle, 0.0)
            sigma = covariance.diagonal().sqrt()
            vega += span * ((covariance * gammas).sum(1) / sigma + self.market.quanto_slopes(middle) * cash)
            correlation += span * (sigma[:, None] * sigma * gammas).fill_diagonal_(0.0)
        return {"cash": cash * h, "vega": vega[None], "correlation": correlation}

    def _with_smiles(self, t: float, h: float, x: Tensor, db: Tensor, gains: Tensor) -> dict[str, Tensor]:
        """Each asset's end is a function of its own normal number, and a parameter moves it as a shift of that would.

        The score is that shift integrated by parts, from its values to either side of the number.
        """
        dim, inverse = self.model.noises, torch.linalg.inv(self._factor)
        dual, aside = db @ inverse / math.sqrt(h), _ASIDE * math.sqrt(h) * inverse.sum(1)

        def logs(model: Model, places: tuple[int, ...] = (-1, 1), start: Tensor = x) -> Tensor:
            drift, market = model.driver.pricing_drift(t, start, h)[:, :dim], model.dynamics.market
            return torch.stack([market.step(t, start[:, :dim], h, db + k * aside, drift).log() for k in places])

        base, slopes = logs(self.model), logs(self.model, (-2, 0, 2)).diff(dim=0) / (2 * _ASIDE)
        weights = gains[:, None] * torch.stack([dual + 1 / _ASIDE, dual - 1 / _ASIDE]) / 2 / slopes
        weights = weights.masked_fill((slopes < 1e-6).any(0), 0.0)  # beyond the step's table
        vega = torch.stack([((logs(model) - base) * weights).sum((0, 1)) / _SHIFT for model in self.shifted])
        # Growth in the step's first half acts as a higher start does.
        growth = h * (1 + (logs(self.model, start=x * math.exp(_SHIFT)) - base) / _SHIFT) / 2
        correlation = ((dual.T * gains) @ dual - gains.sum() * inverse.T @ inverse).fill_diagonal_(0.0)
        return {"cash": (growth * weights).sum((0, 1)), "vega": vega, "correlation": correlation}

    def wider(self, bucket: int, asset: int, size: float, t: float, x: Tensor) -> Tensor:
        """A tilt that raises one asset's implied volatilities by ``size``, up to a bucket's last expiry."""
        x = x[: 1 if self.market.lognormal else None, : self.model.noises]
        markets = (self.shifted[bucket].dynamics.market, self.market)
        raised, usual = (noise_of(market.vol_at(t, x))[:, asset] for market in markets)
        more = (size * (raised / usual - 1) / _SHIFT).expm1()[:, None, None]
        line = torch.linalg.inv(self._factor)[:, asset, None] * self._factor[asset]
        return torch.eye(len(line)).to(x) + more * line.to(x)

    def closer(self, i: int, j: int, size: float, t: float, x: Tensor) -> Tensor:
        """A tilt that raises the correlation of two assets by ``size``."""
        shifted = self._correlation.clone()
        shifted[[i, j], [j, i]] += size
        return torch.linalg.solve(self._factor, torch.linalg.cholesky(shifted))[None]
