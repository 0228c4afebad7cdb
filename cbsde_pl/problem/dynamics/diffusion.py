"""A user's own drift and volatility."""

import copy
import math
import os
from typing import Any, Self

import torch
from torch import Tensor

from cbsde_pl.errors import InputError
from cbsde_pl.formulas.parser import Formula
from cbsde_pl.formulas.scope import Parameters
from cbsde_pl.formulas.user_function import UserFunction
from cbsde_pl.formulas.values import numbers, per_asset, vector
from cbsde_pl.problem.curve import names_a_table, term_structure
from cbsde_pl.problem.dynamics.base import Dynamics
from cbsde_pl.problem.dynamics.dividends import as_dividends
from cbsde_pl.problem.dynamics.stepping import Edge, noise_of
from cbsde_pl.problem.dynamics.vol_table import VolTable
from cbsde_pl.problem.piecewise import Piecewise
from cbsde_pl.problem.units import HIGH_VOLATILITY, percent_caution
from cbsde_pl.torch_state import torch_defaults


class Diffusion(Dynamics):
    """Any diffusion. ``drift(t, x)`` is (n, d). ``vol(t, x)`` is (n, d) if diagonal, or (n, d, d).

    ``vol`` may also be the path of a CSV table of local volatilities. ``lower`` and ``upper`` bound the state space.
    Without ``lower``, a coordinate that starts above 0 and cannot cross it (no noise and no downward drift at 0) is
    taken as positive, and any other as unbounded. ``traded`` lists the indices of the assets, by default all. Any
    other coordinate is a factor, whose drift is that under the pricing measure. ``dividend`` is the assets' yield.
    ``cash_dividends`` are ``Dividends``, or a list with one or None for each asset.
    """

    _drift: UserFunction
    _vol: UserFunction

    @torch_defaults()
    def __init__(
        self,
        drift: Any,
        vol: Any,
        lower: Any = None,
        upper: Any = None,
        traded: Any = None,
        dividend: Any = 0,
        cash_dividends: Any = None,
    ) -> None:
        self.cash_dividends = as_dividends(cash_dividends)
        tabled = isinstance(vol, os.PathLike) or (isinstance(vol, str) and names_a_table(vol))
        self.drift, self.vol = drift, VolTable.from_csv(vol) if tabled else vol
        self.lower = None if lower is None else vector(lower, "dynamics.lower", infinite=True)
        self.upper = None if upper is None else vector(upper, "dynamics.upper", infinite=True)
        self.traded = None if traded is None else numbers(traded, "dynamics.traded").reshape(-1).tolist()
        self.dividend = term_structure(dividend, "dynamics.dividend")

    def bind(self, x0: Tensor, parameters: Parameters) -> Self:
        bound, dim = copy.copy(self), len(x0)
        if isinstance(self.vol, VolTable):
            self.vol.require_covers(x0)
        bound._drift = UserFunction(self.drift, "dynamics.drift", "tx", "vector", parameters)
        bound._vol = UserFunction(self.vol, "dynamics.vol", "tx", "vol", parameters)
        bound.is_traded = self._traded(dim)
        bound.yields = Piecewise(self.dividend, "dynamics.dividend", int(bound.is_traded.sum()) or None)
        bound.steady = bound.yields.steady and "t" not in bound._drift.uses | bound._vol.uses
        bound._check_noise(x0)
        lower = bound._natural_floor(x0) if self.lower is None else per_asset(self.lower, dim, "dynamics.lower")
        upper = torch.full_like(x0, torch.inf) if self.upper is None else per_asset(self.upper, dim, "dynamics.upper")
        if ((x0 <= lower) | (x0 >= upper)).any():
            raise InputError("x0 must lie strictly between dynamics.lower and dynamics.upper.")
        # Just inside, because σ often vanishes on the boundary.
        bound.floor = torch.where(lower.isfinite(), lower + 1e-12 * (x0 - lower), lower)
        bound.ceiling = torch.where(upper.isfinite(), upper - 1e-12 * (upper - x0), upper)
        bound.edges = [
            bound._edge(x0, axis, level, side)
            for side, levels in ((1, lower), (-1, upper))
            for axis, level in enumerate(levels.tolist())
            if math.isfinite(level)
        ]
        return bound

    def cautions(self, x0: Tensor) -> list[str]:
        assets = [e.axis for e in self.edges if not e.level and abs(e.power - 1) < 1e-3 and self.is_traded[e.axis]]
        x0 = x0[: len(self.floor)]
        relative = (noise_of(self.vol_at(0.0, x0[None]))[0] / x0)[assets].tolist()
        return (
            [percent_caution("dynamics.vol / x", max(relative))] if max(relative, default=0) >= HIGH_VOLATILITY else []
        )

    @property
    def formulas(self) -> list[Formula]:
        return self._drift.formulas + self._vol.formulas

    def drift_at(self, t: float, x: Tensor, h: float = 0.0) -> Tensor:
        return self._drift(t + h / 2, x)

    def vol_at(self, t: float, x: Tensor) -> Tensor:
        return self._vol(t, x)

    def _traded(self, dim: int) -> Tensor:
        listed = range(dim) if self.traded is None else self.traded
        if any(index not in range(dim) for index in listed) or len(set(listed)) < len(listed):
            raise InputError(f"dynamics.traded must list different coordinates from 0 to {dim - 1}, such as [0].")
        return torch.tensor([index in listed for index in range(dim)])

    def _check_noise(self, x0: Tensor) -> None:
        # d + 2 rows, so that a result with its axes swapped cannot pass for (n, d).
        vol = self.vol_at(0.0, x0.repeat(len(x0) + 2, 1) if len(x0) < 4 else x0.repeat(3, 1))[0]
        matrix = vol.diag() if vol.ndim == 1 else vol
        rows = matrix.norm(dim=1, keepdim=True)
        for axis in ((rows[:, 0] == 0) & self.is_traded).nonzero()[:1, 0]:
            raise InputError(
                f"dynamics.vol is singular at x0: x[{axis}] has no noise, so it cannot be a traded asset. "
                "If it is a factor, such as a running average, list the other coordinates in dynamics.traded."
            )
        self.invertible = bool(torch.linalg.svdvals(matrix / rows.clamp_min(1e-300))[-1] > 1e-7)

    def _near(self, x0: Tensor, axis: int, level: float, share: float) -> tuple[float, float]:
        """A coordinate's noise and drift at that share of its distance from a level."""
        x = x0[None].clone()
        x[0, axis] = level + share * (x0[axis] - level)
        return float(noise_of(self._vol(0.0, x, check=False))[0, axis]), float(
            self._drift(0.0, x, check=False)[0, axis]
        )

    def _natural_floor(self, x0: Tensor) -> Tensor:
        floor = torch.full_like(x0, -torch.inf)
        for i in (x0 > 0).nonzero()[:, 0].tolist():
            (noise, pull), usual = self._near(x0, i, 0.0, 1e-30), self._near(x0, i, 0.0, 1.0)[0]
            # Without noise of its own, a coordinate goes wherever the others drive it.
            if noise <= 1e-3 * usual > 0 and not pull < -1e-9 * x0[i]:
                floor[i] = 0.0
        return floor

    def _edge(self, x0: Tensor, axis: int, level: float, side: int) -> Edge:
        far, near = (self._near(x0, axis, level, share)[0] for share in (1e-4, 1e-8))
        return Edge(axis, level, side, math.log(far / near) / math.log(1e4) if near > 0 < far else 1.0)

    def __repr__(self) -> str:
        return f"Diffusion(drift={self.drift!r}, vol={self.vol!r})"
