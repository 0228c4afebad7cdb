"""A penalty in place of the constraint."""

from typing import Any, Self

from torch import Tensor

from cbsde_pl.errors import InputError
from cbsde_pl.formulas.parser import Formula
from cbsde_pl.formulas.scope import Parameters
from cbsde_pl.formulas.values import number
from cbsde_pl.problem.constraints.base import Constraint
from cbsde_pl.problem.constraints.binding import as_constraint
from cbsde_pl.problem.drivers.base import Driver
from cbsde_pl.problem.drivers.function import as_driver
from cbsde_pl.problem.dynamics.base import Dynamics
from cbsde_pl.problem.piecewise import Piecewise


class Penalised(Driver):
    """f + weight·dist(σ⁻ᵀz, C): the penalised BSDE, for a problem whose own constraint is None.

    As ``weight`` grows, the price rises towards that of the problem constrained to C at all times.
    """

    _inner: Driver
    _set: Constraint

    def __init__(self, driver: Any, constraint: Any, weight: float) -> None:
        self.driver, self.constraint = driver, constraint
        self.weight = number(weight, "driver.weight")
        if self.weight < 0:
            raise InputError(f"driver.weight is {self.weight}. Give a penalty weight ≥ 0.")

    def bind(self, dynamics: Dynamics, x0: Tensor, parameters: Parameters) -> Self:
        bound = super().bind(dynamics, x0, parameters)
        constraint = as_constraint(self.constraint, len(x0), dynamics)
        if constraint is None:
            raise InputError("A penalised driver needs a constraint to penalise, such as Box(-1, 1).")
        bound._inner, bound._set = as_driver(self.driver).bind(dynamics, x0, parameters), constraint
        bound.convex, bound.has_running_part = bound._inner.convex, bound._inner.has_running_part
        bound.steady, bound.schedules = bound._inner.steady, bound._inner.schedules
        bound.convex &= not constraint.proportional
        return bound

    def on(self, dynamics: Dynamics) -> Self:
        moved = super().on(dynamics)
        moved._inner = self._inner.on(dynamics)
        return moved

    @property
    def lending_rate(self) -> Piecewise | None:
        return as_driver(self.driver).lending_rate

    def cautions(self, x0: Tensor, maturity: float) -> list[str]:
        return self._inner.cautions(x0, maturity)

    @property
    def formulas(self) -> list[Formula]:
        return self._inner.formulas

    def discount(self, t: float, paid: float) -> float:
        return self._inner.discount(t, paid)

    def require_discounts(self, paid: float, key: str) -> None:
        self._inner.require_discounts(paid, key)

    def __call__(self, t: float, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return self._inner(t, x, y, z) + self._penalty(x, y, self.dynamics.to_delta(t, x, z))

    def pricing_drift(self, t: float, x: Tensor, h: float = 0.0) -> Tensor:
        return self._inner.pricing_drift(t, x, h)

    def reduced(self, t: float, x: Tensor, y: Tensor, delta: Tensor) -> Tensor:
        return self._inner.reduced(t, x, y, delta) + self._penalty(x, y, delta)

    def running_part(self, t: float, x: Tensor, y: Tensor, delta: Tensor) -> Tensor:
        return self._inner.running_part(t, x, y, delta)

    def _penalty(self, x: Tensor, y: Tensor, delta: Tensor) -> Tensor:
        return self.weight * (delta - self._set.hedge(x, y.detach(), delta.detach())).norm(dim=1)

    def __repr__(self) -> str:
        return f"Penalised({self.driver!r}, {self.constraint!r}, weight={self.weight})"
