"""A limit on a weighted sum of the holdings."""

from typing import Any

import torch
from torch import Tensor

from cbsde_pl.errors import InputError
from cbsde_pl.formulas.values import per_asset, vector
from cbsde_pl.problem.constraints.base import Constraint
from cbsde_pl.torch_state import torch_defaults

#: A move counts as along the weights if it strays by at most this share of its length.
_ROUNDING = 1e-9


class Net(Constraint):
    """lower ≤ weights·holdings ≤ upper. The weights, such as a sector's ones or the assets' betas, default to 1."""

    @torch_defaults()
    def __init__(self, lower: float, upper: float, weights: Any = None) -> None:
        ends = [vector(end, f"constraint.{name}", infinite=True) for name, end in (("lower", lower), ("upper", upper))]
        if max(map(len, ends)) > 1:
            raise InputError("Net takes one number for each end. Use Box for a limit on each asset.")
        self.lower, self.upper = map(float, ends)
        self.weights = None if weights is None else vector(weights, "constraint.weights")
        if not self.lower <= 0 <= self.upper:
            raise InputError(f"The constraint {self!r} does not contain 0. Give lower ≤ 0 ≤ upper.")
        if self.weights is not None and not self.weights.any():
            raise InputError("constraint.weights are all 0, so Net limits nothing. Give one weight for each asset.")

    def check(self, dim: int) -> None:
        self.cheap_directions(dim)

    def cheap_directions(self, dim: int) -> Tensor:
        weights = torch.ones(1, dtype=torch.float64) if self.weights is None else self.weights
        return per_asset(weights, dim, "constraint.weights")[None]

    def along(self, length: Tensor) -> Tensor:
        """The support of ``length`` times the weights."""
        return torch.maximum(length * self.upper, length * self.lower).masked_fill(length == 0, 0.0)

    def support(self, y: Tensor) -> Tensor:
        weights = self.cheap_directions(y.shape[-1])[0].to(y)
        length = y @ weights / (weights @ weights)
        return self.along(length).masked_fill(snapped(y - length[..., None] * weights, y).any(-1), torch.inf)

    def project(self, p: Tensor) -> Tensor:
        weights = self.cheap_directions(p.shape[-1])[0].to(p)
        net = (p @ weights)[..., None]
        return p + (net.clamp(self.lower, self.upper) - net) * weights / (weights @ weights)

    def __repr__(self) -> str:
        weights = "" if self.weights is None else f", {self.weights.tolist()}"
        return f"Net({self.lower}, {self.upper}{weights})"


def snapped(rest: Tensor, y: Tensor) -> Tensor:
    """What is left of moves y (..., d), with rounding errors set to 0, where they could cost infinitely much."""
    return rest.masked_fill(rest.abs() <= _ROUNDING * y.abs().amax(-1, keepdim=True), 0.0)
