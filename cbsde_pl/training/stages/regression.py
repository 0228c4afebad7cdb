"""Fitting a network to targets, with effort that follows the error on fresh points."""

import copy
import math
import os
import time
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from cbsde_pl.networks.base import Network
from cbsde_pl.networks.least_squares import LeastSquares
from cbsde_pl.networks.perceptron import Perceptron
from cbsde_pl.sampling.distribution import KINDS
from cbsde_pl.training.context import TrainingContext
from cbsde_pl.training.modules.base import FitPlan, StageModule, StageResult

E = lambda k, v: type(v)(os.environ.get(k, v))
#: The error allowed to a stage, as a share of the value's change over one standard deviation of X_T.
_TOLERANCE = E("TOL", 0.001)
#: The first round's steps are ``iterations`` times the error in tolerances, between these factors.
_LEAST_EFFORT, _MOST_EFFORT = 0.05, E("MOST", 4.0)
#: A further round has twice the steps. It follows one that left this many tolerances, and this share of its error.
_ROUNDS, _FAR_OFF, _PROGRESS = 3, E("AGAIN", 1.3), 0.85
#: A new network has this many times the steps, unless its splines alone come within this many tolerances.
_NEW_STEPS, _NEW_SLACK = E("NEW", 5), 8.0
#: It fits the kinks, whose errors the first step back smooths away, so it is allowed this many tolerances.
_NEW_TOLERANCE = 2.2
#: The steps are scaled from stage to stage so as to leave this share of the tolerance, but by no more than these.
_AIM, _SCALES = E("AIM", 0.8), (0.15, 2.0)
#: The points double until each first set of them serves at most so many steps, but to this many sets at most.
_STEPS_FOR_POINTS, _MOST_SETS = E("SFP", 150), 4
#: The learning rate for an error as large as the values' scale. Much larger steps would only add noise.
_RATE_TO_ERROR = E("RATE", 1.8)


@dataclass(frozen=True)
class Targets:
    """Points x (n, d), and a function that gives their targets (n,), which may depend on the network as it is then."""

    x: Tensor
    values: Callable[[Network], Tensor]


