"""Lending and borrowing at two rates."""

from typing import Any, Self

import torch
from torch import Tensor

from cbsde_pl.errors import InputError
from cbsde_pl.formulas.user_function import Parameters, UserFunction, takes_one_argument
from cbsde_pl.formulas.values import number
from cbsde_pl.problem.drivers.base import Driver
from cbsde_pl.problem.dynamics.base import Dynamics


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
