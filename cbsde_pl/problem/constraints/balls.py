"""Limits on a norm of the holdings."""

import torch
from torch import Tensor

from cbsde_pl.errors import InputError
from cbsde_pl.formulas.values import number
from cbsde_pl.problem.constraints.base import Constraint


class _NormBall(Constraint):
    def __init__(self, radius: float) -> None:
        self.radius = number(radius, "constraint.radius")
        if self.radius < 0:
            raise InputError(f"constraint.radius is {self.radius}, so the set does not contain 0. Give a radius ≥ 0.")

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.radius})"


class Ball(_NormBall):
    """The Euclidean norm of the holdings is at most ``radius``."""

    def support(self, y: Tensor) -> Tensor:
        return self.radius * y.norm(dim=-1)

    def project(self, p: Tensor) -> Tensor:
        norm = p.norm(dim=-1, keepdim=True).clamp_min(torch.finfo(p.dtype).tiny)
        return p * (self.radius / norm).clamp_max(1)


class L1Ball(_NormBall):
    """The gross position, the sum of the absolute holdings, is at most ``radius``."""

    def support(self, y: Tensor) -> Tensor:
        return self.radius * y.abs().amax(dim=-1)

    def project(self, p: Tensor) -> Tensor:
        size = p.abs()
        counts = torch.arange(1, p.shape[-1] + 1, dtype=p.dtype, device=p.device)
        levels = (size.sort(dim=-1, descending=True).values.cumsum(-1) - self.radius) / counts
        return p.sign() * (size - levels.amax(dim=-1, keepdim=True).clamp_min(0)).clamp_min(0)
