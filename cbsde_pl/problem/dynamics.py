"""The forward process dX = b(t, X) dt + σ(t, X) dB. States x are (n, d) and t is a float."""

import copy
from typing import Any, Self

import torch
from torch import Tensor

from cbsde_pl.errors import InputError
from cbsde_pl.problem.functions import Parameters, UserFunction
from cbsde_pl.problem.values import numbers, per_asset, plain, vector


class Dynamics:
    """Subclasses give ``bind``, ``drift_at`` and ``vol_at``. The rest follows from those."""

    #: Whether ``step`` has the exact law for any step size.
    exact = False
    #: The state space, each (d,), once bound.
    floor: Tensor
    ceiling: Tensor

    def bind(self, x0: Tensor, parameters: Parameters) -> Self:
        """A checked copy for the dimension of ``x0`` (d,)."""
        raise NotImplementedError

    def drift_at(self, t: float, x: Tensor) -> Tensor:
        """b(t, x): (n, d)."""
        raise NotImplementedError

    def vol_at(self, t: float, x: Tensor) -> Tensor:
        """σ(t, x): (n, d) for a diagonal, or (n, d, d)."""
        raise NotImplementedError

    def step(self, t: float, x: Tensor, h: float, db: Tensor, drift: Tensor | None = None) -> Tensor:
        """The state at t + h, given the Brownian increments ``db`` (n, d). ``drift`` (n, d) replaces b(t, x)."""
        drift = self.drift_at(t, x) if drift is None else drift
        return self.confine(x + drift * h + self.noise(t, x, h, db))

    def noise(self, t: float, x: Tensor, h: float, db: Tensor) -> Tensor:
        """The part of a step that has mean zero: (n, d)."""
        return self.diffuse(t, x, db)

    def diffuse(self, t: float, x: Tensor, db: Tensor) -> Tensor:
        """σ·db: (n, d)."""
        vol = self.vol_at(t, x)
        return vol * db if vol.ndim == 2 else (vol * db[:, None]).sum(2)

    def confine(self, x: Tensor) -> Tensor:
        """The nearest points of the state space."""
        return x.clamp(self.floor.to(x), self.ceiling.to(x))

    def to_z(self, t: float, x: Tensor, delta: Tensor) -> Tensor:
        """σᵀ·delta: (n, d)."""
        vol = self.vol_at(t, x)
        return vol * delta if vol.ndim == 2 else (delta[:, None] @ vol)[:, 0]

    def to_delta(self, t: float, x: Tensor, z: Tensor) -> Tensor:
        """σ⁻ᵀ·z, the shares held: (n, d)."""
        vol = self.vol_at(t, x)
        if vol.ndim == 2:
            singular, delta = (vol == 0).any(), z / vol
        else:
            delta, info = torch.linalg.solve_ex(vol.mT, z[..., None])
            singular, delta = info.any(), delta[..., 0]
        if singular:
            raise InputError(
                f"dynamics.vol is singular at t = {t:.6g} for some states, so shares cannot be recovered from Z. "
                "Keep it invertible with a small floor, or bound the state with lower and upper."
            )
        return delta


class BlackScholes(Dynamics):
    """dXᵢ = μᵢXᵢ dt + σᵢXᵢ dWᵢ, stepped exactly. W = L·B, with L the Cholesky factor of the correlation.

    ``mu`` and ``sigma`` are numbers or one per asset. ``correlation`` is None, one number for all pairs, or a matrix.
    """

    exact = True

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


class Diffusion(Dynamics):
    """Any diffusion, stepped by Euler. ``drift(t, x)`` is (n, d). ``vol(t, x)`` is (n, d) if diagonal, or (n, d, d).

    ``lower`` and ``upper`` bound the state space. Without ``lower``, a coordinate that starts above 0 and cannot
    cross it (no noise and no downward drift at 0) is taken as positive, and any other as unbounded.
    """

    def __init__(self, drift: Any, vol: Any, lower: Any = None, upper: Any = None) -> None:
        self.drift, self.vol = drift, vol
        self.lower = None if lower is None else vector(lower, "dynamics.lower", infinite=True)
        self.upper = None if upper is None else vector(upper, "dynamics.upper", infinite=True)

    def bind(self, x0: Tensor, parameters: Parameters) -> Self:
        bound, dim = copy.copy(self), len(x0)
        bound._drift = UserFunction(self.drift, "dynamics.drift", "tx", "vector", parameters)
        bound._vol = UserFunction(self.vol, "dynamics.vol", "tx", "vol", parameters)
        bound._check_invertible(x0)
        lower = bound._natural_floor(x0) if self.lower is None else per_asset(self.lower, dim, "dynamics.lower")
        upper = torch.full_like(x0, torch.inf) if self.upper is None else per_asset(self.upper, dim, "dynamics.upper")
        if ((x0 <= lower) | (x0 >= upper)).any():
            raise InputError("x0 must lie strictly between dynamics.lower and dynamics.upper.")
        # Just inside, because σ often vanishes on the boundary.
        bound.floor = torch.where(lower.isfinite(), lower + 1e-12 * (x0 - lower), lower)
        bound.ceiling = torch.where(upper.isfinite(), upper - 1e-12 * (upper - x0), upper)
        return bound

    _drift: UserFunction
    _vol: UserFunction

    def drift_at(self, t: float, x: Tensor) -> Tensor:
        return self._drift(t, x)

    def vol_at(self, t: float, x: Tensor) -> Tensor:
        return self._vol(t, x)

    def _check_invertible(self, x0: Tensor) -> None:
        # d + 2 rows, so that a result with its axes swapped cannot pass for (n, d).
        vol = self.vol_at(0.0, x0.repeat(len(x0) + 2, 1) if len(x0) < 4 else x0.repeat(3, 1))[0]
        matrix = vol.diag() if vol.ndim == 1 else vol
        rows = matrix.norm(dim=1, keepdim=True)
        if (rows == 0).any() or torch.linalg.svdvals(matrix / rows)[-1] < 1e-7:
            raise InputError(
                "dynamics.vol is singular at x0. Every coordinate needs noise of its own, "
                "because the hedge is σ⁻ᵀZ: give an invertible σ."
            )

    def _natural_floor(self, x0: Tensor) -> Tensor:
        floor = torch.full_like(x0, -torch.inf)
        usual = self.vol_at(0.0, x0[None])[0]
        for i in (x0 > 0).nonzero()[:, 0].tolist():
            x = x0[None].clone()
            x[0, i] *= 1e-30
            noise = self._vol(0.0, x, check=False)[0, i].norm()
            pull = self._drift(0.0, x, check=False)[0, i]
            if noise <= 1e-3 * usual[i].norm() and not pull < -1e-9 * x0[i]:
                floor[i] = 0.0
        return floor

    def __repr__(self) -> str:
        return f"Diffusion(drift={self.drift!r}, vol={self.vol!r})"
