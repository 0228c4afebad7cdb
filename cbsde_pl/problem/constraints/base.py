"""Closed convex sets C that contain 0, in which the hedge must stay."""

import torch
from torch import Tensor


class Constraint:
    """A set C, known by its support function and its projection.

    It bounds shares, unless a subclass says otherwise. The facelift is then sup over v of φ(x + v) − δ_C(v). Under a
    limit in cash or in wealth the same holds with the moves v taken in log x, which ``chart`` leads to.
    """

    #: Whether C is a product of intervals, so that each axis may be scaled by itself.
    separable = False
    #: Whether the chart is in logs, and whether a move costs a share of the value and not an amount.
    logarithmic = proportional = False
    #: Whether ``project`` iterates, and so is too slow to call often.
    iterative = False

    def support(self, y: Tensor) -> Tensor:
        """sup of p·y over p in C, which may be infinite: (n, d) -> (n,)."""
        raise NotImplementedError

    def project(self, p: Tensor) -> Tensor:
        """The nearest point of C in the Euclidean norm: (n, d) -> (n, d)."""
        raise NotImplementedError

    def check(self, dim: int) -> None:
        """Raise InputError unless this is a valid set in dimension ``dim``."""

    def quick_support(self, y: Tensor) -> Tensor:
        """What a search chooses its moves by. It is ``support``, or a little under it where that is slow."""
        return self.support(y)

    def cheap_directions(self, dim: int) -> Tensor:
        """Directions (m, d) other than the axes along which moves are especially cheap."""
        return torch.zeros(0, dim, dtype=torch.float64)

    def movable(self, dim: int) -> Tensor:
        """The coordinates that the limit concerns: (d,) bool."""
        return torch.ones(dim, dtype=torch.bool)

    def chart(self, x: Tensor) -> Tensor:
        """States (..., d) in the coordinates in which moves are added."""
        return x

    def state(self, w: Tensor) -> Tensor:
        """The inverse of ``chart``."""
        return w

    def stretch(self, x: Tensor) -> Tensor | float:
        """dx/dw at states (..., d)."""
        return 1.0

    def per_share(self, x: Tensor, y: Tensor) -> Tensor | float:
        """What one share counts for in C, at states (..., d) where the value is y (...)."""
        return 1.0

    def hedge(self, x: Tensor, y: Tensor, gradient: Tensor) -> Tensor:
        """The allowed holdings (..., d) nearest to a gradient."""
        return self.project(gradient)

    def charge(self, height: Tensor, support: Tensor) -> Tensor:
        """What is paid for a move with that support, which ends where φ is ``height``."""
        return -height.clamp_min(0) * (-support).expm1() if self.proportional else support


def allowed(constraint: Constraint | None, x: Tensor, y: Tensor, gradient: Tensor) -> Tensor:
    """``Constraint.hedge``, for a constraint that may be None."""
    return gradient if constraint is None else constraint.hedge(x, y, gradient)


def axis_limits(constraint: Constraint | None, dim: int, asset: int) -> tuple[float, float]:
    """The least and the most of one asset that the constraint ever allows, in the constraint's own units."""
    if constraint is None or not constraint.movable(dim)[asset]:
        return -torch.inf, torch.inf
    axis = torch.eye(dim, dtype=torch.float64)[asset]
    down, up = constraint.support(torch.stack([-axis, axis])).tolist()
    return -down, up
