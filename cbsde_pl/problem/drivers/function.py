"""A user's own driver."""

from typing import Any, Self

import torch
from torch import Tensor

from cbsde_pl.errors import InputError
from cbsde_pl.formulas.scope import Parameters
from cbsde_pl.formulas.user_function import UserFunction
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
        if dynamics.yields.values.any():
            raise InputError(
                "dynamics.dividend acts through the cost of holding shares, which this driver states by itself. "
                "Use DifferentialRates, or put the yield into the driver and leave out dividend."
            )
        if dynamics.currencies:
            raise InputError(
                "dynamics.quanto acts through the cost of holding shares, which this driver states by itself. "
                "Use DifferentialRates."
            )
        uses, dim = bound._function.uses, len(x0)
        bound.steady, bound.uses_delta = "t" not in uses, "z" in uses
        z = torch.cat([torch.eye(dim), -torch.eye(dim), torch.zeros(1, dim)]).to(x0) * 1e-2
        f = bound._function(0.0, x0.repeat(len(z), 1), x0.new_zeros(len(z)), z, check=False)
        bound.has_running_part = bool(uses & {"t", "x"} or (not uses and f.any()))
        bound.affine = not uses & {"y", "z"}
        bound._slope = ((f[:dim] - f[dim:-1]) / 2e-2).nan_to_num(0.0, 0.0, 0.0)
        return bound

    def require_discounts(self, paid: float, key: str) -> None:
        if self._function.uses & {"y", "z"}:
            super().require_discounts(paid, key)

    def __call__(self, t: float, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return self._function(t, x, y, z)

    def pricing_drift(self, t: float, x: Tensor, h: float = 0.0) -> Tensor:
        slope, drift = self._slope.to(x), self.dynamics.drift_at(t, x, h)
        return drift + self.dynamics.diffuse(t + h / 2, x, slope.expand_as(x)) if slope.any() else drift

    def running_part(self, t: float, x: Tensor, y: Tensor, delta: Tensor) -> Tensor:
        return self.reduced(t, x, y, delta) if self.has_running_part else torch.zeros_like(y)

    def reduced(self, t: float, x: Tensor, y: Tensor, delta: Tensor) -> Tensor:
        z = self.dynamics.to_z(t, x, delta) if self.uses_delta else delta
        return self(t, x, y, z) - z @ self._slope.to(x)


def as_driver(source: Any) -> Driver:
    """What a user gave as a driver, as a Driver. None is f = 0."""
    return source if isinstance(source, Driver) else FunctionDriver(0.0 if source is None else source)
