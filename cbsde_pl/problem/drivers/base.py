"""Drivers f(t, x, y, z): t a float, x and z (n, d), y and the result (n,).

By Girsanov's theorem, a term of f that is linear in z may be moved into the drift of X without changing the solution.
Each driver offers that form too, as ``pricing_drift`` and ``reduced``. It puts the samples where the price is made,
and leaves less for the time steps to get wrong.
"""

import copy
from typing import Self

from torch import Tensor

from cbsde_pl.errors import InputError
from cbsde_pl.formulas.parser import Formula
from cbsde_pl.formulas.scope import Parameters
from cbsde_pl.problem.dynamics.base import Dynamics
from cbsde_pl.problem.piecewise import Piecewise


class Driver:
    """A driver, callable once it is bound to the dynamics."""

    #: True where convexity in (y, z) is known. Otherwise the error check probes for it.
    convex = False
    #: False where ``running_part`` is known to be 0.
    has_running_part = True
    #: False where ``reduced`` is known not to depend on the hedge.
    uses_delta = True
    #: True where ``reduced`` is known to be a rate times y plus the running part, and not to depend on t.
    affine = steady = False
    schedules: tuple[Piecewise, ...] = ()
    dynamics: Dynamics

    def bind(self, dynamics: Dynamics, x0: Tensor, parameters: Parameters) -> Self:
        """A checked copy that can be called."""
        bound = copy.copy(self)
        bound.dynamics = dynamics
        return bound

    def on(self, dynamics: Dynamics) -> Self:
        """Once bound: a copy for a market that differs in its volatilities."""
        moved = copy.copy(self)
        moved.dynamics = dynamics
        return moved

    @property
    def lending_rate(self) -> Piecewise | None:
        """If it states one."""
        return None

    def cautions(self, x0: Tensor, maturity: float) -> list[str]:
        """Signs that the problem is not the one that was meant."""
        return []

    @property
    def formulas(self) -> list[Formula]:
        """Those of a running payoff in t and x."""
        return []

    def discount(self, t: float, paid: float) -> float:
        """What 1 at the time ``paid`` is worth at t."""
        return 1.0

    def require_discounts(self, paid: float, key: str) -> None:
        """Raises unless ``discount`` is known up to that time."""
        raise InputError(
            f"{key} is paid after its fixing, but this driver states no rate to discount it at. "
            "Use DifferentialRates, or drop paid and lag and write the discount factor into the amount."
        )

    def __call__(self, t: float, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        raise NotImplementedError

    def pricing_drift(self, t: float, x: Tensor, h: float = 0.0) -> Tensor:
        """The drift of X that goes with ``reduced``, over the time from t to t + h: (n, d)."""
        raise NotImplementedError

    def reduced(self, t: float, x: Tensor, y: Tensor, delta: Tensor) -> Tensor:
        """What is left of f under the pricing drift, as a function of the shares held: (n,)."""
        raise NotImplementedError

    def running_part(self, t: float, x: Tensor, y: Tensor, delta: Tensor) -> Tensor:
        """A part of ``reduced`` that holds all its kinks and jumps in t and x: (n,)."""
        return self.reduced(t, x, y, delta)
