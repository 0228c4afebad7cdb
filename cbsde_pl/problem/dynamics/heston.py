"""Heston's stochastic volatility."""

import copy
import math
from typing import Any, Self

import torch
from torch import Tensor

from cbsde_pl.errors import InputError
from cbsde_pl.formulas.scope import Parameters
from cbsde_pl.formulas.values import number
from cbsde_pl.problem.curve import shown, term_structure
from cbsde_pl.problem.dynamics.base import Dynamics
from cbsde_pl.problem.dynamics.dividends import as_dividends
from cbsde_pl.problem.dynamics.stepping import Edge
from cbsde_pl.problem.piecewise import Piecewise
from cbsde_pl.torch_state import torch_defaults


class Heston(Dynamics):
    """dS = μS dt + √v·S dW and dv = κ(θ − v) dt + ξ√v dW′, with correlation ρ. The state is (S, v).

    Only S is traded. ``mu`` and ``dividend`` are each a number or a ``Curve``. Feller's condition need not hold.
    ``cash_dividends`` are ``Dividends``.
    """

    edges = (Edge(0, 0.0, 1, power=1.0), Edge(1, 0.0, 1, power=0.5))
    _mu: Piecewise

    @torch_defaults()
    def __init__(
        self, mu: Any, kappa: float, theta: float, xi: float, rho: float, dividend: Any = 0, cash_dividends: Any = None
    ) -> None:
        self.cash_dividends = as_dividends(cash_dividends)
        self.mu, self.dividend = term_structure(mu, "dynamics.mu"), term_structure(dividend, "dynamics.dividend")
        self.kappa, self.theta = number(kappa, "dynamics.kappa"), number(theta, "dynamics.theta")
        self.xi, self.rho = number(xi, "dynamics.xi"), number(rho, "dynamics.rho")
        if min(self.kappa, self.theta, self.xi) < 0:
            raise InputError("Heston's kappa, theta and xi must not be negative. theta is a variance, such as 0.04.")
        if abs(self.rho) > 1:
            raise InputError(f"dynamics.rho is {self.rho}. A correlation lies between -1 and 1.")
        self.invertible = self.xi > 0 and abs(self.rho) < 1

    def bind(self, x0: Tensor, parameters: Parameters) -> Self:
        if len(x0) != 2 or (x0 <= 0).any():
            raise InputError("Under Heston, x0 is the spot and its variance, both positive, such as [100, 0.04].")
        bound = copy.copy(self)
        bound._mu, bound.yields = Piecewise(self.mu, "dynamics.mu", 1), Piecewise(self.dividend, "dynamics.dividend", 1)
        bound.steady = bound._mu.steady and bound.yields.steady
        bound.floor, bound.ceiling = x0 * 1e-12, torch.full_like(x0, torch.inf)
        bound.is_traded = torch.tensor([True, False])
        return bound

    def cautions(self, x0: Tensor) -> list[str]:
        return [
            f"{name} is {variance:g}, a variance that means a volatility of {variance**0.5:.0%}. Is a percent sign "
            "missing? A volatility of 20% is a variance of 0.04, or 4%."
            for name, variance in (("dynamics.theta", self.theta), ("x0[1]", float(x0[1])))
            if variance >= 2
        ]

    @property
    def schedules(self) -> list[Piecewise]:
        return [self._mu, self.yields]

    def drift_at(self, t: float, x: Tensor, h: float = 0.0) -> Tensor:
        return torch.stack([float(self._mu.mean(t, h)) * x[:, 0], self.kappa * (self.theta - x[:, 1])], dim=1)

    def vol_at(self, t: float, x: Tensor) -> Tensor:
        root, own = x[:, 1].clamp_min(0).sqrt(), self.xi * math.sqrt(1 - self.rho**2)
        return torch.stack([root * x[:, 0], 0 * root, root * (self.xi * self.rho), root * own], dim=1).view(-1, 2, 2)

    def __repr__(self) -> str:
        cash = f", cash_dividends={self.cash_dividends}" if self.cash_dividends else ""
        return (
            f"Heston(mu={shown(self.mu)}, kappa={self.kappa}, theta={self.theta}, xi={self.xi}, rho={self.rho}, "
            f"dividend={shown(self.dividend)}{cash})"
        )
