"""Lognormal assets."""

import copy
from typing import Any, Self

import torch
from torch import Tensor

from cbsde_pl.errors import InputError
from cbsde_pl.formulas.user_function import Parameters
from cbsde_pl.formulas.values import numbers, per_asset, plain, vector
from cbsde_pl.problem.dynamics.base import Dynamics
from cbsde_pl.torch_state import torch_defaults


class BlackScholes(Dynamics):
    """dXᵢ = μᵢXᵢ dt + σᵢXᵢ dWᵢ, stepped exactly. W = L·B, with L the Cholesky factor of the correlation.

    ``mu`` and ``sigma`` are numbers or one per asset. ``correlation`` is None, one number for all pairs, or a matrix.
    """

    exact = True

    @torch_defaults()
    def __init__(self, mu: Any, sigma: Any, correlation: Any = None) -> None:
        self.mu = vector(mu, "dynamics.mu")
        self.sigma = vector(sigma, "dynamics.sigma")
        if (self.sigma <= 0).any():
            raise InputError(f"dynamics.sigma is {plain(self.sigma)}. A volatility must be positive, such as 0.2.")
        self.correlation = None if correlation is None else numbers(correlation, "dynamics.correlation")
        self._factor: Tensor | None = None
        if self.correlation is not None:
            _cholesky(self.correlation, len(self.correlation) if self.correlation.ndim else 1)

    def bind(self, x0: Tensor, parameters: Parameters) -> Self:
        if (x0 <= 0).any():
            raise InputError("x0 must be positive under Black-Scholes. Use Diffusion for a state of either sign.")
        bound, dim = copy.copy(self), len(x0)
        bound.mu, bound.sigma = per_asset(self.mu, dim, "dynamics.mu"), per_asset(self.sigma, dim, "dynamics.sigma")
        bound.floor, bound.ceiling = x0 * 1e-30, torch.full_like(x0, torch.inf)
        if self.correlation is not None:
            bound._factor = _cholesky(self.correlation, dim)
            bound._inverse = torch.linalg.inv(bound._factor)
        return bound

    _inverse: Tensor

    def drift_at(self, t: float, x: Tensor) -> Tensor:
        return self.mu.to(x) * x

    def vol_at(self, t: float, x: Tensor) -> Tensor:
        diagonal = self.sigma.to(x) * x
        return diagonal if self._factor is None else diagonal[..., None] * self._factor.to(x)

    def step(self, t: float, x: Tensor, h: float, db: Tensor, drift: Tensor | None = None) -> Tensor:
        rate = self.mu.to(x) if drift is None else drift / x
        return x * (self._exponent(h, db) + rate * h).exp()

    def noise(self, t: float, x: Tensor, h: float, db: Tensor) -> Tensor:
        return x * self._exponent(h, db).expm1()

    def diffuse(self, t: float, x: Tensor, db: Tensor) -> Tensor:
        return x * self._exponent(0.0, db)

    def _exponent(self, h: float, db: Tensor) -> Tensor:
        dw = db if self._factor is None else db @ self._factor.to(db).T
        return torch.addcmul((-h / 2 * self.sigma**2).to(db), self.sigma.to(db), dw)

    def to_z(self, t: float, x: Tensor, delta: Tensor) -> Tensor:
        z = self.sigma.to(x) * x * delta
        return z if self._factor is None else z @ self._factor.to(x)

    def to_delta(self, t: float, x: Tensor, z: Tensor) -> Tensor:
        return (z if self._factor is None else z @ self._inverse.to(x)) / (self.sigma.to(x) * x)

    def __repr__(self) -> str:
        correlation = None if self.correlation is None else self.correlation.tolist()
        return f"BlackScholes(mu={plain(self.mu)}, sigma={plain(self.sigma)}, correlation={correlation})"


def _cholesky(correlation: Tensor, dim: int) -> Tensor:
    if correlation.abs().gt(1 + 1e-9).any():
        raise InputError("dynamics.correlation has an entry outside [-1, 1]. Give correlations, not covariances.")
    if correlation.ndim == 0:
        correlation = correlation.expand(dim, dim).clone().fill_diagonal_(1.0)
    if correlation.shape != (dim, dim):
        raise InputError(
            f"dynamics.correlation has shape {tuple(correlation.shape)}, but the dimension is {dim}. "
            f"Give one number or a {dim} × {dim} matrix."
        )
    if (correlation - correlation.T).abs().max() > 1e-6 or (correlation.diagonal() - 1).abs().max() > 1e-6:
        raise InputError("dynamics.correlation must be symmetric with ones on its diagonal.")
    smallest = torch.linalg.eigvalsh(correlation)[0].item()
    if smallest < 1e-10:
        raise InputError(
            f"dynamics.correlation is not positive definite: its smallest eigenvalue is {smallest:.3g}. "
            "Shrink the correlations towards 0, or drop an asset that the others determine."
        )
    return torch.linalg.cholesky(correlation)
