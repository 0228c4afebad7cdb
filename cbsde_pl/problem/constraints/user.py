"""A user's own set."""

from typing import Any

import torch
from torch import Tensor

from cbsde_pl.errors import InputError
from cbsde_pl.formulas.user_function import UserFunction
from cbsde_pl.problem.constraints.base import Constraint


class UserConstraint(Constraint):
    """Any object with ``support`` and ``project``, probed for being a convex set that contains 0."""

    def __init__(self, source: Any) -> None:
        if isinstance(source, type) or not all(callable(getattr(source, m, None)) for m in ("support", "project")):
            raise InputError(
                "constraint must be Box, Ball, L1Ball, Net, a list of them, Cash or Leverage around those, None, "
                f"or an object with the methods support(y) and project(p), not {source!r:.80}."
            )
        self._support = UserFunction(source.support, "constraint.support", "x", "scalar", {}, infinite=True)
        self._project = UserFunction(source.project, "constraint.project", "x", "vector", {})

    def support(self, y: Tensor) -> Tensor:
        return self._support(y.reshape(-1, y.shape[-1])).reshape(y.shape[:-1])

    def project(self, p: Tensor) -> Tensor:
        return self._project(p.reshape(-1, p.shape[-1])).reshape(p.shape)

    def check(self, dim: int) -> None:
        zero = torch.zeros(dim + 2, dim, dtype=torch.float64)
        if self.project(zero).abs().max() > 1e-9 or self.support(zero).abs().max() > 1e-9:
            raise InputError("The constraint does not contain 0: project(0) and support(0) must both be 0.")
        p = torch.randn(65, dim, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
        p = p * torch.logspace(-6, 9, 65, dtype=torch.float64)[:, None]
        inside = self.project(p)
        # p − project(p) is normal to C at project(p), so the support function is attained there.
        normal = p - inside
        attained, claimed = (inside * normal).sum(1), self.support(normal)
        slack = 1e-3 * inside.norm(dim=1) * p.norm(dim=1) + 1e-6 * p.square().sum(1)
        if ((claimed - attained).abs() > slack)[claimed.isfinite()].any() or (self.support(p) < -1e-9).any():
            raise InputError(
                "constraint.support and constraint.project describe different sets. support(y) must be the "
                "largest p·y over the set, and project(p) the nearest point of it in the Euclidean norm."
            )
