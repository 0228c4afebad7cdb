"""An interval for each asset."""

from typing import Any

import torch
from torch import Tensor

from cbsde_pl.errors import InputError
from cbsde_pl.formulas.values import per_asset, plain, vector
from cbsde_pl.problem.constraints.base import Constraint


class Box(Constraint):
    """lower ≤ shares ≤ upper. Each end is a number or one per asset, and may be 0 or infinite."""

    separable = True

    def __init__(self, lower: Any, upper: Any) -> None:
        self.lower = vector(lower, "constraint.lower", infinite=True)
        self.upper = vector(upper, "constraint.upper", infinite=True)
        if (self.lower > 0).any() or (self.upper < 0).any():
            raise InputError(
                f"The constraint {self!r} does not contain 0. Holding no shares must be allowed: "
                "give constraint.lower ≤ 0 ≤ constraint.upper."
            )
        self._bounded = bool(self.lower.isfinite().all() and self.upper.isfinite().all())
        self._symmetric = torch.equal(self.upper, -self.lower)

    def support(self, y: Tensor) -> Tensor:
        lower, upper = (end.to(y).expand(y.shape[-1]) for end in (self.lower, self.upper))
        if not self._bounded:
            return torch.maximum(y * upper, y * lower).masked_fill(y == 0, 0.0).sum(-1)  # 0·∞ is 0 here
        return y.abs() @ upper if self._symmetric else y.clamp_min(0) @ upper + y.clamp_max(0) @ lower

    def project(self, p: Tensor) -> Tensor:
        return p.clamp(self.lower.to(p), self.upper.to(p))

    def check(self, dim: int) -> None:
        per_asset(self.lower, dim, "constraint.lower")
        per_asset(self.upper, dim, "constraint.upper")

    def __repr__(self) -> str:
        return f"Box({plain(self.lower)}, {plain(self.upper)})"
