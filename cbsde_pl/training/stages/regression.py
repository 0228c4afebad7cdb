"""Fitting a network to targets: least squares, then rounds of gradient steps until the error is within a tolerance."""

import copy
import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from cbsde_pl.networks.base import Network
from cbsde_pl.networks.least_squares import LeastSquares
from cbsde_pl.sampling.distribution import KINDS
from cbsde_pl.scheme.effort import FAR_OFF, PROGRESS, ROUNDS, Effort, noise_share
from cbsde_pl.training.context import TrainingContext
from cbsde_pl.training.modules.base import FitPlan, StageModule, StageResult

#: A new network keeps its splines if they alone come within this many tolerances.
_NEW_SLACK = 8.0
#: Up to so many dimensions, hidden layers alone take over from splines that no longer suffice.
_FEW = 5
#: Noisy points double until each first set of them serves at most so many steps, and up to this many sets.
_STEPS_FOR_POINTS, _MOST_SETS = 150, 4


@dataclass(frozen=True)
class Targets:
    """Points x (n, d), and a function that gives their targets (n,), which may depend on the network as it is then."""

    x: Tensor
    values: Callable[[Network], Tensor]
    #: Takes a second look at the targets that a trained network disagrees with.
    revise: Callable[[Network], None] = lambda network: None


@dataclass(frozen=True)
class _Fit:
    """A network's weights after least squares, with its error on the fresh points and what is allowed of that."""

    state: dict[str, Tensor]
    solver: LeastSquares
    error: float
    allowed: float

    @property
    def excess(self) -> float:
        return self.error / self.allowed


