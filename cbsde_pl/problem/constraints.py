"""Closed convex sets C that contain 0, in which the hedge (in shares) must stay."""

from typing import Any

import torch
from torch import Tensor

from cbsde_pl.errors import InputError
from cbsde_pl.problem.functions import UserFunction
from cbsde_pl.problem.values import number, per_asset, plain, vector


class Constraint:
    """A set C, known by its support function and its projection."""

    #: Whether C is a product of intervals, so that each axis may be scaled by itself.
    separable = False

    def support(self, y: Tensor) -> Tensor:
        """sup of p·y over p in C, which may be infinite: (n, d) -> (n,)."""
        raise NotImplementedError

    def project(self, p: Tensor) -> Tensor:
        """The nearest point of C in the Euclidean norm: (n, d) -> (n, d)."""
        raise NotImplementedError

    def check(self, dim: int) -> None:
        """Raise InputError unless this is a valid set in dimension ``dim``."""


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


class UserConstraint(Constraint):
    """Any object with ``support`` and ``project``, probed for being a convex set that contains 0."""

    def __init__(self, source: Any) -> None:
        if isinstance(source, type) or not all(callable(getattr(source, m, None)) for m in ("support", "project")):
            raise InputError(
                "constraint must be Box(...), Ball(...), L1Ball(...), None, or an object with the methods "
                f"support(y) and project(p), not {source!r:.80}."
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


def as_constraint(source: Any, dim: int) -> Constraint | None:
    """The checked form of what a user gave as a constraint."""
    if source is None:
        return None
    constraint = source if type(source) in (Box, Ball, L1Ball) else UserConstraint(source)
    constraint.check(dim)
    return constraint


def axis_limits(constraint: Constraint | None, dim: int, asset: int) -> tuple[float, float]:
    """The least and the most shares of one asset that the constraint ever allows."""
    if constraint is None:
        return -torch.inf, torch.inf
    axis = torch.eye(dim, dtype=torch.float64)[asset]
    down, up = constraint.support(torch.stack([-axis, axis])).tolist()
    return -down, up
