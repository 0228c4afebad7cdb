"""Fitting the facelift: the smallest function above φ whose gradient lies in C."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from cbsde_pl.networks.base import Network, full_precision
from cbsde_pl.problem.constraints.base import Constraint
from cbsde_pl.problem.problem import Problem
from cbsde_pl.training.modules.base import Batch, FitPlan, StageModule, standalone_of
from cbsde_pl.training.standalone import facelift_payoff

#: Where the guided distance turns from squares to L1, as a share of the values' scale.
_HUBER = 0.01
#: With a target to follow, one part in so many of a batch is penalised, and without penalties measured now and then.
_PENALISED_PART, _MEASURE_EVERY = 8, 100
_ROUNDING = 1e-9


def _value_and_gradient(network: Network, x: Tensor) -> tuple[Tensor, Tensor]:
    x = x.detach().requires_grad_()
    value = network(x)
    return value, torch.autograd.grad(value.sum(), x, create_graph=True)[0]


class FaceliftModule(StageModule):
    """Minimises E[|V − target| + (dist(DV, C) + (φ − V)⁺ + (V − previous)⁺)/ε].

    A batch holds ``x`` (n, d), and ``target`` and ``weight``, each (n,). The penalty method's target is φ itself, and
    its later rounds add ``previous``, the round before. The guided method's comes from the search, with ``encoded`` for
    ``network.encode(x)``. It obeys both constraints already, so ε may be infinite: the penalties are then only logged.
    """

    length: Tensor

    def __init__(
        self,
        plan: FitPlan,
        network: Network,
        phi: Callable[[Tensor], Tensor],
        constraint: Constraint | None,
        epsilon: float,
    ) -> None:
        super().__init__(plan)
        self.network, self.phi, self.constraint, self.epsilon = network, phi, constraint, epsilon
        # Shares times a length are a value. For a spot of 1 the length is 1, as in the paper.
        origin, unit = network.coordinates.origin, network.coordinates.unit
        self.register_buffer("length", origin.abs().clamp(unit, 5 * unit))

    @staticmethod
    def from_problem(problem: Problem, settings: Mapping[str, Any] | None = None) -> "FaceliftModule":
        """The facelift of the payoff, for a Trainer of your own. ``settings`` are those of ``solve``."""
        return facelift_payoff(FaceliftModule, problem, settings)

    @staticmethod
    def from_step(step: StageModule) -> "FaceliftModule":
        """The facelift of a fitted ``DBDPStepModule``, which makes its time a constraint date."""
        return standalone_of(step).facelift(FaceliftModule)

    def losses(self, batch: Batch) -> dict[str, Tensor]:
        if "encoded" not in batch:
            value, penalties = self._penalised(batch["x"], batch["target"], batch["weight"])
            weight = batch["weight"] / self.network.size
            if "previous" in batch:
                penalties["descent"] = (weight * (value - batch["previous"]).relu()).mean()
            distance = (weight * (value - batch["target"]).abs()).mean()
        else:
            gap = (self.network.decode(batch["encoded"]) - batch["target"]) / self.network.size
            # Squares where the gap is small, which converge faster, and L1 where the search has missed a move.
            distance, penalties = (batch["weight"] * ((gap.square() + _HUBER**2).sqrt() - _HUBER)).mean(), {}
            if self.epsilon < math.inf or self.global_step % _MEASURE_EVERY == 0:
                x, weight = (batch[key][: -(-len(gap) // _PENALISED_PART)] for key in ("x", "weight"))
                with full_precision(x):
                    phi = self.phi(x)
                penalties = self._penalised(x, phi, weight)[1]
        loss = distance + sum(penalties.values()) / self.epsilon if self.epsilon < math.inf else distance
        return {"loss": loss, "distance": distance, **penalties}

    def _penalised(self, x: Tensor, phi: Tensor, weight: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
        """The values (n,), and the paper's two penalties."""
        if self.constraint is None:
            return self.network(x), {}
        value, gradient = _value_and_gradient(self.network, x)
        excess = (gradient - self.constraint.hedge(x, value, gradient.detach())).abs()
        # Inside C a projection's rounding would give the penalty a full slope of random sign.
        excess = (excess - _ROUNDING * gradient.detach().abs().amax(1, keepdim=True)).relu() @ self.length
        weight = weight / self.network.size
        return value, {"constraint": (weight * excess).mean(), "domination": (weight * (phi - value).relu()).mean()}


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