@dataclass
class Regression:
    """One stage's fit. ``tolerance`` is a share of the value's change over one standard deviation of X_T.

    ``more(k)`` gives the k-th further set of points, which doubles the data. ``fresh`` holds two independent draws of
    the targets at the same points, whose product of residuals is free of their noise, or one draw twice if they have
    none. ``conclude`` gets the points, their targets and the fit's figures.
    """

    context: TrainingContext
    name: str
    network: Network
    new: bool
    data: list[Targets]
    more: Callable[[int], Targets]
    fresh: tuple[Targets, Targets]
    tolerance: float
    iterations: float
    module: Callable[[FitPlan], StageModule]
    conclude: Callable[[Tensor, Tensor, dict[str, float]], StageResult]
    #: Whether the targets are smoother than the last stage's. If splines fail then, it is not for lack of knots.
    smoother: bool = False

    def start(self, guess: Tensor) -> StageModule:
        """The first round's module. Its ``finish`` gives the next round's, or the result."""
        context, network, x = self.context, self.network.requires_grad_(False), self.data[0].x
        scales = (context.latest_figure(self.name, key, 1.0) for key in ("step_scale", "rate_scale"))
        self._effort = Effort(self.iterations, context.hyperparameters.peak_rate, *scales)
        context.centre(network, (guess - network.value(x))[::KINDS])
        if network.uses_hidden:
            fit = self._refit(x, guess, 1.0 if network.uses_splines else math.inf)
        else:
            blank = copy.deepcopy(network.state_dict())
            fit = self._solve(x, guess, hidden=False, splines=True, turns=3 if self.new else 1)
            outgrown = (
                self.smoother and not self.new and network.has_splines and 1 < network.span <= _FEW and fit.excess > 1
            )
            if outgrown:
                # Beside hidden layers the splines would keep their kinks long after the value has lost them.
                blank |= {key: 0 * blank[key] for key in ("linear", "tilt")}
                blank["offset"].fill_(context.ranks.mean(guess[::KINDS]))
                self.new, fit = True, dataclasses.replace(fit, error=float(network.size))
            if self.new and fit.excess > _NEW_SLACK:  # the hidden layers start alone
                error = float(network.size) + _NEW_SLACK * fit.allowed
                fit = self._restore(dataclasses.replace(fit, state=blank, error=error))
        self._first = fit
        return self._round(0, fit)

    @property
    def _noisy(self) -> bool:
        return self.fresh[0] is not self.fresh[1]

    def _round(self, index: int, before: _Fit) -> StageModule:
        context, network = self.context, self.network
        untrained = self.new and (index > 0 or before.excess > _NEW_SLACK)
        steps = self._effort.steps(self._first.excess, index, self.new, untrained)
        rate = self._effort.rate(self._first.error / float(network.size), steps)
        # Noisy targets are cheap, and must not be learnt by heart. Searched ones are dear.
        wanted = math.log2(steps / _STEPS_FOR_POINTS) + 1 if self._noisy else 2 * untrained
        while len(self.data) < min(wanted, _MOST_SETS):
            self.data.append(self.more(len(self.data)))
        x, target = self._joined()
        encoded = torch.cat([network.encode(block) for block in x.split(network.block)])
        data = {"x": x, "encoded": encoded, "target": target, "weight": network.coordinates.weights(x)}
        network.requires_grad_().hold_linear_part()
        module = self.module(context.plan(context.drawn_from(f"{self.name} {index}", data), steps, rate))
        module.finish = lambda: self._finish(index, before, x, target, last=bool(module.standalone))
        return module

    def _finish(self, index: int, before: _Fit, x: Tensor, target: Tensor, last: bool) -> StageModule | StageResult:
        network, fit = self.network.requires_grad_(False), before
        # Where least squares has sufficed, the few gradient steps only try whether it can be bettered.
        if before.excess > 1 or self._measure()[0] < before.error / 2 or not network.has_splines:
            for part in (*self.data, self.fresh[0]):
                part.revise(network)
            target = self._joined()[1]
            fit = self._refit(x, target, 1.0 if network.uses_splines else FAR_OFF)
        progress, harmed = fit.error < PROGRESS * before.error, fit.error > before.error / PROGRESS
        if before.excess > 1:
            self._effort.learn(before.error / fit.allowed, fit.excess, typical=not (index or self.new))
        # The hidden layers slow every later evaluation, so they are first taken into use for a clear gain only.
        if not (progress or (fit.error < before.error and before.solver.hidden)):
            fit = self._restore(before)
        if (progress or harmed) and fit.excess > FAR_OFF and index + 1 < ROUNDS and not last:
            if not self._noisy and self._overfits(x, target, fit.error):
                self.data.append(self.more(len(self.data)))
            return self._round(index + 1, fit)
        if fit is before and (fit.solver.hidden or network.uses_splines):
            fit.solver.repeat(target[: len(fit.solver.x)])
        figures = {"fit_error": float(network.error), "fresh_error": fit.error, "rounds": index + 1}
        scales = {"step_scale": self._effort.step_scale, "rate_scale": self._effort.rate_scale}
        return self.conclude(x, target, figures | scales)

    def _refit(self, x: Tensor, target: Tensor, enough: float) -> _Fit:
        """Least squares on the hidden layer. If that leaves more than ``enough`` tolerances, the splines join it.

        They stay only if they reach the tolerance or halve the error. Otherwise they would take over a part of each
        kink, which the hidden layers must then cancel elsewhere.
        """
        network, before = self.network, copy.deepcopy(self.network.state_dict())
        plain = self._solve(x, target, hidden=True, splines=False)
        if plain.excess <= enough or not network.has_splines:
            return plain
        network.load_state_dict(before)
        both = self._solve(x, target, hidden=True, splines=True, turns=int(network.uses_splines))
        return both if both.error <= max(both.allowed, plain.error / 2) else self._restore(plain)

    def _solve(self, x: Tensor, target: Tensor, hidden: bool, splines: bool, turns: int = 0) -> _Fit:
        network, fitter = self.network, self.context.fitter
        fitter.require_finite(self.name, not bool(target.isfinite().all()))
        solver = LeastSquares(network, x, self.context.ranks.sum, hidden, splines)
        for turn in [True] * turns or [False]:
            solver.fit(target, turn)
            fitter.require_finite(self.name, not bool(torch.isfinite(network.offset + network.head.sum())))
            error, allowed = self._measure()
            if network.span == 1 or error > 3 * _NEW_SLACK * allowed:  # no further turn will mend that
                break
        return _Fit(copy.deepcopy(network.state_dict()), solver, error, allowed)

    def _restore(self, fit: _Fit) -> _Fit:
        self.network.load_state_dict(fit.state)
        return fit

    def _overfits(self, x: Tensor, target: Tensor, error: float) -> bool:
        near = self.context.distribution.near_paths(len(x), x.device)
        squares = self.network.coordinates.weights(x) * (self.network.value(x) - target).square()
        return self.context.ranks.mean(squares[near]) < 0.6 * error**2

    def _joined(self) -> tuple[Tensor, Tensor]:
        return torch.cat([part.x for part in self.data]), torch.cat([part.values(self.network) for part in self.data])

    def _measure(self) -> tuple[float, float]:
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
        return math.sqrt(max(mean(first * second) - uncertainty, 0.0)), max(allowed, noise_share(network.span) * noise)
