"""A user's own drift and volatility."""

import copy
from typing import Any, Self

import torch
from torch import Tensor

from cbsde_pl.errors import InputError
from cbsde_pl.formulas.user_function import Parameters, UserFunction
from cbsde_pl.formulas.values import per_asset, vector
from cbsde_pl.problem.dynamics.base import Dynamics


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
