"""The derivatives of a step's log density in the market's parameters, and of its volatility."""

from collections.abc import Collection

import torch
from torch import Tensor

from cbsde_pl.problem.problem import Model
from cbsde_pl.strategy.noise import loadings
from cbsde_pl.strategy.scope import pieces


class Scores:
    """For the Greeks that are not ``absent``. A step that is not exact is taken to be normal in the logs."""

    def __init__(self, model: Model, absent: Collection[str]) -> None:
        self.model, self.absent, self.market = model, absent, model.dynamics.market
        self._factors: dict[tuple[float, float], Tensor] = {}
        factor = torch.nn.functional.normalize(loadings(model, 0.0, 0.0), dim=0)
        self._correlation = factor.T @ factor
        #: A shift of one correlation that leaves the matrix positive.
        self.room = min(0.05, float(torch.linalg.eigvalsh(self._correlation)[0]) / 2)

    def _loadings(self, t: float, h: float) -> Tensor:
        if (t, h) not in self._factors:
            self._factors[t, h] = loadings(self.model, t, h)
        return self._factors[t, h]

    def sums(self, t: float, h: float, x: Tensor, db: Tensor, gains: Tensor) -> dict[str, Tensor]:
        """Of each score times ``gains`` (n,), for the step from x (n, d) with the increments ``db`` (n, noises)."""
        found = self._exact(t, h, db, gains) if self.market.exact else self._local(t, h, x, db, gains)
        traded, foreign = self.market.is_traded, self.market.is_quanto
        return found | {"dividend": -found["cash"][traded], "rho": found["cash"][traded & ~foreign].sum()}

    def _exact(self, t: float, h: float, db: Tensor, gains: Tensor) -> dict[str, Tensor]:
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
        return {"cash": cash * h, "vega": vega, "correlation": correlation}

    def _local(self, t: float, h: float, x: Tensor, db: Tensor, gains: Tensor) -> dict[str, Tensor]:
        x = x[:, : self.model.noises]
        return {"cash": gains @ (self.market.to_delta(t + h / 2, x, db) * x)}

    def wider(self, asset: int, size: float, t: float, x: Tensor) -> Tensor:
        """A tilt that raises one asset's volatility by ``size``."""
        factor = self._loadings(t, 0.0).T
        scale = 1 + size * (torch.arange(len(factor)) == asset) / factor.norm(dim=1)
        return torch.linalg.solve(factor, scale[:, None] * factor)[None]

    def closer(self, i: int, j: int, size: float, t: float, x: Tensor) -> Tensor:
        """A tilt that raises the correlation of two assets by ``size``."""
        shifted = self._correlation.clone()
        shifted[[i, j], [j, i]] += size
        return torch.linalg.solve(*(torch.linalg.cholesky(matrix) for matrix in (self._correlation, shifted)))[None]
