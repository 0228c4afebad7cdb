"""Drivers f(t, x, y, z): t a float, x and z (n, d), y and the result (n,)."""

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
    dynamics: Dynamics

    def bind(self, dynamics: Dynamics, x0: Tensor, parameters: Parameters) -> Self:
        """A checked copy that can be called."""
        bound = copy.copy(self)
        bound.dynamics = dynamics
        return bound

    def __call__(self, t: float, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        raise NotImplementedError

    def tilt(self, t: float, x: Tensor) -> Tensor:
        """θ (n, d) such that f − θ·z depends little on z. Paths are drawn with θ dt added to dB.

        By Girsanov's theorem any θ gives the same solution. A good one puts the samples where the price is made.
        """
        raise NotImplementedError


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

    def tilt(self, t: float, x: Tensor) -> Tensor:
        return self._slope.to(x).expand_as(x)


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

    def bind(self, dynamics: Dynamics, x0: Tensor, parameters: Parameters) -> Self:
        bound = super().bind(dynamics, x0, parameters)
        if self.running is not None:
            arguments = "x" if callable(self.running) and takes_one_argument(self.running) else "tx"
            bound._running = UserFunction(self.running, "driver.running", arguments, "scalar", parameters)
        return bound

    def coupon(self, t: float, x: Tensor, check: bool = True) -> Tensor:
        """The running payoff: (n,)."""
        if self._running is None:
            return x.new_zeros(len(x))
        return self._running(x, check=check) if self._running.arguments == "x" else self._running(t, x, check=check)

    def __call__(self, t: float, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        shares = self.dynamics.to_delta(t, x, z)
        premium = (shares * (self.dynamics.drift_at(t, x) - self.lend * x)).sum(1)
        debt = ((shares * x).sum(1) - y).clamp_min(0)
        return -self.lend * y - premium + (self.borrow - self.lend) * debt + self.coupon(t, x)

    def tilt(self, t: float, x: Tensor) -> Tensor:
        return self.dynamics.to_noise(t, x, self.lend * x - self.dynamics.drift_at(t, x))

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
        bound.convex = bound._inner.convex
        return bound

    def __call__(self, t: float, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        shares = self.dynamics.to_delta(t, x, z)
        excess = shares - self._set.project(shares.detach())
        return self._inner(t, x, y, z) + self.weight * excess.norm(dim=1)

    def tilt(self, t: float, x: Tensor) -> Tensor:
        return self._inner.tilt(t, x)

    def __repr__(self) -> str:
        return f"Penalised({self.driver!r}, {self.constraint!r}, weight={self.weight})"


def as_driver(source: Any) -> Driver:
    """What a user gave as a driver, as a Driver. None is f = 0."""
    return source if isinstance(source, Driver) else FunctionDriver(0.0 if source is None else source)