@dataclass
class Regression:
    """Least squares, then rounds of gradient steps and least squares until the error is within a tolerance.

    ``share`` is the part of the time left that the stage stands for.
    ``more(k)`` gives the k-th further set of points, which doubles the data. ``fresh`` holds two independent draws of the
    targets at the same points, whose product of residuals is free of their noise. ``conclude`` gets the points, their
    targets and the fit's figures.
    """

    context: TrainingContext
    name: str
    network: Network
    new: bool
    data: list[Targets]
    more: Callable[[int], Targets]
    fresh: tuple[Targets, Targets]
    share: float
    iterations: float
    module: Callable[[FitPlan], StageModule]
    conclude: Callable[[Tensor, Tensor, dict[str, float]], StageResult]

    def start(self, guess: Tensor) -> StageModule:
        """The first round's module. Its ``finish`` gives the next round's, or the result."""
        network, x = self.network, self.data[0].x
        network.requires_grad_(False)
        self.context.centre(network, (guess - network.value(x))[::KINDS])
        self._refit(x, guess, network.uses_hidden, turns=3 if self.new else 1, first=True)
        excess = self._error / self._allowed
        self._scale = self.context.latest_figure(self.name, "step_scale", 1.0)
        self._steps = self.iterations * (self._scale * min(excess, _MOST_EFFORT) if excess > 1 else _LEAST_EFFORT)
        rate = _RATE_TO_ERROR * self._error / float(network.size) + 1e-9
        self._rate = min(rate, self.context.hyperparameters.peak_rate)
        return self._round(0)

    @property
    def _tolerance(self) -> float:
        """Errors near T are soon smoothed away, and those of many short steps add up as noise does.

        Many assets get up to twice as much, for the time's sake.
        """
        slack, relative = _NEW_TOLERANCE if self.new else 1.0, 10 * self.share
        time = min(relative**0.25, 1.2 * relative**0.5)
        return slack * _TOLERANCE * time * math.sqrt(min(max(self.network.dim / 3, 1), 4))

    @property
    def _noisy(self) -> bool:
        return self.fresh[0] is not self.fresh[1]

    def _round(self, index: int) -> StageModule:
        context, network = self.context, self.network
        unfitted = self.new and (index > 0 or self._error > _NEW_SLACK * self._allowed)
        steps = self._steps * 2**index * (_NEW_STEPS if unfitted else 1)
        # Noisy targets are cheap, and must not be learnt by heart. Searched ones are dear.
        wanted = math.log2(steps / _STEPS_FOR_POINTS) + 1 if self._noisy else 2 * unfitted
        while len(self.data) < min(wanted, _MOST_SETS):
            self.data.append(self.more(len(self.data)))
        x, target = self._joined()
        encoded = torch.cat([network.encode(block) for block in x.split(network.block)])
        data = {"x": x, "encoded": encoded, "target": target, "weight": network.coordinates.weights(x)}
        before = copy.deepcopy(network.state_dict())
        network.requires_grad_().hold_linear_part()
        module = self.module(context.plan(context.drawn_from(f"{self.name} {index}", data), steps, self._rate))
        module.finish = lambda: self._finish(index, module, before, x, target)
        return module

    def _finish(
        self, index: int, module: StageModule, before: dict[str, Tensor], x: Tensor, target: Tensor
    ) -> StageModule | StageResult:
        network, previous, solver = self.network.requires_grad_(False), self._error, self._solver
        # Where least squares has sufficed, the few gradient steps only try whether it can be bettered.
        if previous > self._allowed or self._measure() < previous / 2 or isinstance(network, Perceptron):
            target = self._joined()[1] if self._noisy else target
            self._refit(x, target, hidden=True, turns=2 if self.new and not index else 0)
        promising = self._error < _PROGRESS * previous
        if previous > self._allowed and not index and not self.new:
            change = min(max(self._error / (_AIM * self._allowed), 0.5), 1.5) if promising else 0.5
            self._scale = min(max(self._scale * change, _SCALES[0]), _SCALES[1])
        if os.environ.get("V"):
            print(
                f"{self.name} r{index} steps {module.plan.steps} rate {self._rate:.1e} err {previous / self._allowed:.2f} -> {self._error / self._allowed:.2f} head {float(network.head.norm()):.1f} spl {int(network.linear.any())} cv {float(network.error) / self._allowed:.1f} {time.process_time():.1f}s"
            )
        if promising and self._error > _FAR_OFF * self._allowed and index + 1 < _ROUNDS and not module.standalone:
            if not self._noisy and self._overfits(x, target):
                self.data.append(self.more(len(self.data)))
            return self._round(index + 1)
        # The hidden layers slow every later evaluation, so they are first taken into use for a clear gain only.
        useful = promising or (self._error < previous and (solver.hidden or index > 0))
        if self._solver is solver or not useful:
            network.load_state_dict(before)
            self._error = previous
            solver.repeat(target[: len(solver.x)])
        figures = {
            "fit_error": float(network.error),
            "fresh_error": self._error,
            "rounds": index + 1,
            "step_scale": self._scale,
        }
        return self.conclude(x, target, figures)

    def _refit(self, x: Tensor, target: Tensor, hidden: bool, turns: int, first: bool = False) -> None:
        """Least squares, with the splines only if they reach the tolerance or halve the error.

        Otherwise they would take over a part of each kink, which the hidden layers must then cancel elsewhere.
        """
        network, before = self.network, copy.deepcopy(self.network.state_dict())
        if not hidden:
            self._solve(x, target, False, True, turns)
            if self.new and self._error > _NEW_SLACK * self._allowed:  # start from the hidden layers alone
                network.load_state_dict(before)
                self._error = float(network.size) + _NEW_SLACK * self._allowed
            return
        self._solve(x, target, True, False, 0)
        if self._error <= self._allowed or isinstance(network, Perceptron) or (first and not network.uses_splines):
            return
        plain = copy.deepcopy(network.state_dict()), self._error, self._solver
        network.load_state_dict(before)
        self._solve(x, target, True, True, turns)
        if self._error > max(self._allowed, plain[1] / 2):
            state, self._error, self._solver = plain
            network.load_state_dict(state)

    def _solve(self, x: Tensor, target: Tensor, hidden: bool, splines: bool, turns: int) -> None:
        network, fitter = self.network, self.context.fitter
        fitter.require_finite(self.name, not bool(target.isfinite().all()))
        self._solver = LeastSquares(network, x, self.context.ranks.sum, hidden, splines)
        for turn in [True] * turns or [False]:
            self._solver.fit(target, turn)
        fitter.require_finite(self.name, not bool(torch.isfinite(network.offset + network.head.sum())))
        self._error = self._measure()

    def _overfits(self, x: Tensor, target: Tensor) -> bool:
        near = torch.arange(len(x), device=x.device) % KINDS < 2
        squares = self.network.coordinates.weights(x) * (self.network.value(x) - target).square()
        return self.context.ranks.mean(squares[near]) < 0.6 * self._error**2

    def _joined(self) -> tuple[Tensor, Tensor]:
        return torch.cat([part.x for part in self.data]), torch.cat([part.values(self.network) for part in self.data])

    def _measure(self) -> float:
        """The root-mean-square error on the fresh points, less its own noise. It sets what is allowed, too."""
        network, mean, x = self.network, self.context.ranks.mean, self.fresh[0].x
        value, gradient = network.value_and_gradient(x)
        weight = network.coordinates.weights(x)
        first, second = (weight.sqrt() * (value - draw.values(network)) for draw in self.fresh)
        noise = math.sqrt(mean((first - second).pow(4)) / 8 / (len(x) * self.context.ranks.size))
        slope = math.sqrt(mean(weight * (gradient * network.coordinates.stretch(x)).square().sum(1)))
        # A claim that is flat here has only its scale to be measured by.
        self._allowed = self._tolerance * max(slope, 0.01 * float(network.size))
        return math.sqrt(max(mean(first * second) - noise, 0.0))
