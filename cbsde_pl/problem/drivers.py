"""Drivers f(t, x, y, z): t a float, x and z (n, d), y and the result (n,).

By Girsanov's theorem, a term of f that is linear in z may be moved into the drift of X without changing the solution.
Each driver offers that form too, as ``pricing_drift`` and ``reduced``. It puts the samples where the price is made,
and leaves less for the time steps to get wrong.
"""

import copy
from typing import Any, Self

import torch
from torch import Tensor

from cbsde_pl.errors import InputError
from cbsde_pl.problem.constraints import Constraint, as_constraint
from cbsde_pl.problem.dynamics import Dynamics
from cbsde_pl.problem.functions import Parameters, UserFunction, takes_one_argument
from cbsde_pl.problem.values import number


class Driver:
    """A driver, callable once it is bound to the dynamics."""

    #: True where convexity in (y, z) is known. Otherwise the error check probes for it.
    convex = False
    #: False where ``running_part`` is known to be 0.
    has_running_part = True
    #: False where ``reduced`` is known not to depend on the hedge.
    uses_delta = True
    dynamics: Dynamics

    def bind(self, dynamics: Dynamics, x0: Tensor, parameters: Parameters) -> Self:
        """A checked copy that can be called."""
        bound = copy.copy(self)
        bound.dynamics = dynamics
        return bound

    def __call__(self, t: float, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        raise NotImplementedError

    def pricing_drift(self, t: float, x: Tensor) -> Tensor:
        """The drift of X that goes with ``reduced``: (n, d)."""
        raise NotImplementedError

    def reduced(self, t: float, x: Tensor, y: Tensor, delta: Tensor) -> Tensor:
        """What is left of f under the pricing drift, as a function of the shares held: (n,)."""
        raise NotImplementedError

    def running_part(self, t: float, x: Tensor, y: Tensor, delta: Tensor) -> Tensor:
        """A part of ``reduced`` that holds all its kinks and jumps in t and x: (n,)."""
        return self.reduced(t, x, y, delta)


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


class DifferentialRates(Driver):
    """Bergman's driver: cash earns ``lend`` and costs ``borrow``, which defaults to ``lend``.

    ``running`` is a payoff per unit of time: a function of (t, x) or of x alone, or a formula.
    """

    convex = True
    _running: UserFunction | None = None

    def __init__(self, lend: float, borrow: float | None = None, running: Any = None) -> None:
        self.lend = number(lend, "driver.lend")
        self.borrow = self.lend if borrow is None else number(borrow, "driver.borrow")
        if self.borrow < self.lend:
            raise InputError(
                f"driver.borrow ({self.borrow}) is below driver.lend ({self.lend}), which is an arbitrage. "
                "Give borrow ≥ lend."
            )
        self.running = running
        self.has_running_part, self.uses_delta = running is not None, self.borrow > self.lend

    def bind(self, dynamics: Dynamics, x0: Tensor, parameters: Parameters) -> Self:
        bound = super().bind(dynamics, x0, parameters)
        if self.running is not None:
            arguments = "x" if callable(self.running) and takes_one_argument(self.running) else "tx"
            bound._running = UserFunction(self.running, "driver.running", arguments, "scalar", parameters)
        return bound

    def __call__(self, t: float, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        delta = self.dynamics.to_delta(t, x, z)
        premium = (delta * (self.dynamics.drift_at(t, x) - self.lend * x)).sum(1)
        return self.reduced(t, x, y, delta) - premium

    def pricing_drift(self, t: float, x: Tensor) -> Tensor:
        return self.lend * x

    def reduced(self, t: float, x: Tensor, y: Tensor, delta: Tensor) -> Tensor:
        debt = ((delta * x).sum(1) - y).clamp_min(0)
        return -self.lend * y + (self.borrow - self.lend) * debt + self.running_part(t, x, y, delta)

    def running_part(self, t: float, x: Tensor, y: Tensor, delta: Tensor) -> Tensor:
        if self._running is None:
            return torch.zeros_like(y)
        return self._running(x) if self._running.arguments == "x" else self._running(t, x)

    def __repr__(self) -> str:
        return f"DifferentialRates(lend={self.lend}, borrow={self.borrow}, running={self.running!r})"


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
        constraint = as_constraint(self.constraint, len(x0))
        if constraint is None:
            raise InputError("A penalised driver needs a constraint to penalise, such as Box(-1, 1).")
        bound._inner, bound._set = as_driver(self.driver).bind(dynamics, x0, parameters), constraint
        bound.convex, bound.has_running_part = bound._inner.convex, bound._inner.has_running_part
        return bound

    def __call__(self, t: float, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return self._inner(t, x, y, z) + self._penalty(self.dynamics.to_delta(t, x, z))

    def pricing_drift(self, t: float, x: Tensor) -> Tensor:
        return self._inner.pricing_drift(t, x)

    def reduced(self, t: float, x: Tensor, y: Tensor, delta: Tensor) -> Tensor:
        return self._inner.reduced(t, x, y, delta) + self._penalty(delta)

    def running_part(self, t: float, x: Tensor, y: Tensor, delta: Tensor) -> Tensor:
        return self._inner.running_part(t, x, y, delta)

    def _penalty(self, delta: Tensor) -> Tensor:
        return self.weight * (delta - self._set.project(delta.detach())).norm(dim=1)

    def __repr__(self) -> str:
        return f"Penalised({self.driver!r}, {self.constraint!r}, weight={self.weight})"


def as_driver(source: Any) -> Driver:
    """What a user gave as a driver, as a Driver. None is f = 0."""
    return source if isinstance(source, Driver) else FunctionDriver(0.0 if source is None else source)
