"""Heston's stochastic volatility."""

import copy
import math
from typing import Any, Self

import torch
from torch import Tensor

from cbsde_pl.errors import InputError
from cbsde_pl.formulas.user_function import Parameters
from cbsde_pl.formulas.values import number
from cbsde_pl.problem.curve import Schedule, shown, term_structure
from cbsde_pl.problem.dynamics.base import Dynamics
from cbsde_pl.problem.dynamics.stepping import Edge
from cbsde_pl.torch_state import torch_defaults


class Heston(Dynamics):
    """dS = μS dt + √v·S dW and dv = κ(θ − v) dt + ξ√v dW′, with correlation ρ. The state is (S, v).

    Only S is traded. ``mu`` and ``dividend`` are each a number or a ``Curve``. Feller's condition need not hold.
    """

    edges = (Edge(0, 0.0, 1, power=1.0), Edge(1, 0.0, 1, power=0.5))

    @torch_defaults()
    def __init__(self, mu: Any, kappa: float, theta: float, xi: float, rho: float, dividend: Any = 0) -> None:
        self.mu, self.dividend = term_structure(mu, "dynamics.mu"), term_structure(dividend, "dynamics.dividend")
        self.kappa, self.theta = number(kappa, "dynamics.kappa"), number(theta, "dynamics.theta")
        self.xi, self.rho = number(xi, "dynamics.xi"), number(rho, "dynamics.rho")
        if min(self.kappa, self.theta, self.xi) < 0:
            raise InputError("Heston's kappa, theta and xi must not be negative. theta is a variance, such as 0.04.")
        if abs(self.rho) > 1:
            raise InputError(f"dynamics.rho is {self.rho}. A correlation lies between -1 and 1.")
        self._mu, self.yields = Schedule(self.mu, "dynamics.mu", 1), Schedule(self.dividend, "dynamics.dividend", 1)
        self.steady, self.invertible = self._mu.steady and self.yields.steady, self.xi > 0 and abs(self.rho) < 1

    def bind(self, x0: Tensor, parameters: Parameters) -> Self:
        if len(x0) != 2 or (x0 <= 0).any():
            raise InputError("Under Heston, x0 is the spot and its variance, both positive, such as [100, 0.04].")
        bound = copy.copy(self)
        bound.floor, bound.ceiling = x0 * 1e-12, torch.full_like(x0, torch.inf)
        bound.is_traded = torch.tensor([True, False])
        return bound

    @property
    def schedules(self) -> list[Schedule]:
        return [self._mu, self.yields]

    def drift_at(self, t: float, x: Tensor, h: float = 0.0) -> Tensor:
        return torch.stack([float(self._mu.mean(t, h)) * x[:, 0], self.kappa * (self.theta - x[:, 1])], dim=1)

    def vol_at(self, t: float, x: Tensor) -> Tensor:
        root, own = x[:, 1].clamp_min(0).sqrt(), self.xi * math.sqrt(1 - self.rho**2)
        return torch.stack([root * x[:, 0], 0 * root, root * (self.xi * self.rho), root * own], dim=1).view(-1, 2, 2)

    def __repr__(self) -> str:
        return (
            f"Heston(mu={shown(self.mu)}, kappa={self.kappa}, theta={self.theta}, xi={self.xi}, rho={self.rho}, "
            f"dividend={shown(self.dividend)})"
        )
