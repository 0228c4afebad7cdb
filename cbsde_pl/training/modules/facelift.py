"""Fitting the facelift: the smallest function above φ whose gradient lies in C."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from cbsde_pl.networks.perceptron import Network
from cbsde_pl.problem.constraints.base import Constraint
from cbsde_pl.problem.problem import Problem
from cbsde_pl.training.modules.base import Batch, FitPlan, StageModule, standalone_of


def _value_and_gradient(network: Network, x: Tensor) -> tuple[Tensor, Tensor]:
    x = x.detach().requires_grad_()
    value = network(x)
    return value, torch.autograd.grad(value.sum(), x, create_graph=True)[0]


class FaceliftModule(StageModule):
    """Minimises E[|V − target| + (dist(DV, C) + (φ − V)⁺ + (V − previous)⁺)/ε], all in L1 norms.

    A batch holds ``x`` (n, d) and ``phi``, ``target`` and ``weight``, each (n,). The guided method's target comes from
    the search. The penalty method's is φ itself, and its later rounds add ``previous``, the round before.
    """

    length: Tensor

    def __init__(
        self, plan: FitPlan, network: Network, constraint: Constraint | None, epsilon: float, share: float = 1.0
    ) -> None:
        """The gradient is penalised on the first ``share`` of each batch."""
        super().__init__(plan)
        self.network, self.constraint, self.epsilon, self.share = network, constraint, epsilon, share
        # Shares times a length are a value. For a spot of 1 the length is 1, as in the paper.
        origin, unit = network.coordinates.origin, network.coordinates.unit
        self.register_buffer("length", origin.abs().clamp(unit, 5 * unit))

    @staticmethod
    def from_problem(problem: Problem, settings: Mapping[str, Any] | None = None) -> "FaceliftModule":
        """The facelift of the payoff, for a Trainer of your own. ``settings`` are those of ``solve``."""
        from cbsde_pl.training.standalone import facelift_payoff  # which builds modules, and so imports this one

        return facelift_payoff(problem, settings)

    @staticmethod
    def from_step(step: StageModule) -> "FaceliftModule":
        """The facelift of a fitted ``DBDPStepModule``, which makes its time a constraint date."""
        return standalone_of(step).facelift()

    def losses(self, batch: Batch) -> dict[str, Tensor]:
        x, weight = batch["x"], batch["weight"] / self.network.size
        terms = {}
        if self.constraint is None:
            value = self.network(x)
        else:
            count = math.ceil(self.share * len(x))
            value, gradient = _value_and_gradient(self.network, x[:count])
            value = value if count == len(x) else torch.cat([value, self.network(x[count:])])
            excess = (gradient - self.constraint.project(gradient.detach())).abs() @ self.length
            terms["constraint"] = (weight[:count] * excess).mean()
            terms["domination"] = (weight * (batch["phi"] - value).relu()).mean()
        if "previous" in batch:
            terms["descent"] = (weight * (value - batch["previous"]).relu()).mean()
        distance = (weight * (value - batch["target"]).abs()).mean()
        return {"loss": distance + sum(terms.values()) / self.epsilon, "distance": distance, **terms}


class LipschitzModule(StageModule):
    """Refits a function, ``target`` (n,), in L2 with a penalty on gradients longer than ``bound``."""

    _WEIGHT = 10.0

    def __init__(self, plan: FitPlan, network: Network, bound: float) -> None:
        super().__init__(plan)
        self.network, self.bound = network, bound

    def losses(self, batch: Batch) -> dict[str, Tensor]:
        value, gradient = _value_and_gradient(self.network, batch["x"])
        distance = (batch["weight"] * ((value - batch["target"]) / self.network.size).square()).mean()
        slope = (gradient.norm(dim=1) / self.bound - 1).relu().mean()
        return {"loss": distance + self._WEIGHT * slope, "distance": distance, "slope": slope}
