"""The facelift guided by a search."""

import dataclasses
import functools
import math
from typing import cast

import torch
from torch import Tensor

from cbsde_pl.networks.base import Network
from cbsde_pl.problem.constraints.base import Constraint
from cbsde_pl.sampling.distribution import KINDS
from cbsde_pl.scheme.effort import FitPolicy, tolerance
from cbsde_pl.search.base import Search
from cbsde_pl.search.event_search import search_of
from cbsde_pl.search.gain_rate import bound_gain
from cbsde_pl.search.objective import Moves
from cbsde_pl.training.context import TrainingContext
from cbsde_pl.training.modules.base import StageModule, StageResult
from cbsde_pl.training.stages.facelift import GAIN_ADDED, FaceliftInput, InnerDate, violations
from cbsde_pl.training.stages.regression import Regression, Targets

#: Points on which a network is searched first, to see whether the date needs a facelift at all.
_SCREEN_POINTS = 256
#: A root-mean-square lift under these shares of the values' scale and of φ's own error waits until it has grown.
_SMALLEST_LIFT, _SMALLEST_TO_ERROR = 2e-4, 0.3


class GuidedFacelift:
    """Searches for a target at each point, and fits a network to them. An idle date needs no fit."""

    def __init__(self, context: TrainingContext, name: str, lift: FaceliftInput) -> None:
        self.context, self.name, self.lift, self.ranks = context, name, lift, context.ranks
        self.stream, self.effort = context.stream(name, "search", own=True), context.settings.search.effort
        self.figures: dict[str, float] = {}
        self.search: Search | None = None

    def start(self) -> StageModule | StageResult:
        context, name, lift, inner = self.context, self.name, self.lift, self.lift.inner
        everywhere, x = context.points(name, lift.moment)
        if lift.exact:
            self.search = lift.exact.search(self.stream, self.effort)
        elif inner and lift.constraint:
            self.search = self.inner_search(inner)
            few = _SCREEN_POINTS * self.effort * (4 if inner.value.network.span < 3 or lift.has_events else 1)
            due, deferred = self._screen(inner, self.search(self.inside(x[:few])))
            if not due and inner.may_skip:
                return StageResult({}, self.figures | {"lift": 0.0, "deferred": deferred})
        network, new = context.network(name, lift.moment, everywhere, context.settings.facelift.activation)
        first, fresh = self._targets(x), self._targets(context.fresh_points(name, lift.moment))
        target, mean = first.values(network), self.ranks.mean
        if new:
            deviation = mean(network.coordinates.weights(x) * (target - mean(target)).square()) ** 0.5
            network.size.fill_(max(deviation, context.size))
        share, left, maturity = 1.0, 0.0, inner.model.maturity if inner else lift.t
        if inner and not lift.has_events:
            share, left = (inner.times[-1] - lift.t) / (maturity - lift.t), 1 - lift.t / maturity
        return Regression(
            context,
            name,
            network,
            FitPolicy(context.hyperparameters.facelift_iterations, new, noisy=False),
            data=[first],
            more=lambda k: self._targets(context.points(f"{name} {k}", lift.moment, 2 ** (k - 1))[1]),
            fresh=(fresh, fresh),
            tolerance=tolerance(share, left, network.span, new or lift.has_events, facelift=True),
            module=lambda plan: lift.module(plan, network, lift.phi, lift.constraint, context.hyperparameters.epsilon),
            conclude=functools.partial(self._conclude, network),
        ).start(target)

    def inner_search(self, date: InnerDate) -> Search:
        return search_of(date.value, cast(Constraint, self.lift.constraint), self.stream, self.effort, date.thin_axes)

    def inside(self, x: Tensor) -> Tensor:
        """Outside its region a network's errors would pass for lifts, so points there take the lift of its edge."""
        inner, constraint = self.lift.inner, self.lift.constraint
        if inner is None or constraint is None:
            return x
        edge = x.clamp(*inner.value.network.region.bounds)
        return torch.where(constraint.movable(x.shape[1]).to(x.device), edge, x) if self.lift.has_events else edge

    def _targets(self, x: Tensor) -> Targets:
        phi, inner, inside = self.lift.phi, self.lift.inner, self.inside(x)
        values = phi(x)
        if self.search is not None:
            found = [self.search(block) for block in self.ranks.blocks(inside, self.search.rows)]
            if inner and "edge" not in self.figures:
                self.figures["edge"] = self.gain_at_edge(inner, found[0])
            values = values + (torch.cat([moves.value() for moves in found]) - phi(inside)).clamp_min(0)
        return Targets(x, lambda _: values)

    def _conclude(self, network: Network, x: Tensor, target: Tensor, errors: dict[str, float]) -> StageResult:
        context, lift = self.context, self.lift
        if lift.t:
            context.level(network, x[::KINDS], (target - network.value(x))[::KINDS])
        context.centre(network, (target - network.value(x))[::KINDS])
        errors |= {"lift": self.ranks.mean(target - lift.phi(x)), **violations(context, self.name, lift, network)}
        return StageResult({"value": network.truncated(context.settings.facelift.truncate)}, self.figures | errors)

    def _screen(self, date: InnerDate, moves: Moves) -> tuple[bool, float]:
        """Whether a few points' moves call for a lift, and their gain on the core."""
        context, value, moved, x = self.context, date.value, moves.moved, moves.objective.constraint.state(moves.x)
        phi, some, added = value.value(x), moves[moved], 0.0
        if len(some):
            ends, stream = date.model.dynamics.confine(some.ends), context.stream(self.name, GAIN_ADDED, own=True)
            delta = value.value_and_gradient(ends)[1]
            added = bound_gain(date.model, date.times, x[moved], ends, phi[moved], delta, stream)
        self.figures[GAIN_ADDED] = added = self.ranks.mean(moves.x.new_tensor([min(added, context.size)]))
        # An event may add any gain, and leaves none once it is lifted.
        gain, most = moves.value() - phi, math.inf if value.has_events else date.gain_bound + added
        due = most >= _SMALLEST_LIFT * context.size and self.stands_out(date, x, gain)
        return due, min(self.ranks.mean(gain[::KINDS]), most)

    def stands_out(self, date: InnerDate, x: Tensor, gain: Tensor) -> bool:
        network = date.value.network
        seen = self.ranks.mean(network.coordinates.weights(x) * gain.square()) ** 0.5
        return bool(seen >= max(_SMALLEST_LIFT * self.context.size, _SMALLEST_TO_ERROR * float(network.error)))

    def gain_at_edge(self, date: InnerDate, moves: Moves) -> float:
        """For the core points, how much of the lift is lost if moves stop short of the trained region's edge.

        An edge that is a bound of the state space does not count, and nor does a point at which the claim has ended.
        """
        moves, objective, frame = moves[::KINDS], moves.objective, date.value.network.coordinates
        sides = zip(date.value.network.region.bounds, self.context.distribution.bounds, (0.5, -0.5), strict=True)
        lower, upper = (
            torch.where((edge - bound.to(edge)).abs() < 0.01 * frame.unit, edge, frame.decode(frame(edge) + step))
            for edge, bound, step in sides
        )
        chart = objective.constraint.chart
        if not ((moves.v != 0) & ((moves.ends < lower) | (moves.ends > upper))).any():
            return self.ranks.mean(0 * moves.score)
        inside = moves.under(dataclasses.replace(objective, lower=chart(lower), upper=chart(upper)))
        inside.offer(torch.zeros_like(moves.v[:, None]))
        alive = ~date.value.ends(objective.constraint.state(moves.x))
        return self.ranks.mean((moves.value() - inside.value()).clamp_min(0) * alive)
