"""Fitting a network to targets: least squares, then rounds of gradient steps until the error is within a tolerance."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, cast

import torch
from torch import Tensor

from cbsde_pl.networks.base import Network
from cbsde_pl.networks.least_squares import LeastSquares
from cbsde_pl.networks.ramps import RampNetwork
from cbsde_pl.sampling.distribution import KINDS
from cbsde_pl.scheme.effort import Fit, FitPolicy, noise_share
from cbsde_pl.training.context import TrainingContext
from cbsde_pl.training.modules.base import FitPlan, StageModule, StageResult
from cbsde_pl.training.starts import take_best_start

_SCALES = ("step_scale", "rate_scale")


@dataclass(frozen=True)
class Targets:
    """Points x (n, d), and a function that gives their targets (n,), which may depend on the network as it is then."""

    x: Tensor
    values: Callable[[Network], Tensor]


class _Weights(NamedTuple):
    """A network's ``state`` after least squares."""

    state: dict[str, Tensor]
    solver: LeastSquares
    fit: Fit


@dataclass
class Regression:
    """Does what ``policy`` decides. ``tolerance`` is a share of the value's change over one standard deviation of X_T.

    ``more(k)`` gives the k-th further set of points, which doubles the data. ``fresh`` holds two independent draws of
    the targets at the same points, whose product of residuals is free of their noise, or one draw twice if they have
    none. ``conclude`` gets the points, their targets and the fit's figures.
    """

    context: TrainingContext
    name: str
    network: Network
    policy: FitPolicy
    data: list[Targets]
    more: Callable[[int], Targets]
    fresh: tuple[Targets, Targets]
    tolerance: float
    module: Callable[[FitPlan], StageModule]
    conclude: Callable[[Tensor, Tensor, dict[str, float]], StageResult]
    #: Stages of one kind hand on what they have learnt of the steps that they need.
    kind: str = ""
    #: For the hidden layers, the weight of the points that are not near the paths. The mean of all is 1.
    off_paths: float = 1.0

    def start(self, guess: Tensor) -> StageModule:
        """The first round's module. Its ``finish`` gives the next round's, or the result."""
        context, network, policy, x = self.context, self.network.requires_grad_(False), self.policy, self.data[0].x
        policy.step_scale, policy.rate_scale = (
            context.latest_figure(self.name, self.kind + key, 1.0) for key in _SCALES
        )
        take_best_start(network, context.trends, x, guess, context.ranks.sum)
        context.centre(network, (guess - network.value(x))[::KINDS])
        if network.uses_hidden:
            weights = self._refit(x, guess)
            policy.begin(weights.fit, hidden=not network.uses_splines)
            return self._round(weights)
        unfitted = copy.deepcopy(network.state_dict())
        weights = self._solve(x, guess, hidden=False, splines=True, turns=3 if policy.new else 1)
        splines = policy.begin_with_splines(weights.fit, float(network.size), network.span)
        if splines != "keep":
            network.load_state_dict(unfitted)
            if splines == "clear":
                cast(RampNetwork, network).clear_linear_part(context.ranks.mean(guess[::KINDS]))
            weights = weights._replace(state=copy.deepcopy(network.state_dict()))
        return self._round(weights)

    def _round(self, before: _Weights) -> StageModule:
        context, network = self.context, self.network
        steps, rate, sets = self.policy.plan(float(network.size), context.hyperparameters.peak_rate)
        while len(self.data) < sets:
            self.data.append(self.more(len(self.data)))
        x, target = self._joined()
        encoded = torch.cat([network.encode(block) for block in x.split(network.block)])
        weight = network.coordinates.weights(x) * self._emphasis(x)
        data = {"x": x, "encoded": encoded, "target": target, "weight": weight}
        network.requires_grad_().hold_linear_part()
        module = self.module(context.plan(context.drawn_from(f"{self.name} {self.policy.rounds}", data), steps, rate))
        module.finish = lambda: self._finish(before, x, target, last=bool(module.standalone))
        return module

    def _finish(self, before: _Weights, x: Tensor, target: Tensor, last: bool) -> StageModule | StageResult:
        network, policy, weights = self.network.requires_grad_(False), self.policy, before
        if policy.refits(self._measure) or not network.has_splines:
            weights = self._refit(x, target := self._joined()[1])
        keep, again = policy.judge(policy.kept if weights is before else weights.fit, before.solver.hidden)
        weights = weights if keep else self._restore(before)
        if again and not last:
            return self._round(weights)
        if not keep and (before.solver.hidden or network.uses_splines):
            before.solver.repeat(target[: len(before.solver.x)])
        figures = {"fit_error": float(network.error), "fresh_error": policy.kept.error, "rounds": policy.rounds}
        return self.conclude(x, target, figures | {self.kind + key: getattr(policy, key) for key in _SCALES})

    def _refit(self, x: Tensor, target: Tensor) -> _Weights:
        """Least squares on the hidden layer, and perhaps on the splines with it."""
        network, before = self.network, copy.deepcopy(self.network.state_dict())
        plain = self._solve(x, target, hidden=True, splines=False)
        if not (network.uses_splines and plain.fit.excess > 1):
            return plain
        network.load_state_dict(before)
        both = self._solve(x, target, hidden=True, splines=True, turns=1)
        return both if self.policy.keeps_splines(plain.fit, both.fit) else self._restore(plain)

    def _solve(self, x: Tensor, target: Tensor, hidden: bool, splines: bool, turns: int = 0) -> _Weights:
        network, fitter = self.network, self.context.fitter
        fitter.require_finite(self.name, not bool(target.isfinite().all()))
        solver = LeastSquares(network, x, self.context.ranks.sum, hidden, splines, self._emphasis(x) if hidden else 1.0)
        for turn in [True] * turns or [False]:
            solver.fit(target, turn)
            fitter.require_finite(self.name, not bool(torch.isfinite(network.offset + network.head.sum())))
            if (fit := self._measure()).hopeless or network.span == 1:
                break
        return _Weights(copy.deepcopy(network.state_dict()), solver, fit)

    def _emphasis(self, x: Tensor) -> Tensor:
        near = self.context.distribution.near_paths(len(x), x.device)
        return torch.where(near, 2 - self.off_paths, x.new_tensor(self.off_paths))

    def _restore(self, weights: _Weights) -> _Weights:
        self.network.load_state_dict(weights.state)
        return weights

    def _joined(self) -> tuple[Tensor, Tensor]:
        return torch.cat([part.x for part in self.data]), torch.cat([part.values(self.network) for part in self.data])

    def _measure(self) -> Fit:
        """The root-mean-square error on the fresh points, less its own noise, and what is allowed of it."""
        network, mean, x = self.network, self.context.ranks.mean, self.fresh[0].x
        value, gradient = network.value_and_gradient(x)
        # Between the values of a flag or a count the network means nothing, and may be as steep as it likes.
        gradient[:, list(self.context.distribution.discrete)] = 0
        weight = network.coordinates.weights(x)
        first, second = (weight.sqrt() * (value - draw.values(network)) for draw in self.fresh)
        uncertainty = math.sqrt(mean((first - second).pow(4)) / 8 / (len(x) * self.context.ranks.size))
        slope = math.sqrt(mean(weight * (gradient * network.coordinates.stretch(x)).square().sum(1)))
        # A claim that is flat here has only its scale to be measured by.
        allowed = self.tolerance * max(slope, self.context.flat_share * float(network.size))
        noise = math.sqrt(mean((first - second).square()) / 2)
        error = math.sqrt(max(mean(first * second) - uncertainty, 0.0))
        return Fit(error, max(allowed, noise_share(network.span) * noise))
