"""A user's own driver."""

from typing import Any, Self

import torch
from torch import Tensor

from cbsde_pl.formulas.user_function import Parameters, UserFunction
from cbsde_pl.problem.drivers.base import Driver
from cbsde_pl.problem.dynamics.base import Dynamics


class FunctionDriver(Driver):
    """A callable or a formula of (t, x, y, z)."""

    _function: UserFunction
    _slope: Tensor

    def __init__(self, source: Any) -> None:
        self.source = source

    def bind(self, dynamics: Dynamics, x0: Tensor, parameters: Parameters) -> Self:
        bound = super().bind(dynamics, x0, parameters)
        bound._function = UserFunction(self.source, "driver", "txyz", "scalar", parameters)
        dim = len(x0)
        z = torch.cat([torch.eye(dim), -torch.eye(dim), torch.zeros(1, dim)]).to(x0) * 1e-2
        f = bound._function(0.0, x0.repeat(len(z), 1), x0.new_zeros(len(z)), z, check=False)
        bound._slope = ((f[:dim] - f[dim:-1]) / 2e-2).nan_to_num(0.0, 0.0, 0.0)
        return bound

    def __call__(self, t: float, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return self._function(t, x, y, z)

    def pricing_drift(self, t: float, x: Tensor) -> Tensor:
        slope = self._slope.to(x)
        return self.dynamics.drift_at(t, x) + (self.dynamics.diffuse(t, x, slope.expand_as(x)) if slope.any() else 0)

    def reduced(self, t: float, x: Tensor, y: Tensor, delta: Tensor) -> Tensor:
        z = self.dynamics.to_z(t, x, delta)
        return self(t, x, y, z) - z @ self._slope.to(x)


def as_driver(source: Any) -> Driver:
    """What a user gave as a driver, as a Driver. None is f = 0."""
    return source if isinstance(source, Driver) else FunctionDriver(0.0 if source is None else source)
