"""Closed convex sets C that contain 0, in which the hedge (in shares) must stay."""

import torch
from torch import Tensor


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


def axis_limits(constraint: Constraint | None, dim: int, asset: int) -> tuple[float, float]:
    """The least and the most shares of one asset that the constraint ever allows."""
    if constraint is None:
        return -torch.inf, torch.inf
    axis = torch.eye(dim, dtype=torch.float64)[asset]
    down, up = constraint.support(torch.stack([-axis, axis])).tolist()
    return -down, up
