"""The facelift guided by a search."""

import dataclasses
import math

import torch
from torch import Tensor

from cbsde_pl.networks.base import Network
from cbsde_pl.networks.composite import Composite
from cbsde_pl.sampling.distribution import KINDS
from cbsde_pl.scheme.effort import tolerance
from cbsde_pl.search.base import Search
from cbsde_pl.search.event_search import search_of
from cbsde_pl.search.function_search import FunctionSearch
from cbsde_pl.search.gain_rate import bound_gain
from cbsde_pl.search.objective import Moves
from cbsde_pl.training.context import TrainingContext
from cbsde_pl.training.modules.base import StageModule, StageResult
from cbsde_pl.training.modules.facelift import FaceliftModule
from cbsde_pl.training.stages.facelift import GAIN_ADDED, FaceliftInput, InnerDate, violations
from cbsde_pl.training.stages.regression import Regression, Targets

#: Points on which a network is searched first, to see whether the date needs a facelift at all.
_SCREEN_POINTS = 256
#: A root-mean-square lift under these shares of the values' scale and of φ's own error waits until it has grown.
_SMALLEST_LIFT, _SMALLEST_TO_ERROR = 2e-4, 0.3
#: So many targets at most are searched again, if the network lies above them by this share of the values' scale.
_SUSPECTS, _SUSPECT_GAP = 128, 0.05


def guided_facelift(context: TrainingContext, name: str, lift: FaceliftInput) -> StageModule | StageResult:
    """Search for a target at each point, and fit a network to them. An idle date needs no fit."""
    settings, ranks, inner = context.settings, context.ranks, lift.inner
    everywhere, x = context.points(name, lift.moment)
    stream, effort = context.stream(name, "search", own=True), settings.search.effort
    figures: dict[str, float] = {}
    search: Search | None = lift.exact.search(stream, effort) if lift.exact else None

    def inside(x: Tensor) -> Tensor:
        # Outside its region a network's errors would pass for lifts, so points there take the lift of its edge.
        if inner is None or lift.constraint is None:
            return x
        edge = x.clamp(inner.network.region.lower, inner.network.region.upper)
        return torch.where(lift.constraint.movable(x.shape[1]).to(x.device), edge, x) if lift.has_events else edge

    if inner and lift.constraint:
        search = search_of(inner.network, lift.constraint, stream, effort, inner.thin_axes)
        few = inside(x[: _SCREEN_POINTS * effort * (4 if inner.network.span < 3 or lift.has_events else 1)])
        due, figures[GAIN_ADDED], deferred = _screen(context, name, inner, search(few))
        if not due and inner.may_skip:
            return StageResult({}, figures | {"lift": 0.0, "deferred": deferred})

    def lifted(x: Tensor) -> Tensor:
        if search is None:
            return lift.phi(x)
        found = [search(block) for block in ranks.blocks(inside(x), search.rows)]
        if inner and "edge" not in figures:
            figures["edge"] = ranks.mean(_gain_at_edge(found[0], inner.network, context.distribution.bounds))
        return lift.phi(x) + (torch.cat([moves.value() for moves in found]) - lift.phi(inside(x))).clamp_min(0)

    def targets(x: Tensor) -> Targets:
        values = lifted(x)

        def revise(network: Network) -> None:
            if inner or not isinstance(search, FunctionSearch):
                return
            # The network generalises over a rare miss of the search, and so points it out.
            above, rows = (network.value(x) - values).topk(min(_SUSPECTS, len(x)))
            rows = rows[above > _SUSPECT_GAP * network.size]
            if len(rows):
                values[rows] = torch.maximum(values[rows], search.again(x[rows]).value())

        return Targets(x, lambda _: values, revise)

    def conclude(x: Tensor, target: Tensor, errors: dict[str, float]) -> StageResult:
        if lift.t:
            context.level(network, x[::KINDS], (target - network.value(x))[::KINDS])
        context.centre(network, (target - network.value(x))[::KINDS])
        errors |= {"lift": ranks.mean(target - lift.phi(x)), **violations(context, name, lift, network)}
        return StageResult({"value": network.truncated(settings.facelift.truncate)}, figures | errors)

    network, new = context.network(name, lift.moment, everywhere, settings.facelift.activation)
    first, fresh = targets(x), targets(context.fresh_points(name, lift.moment))
    target = first.values(network)
    if new:
        deviation = ranks.mean(network.coordinates.weights(x) * (target - ranks.mean(target)).square()) ** 0.5
        network.size.fill_(max(deviation, context.size))
    left = 1 - lift.t / inner.model.maturity if inner else 0.0
    share = (inner.times[-1] - lift.t) / (inner.model.maturity - lift.t) if inner else 1.0
    return Regression(
        context,
        name,
        network,
        new,
        data=[first],
        more=lambda k: targets(context.points(f"{name} {k}", lift.moment, 2 ** (k - 1))[1]),
        fresh=(fresh, fresh),
        tolerance=tolerance(1.0, 0.0, network.span, True, True)
        if lift.has_events
        else tolerance(share, left, network.span, new, True),
        iterations=context.hyperparameters.facelift_iterations,
        module=lambda plan: FaceliftModule(plan, network, lift.phi, lift.constraint, context.hyperparameters.epsilon),
        conclude=conclude,
    ).start(target)


def _screen(context: TrainingContext, name: str, date: InnerDate, moves: Moves) -> tuple[bool, float, float]:
    """Whether a few points' moves call for a lift, how much the equation can have added, and their gain on the core."""
    network, model, moved = date.network, date.model, moves.moved
    x = moves.objective.constraint.state(moves.x)
    phi, some, added = network.value(x), moves[moved], 0.0
    if isinstance(network, Composite):  # an event may add any gain, and leaves none once it is lifted
        date = dataclasses.replace(date, gain_bound=math.inf)
    if len(some):
        ends = model.dynamics.confine(some.ends)
        state = phi[moved], network.value_and_gradient(ends)[1]
        added = bound_gain(model, date.times, x[moved], ends, *state, context.stream(name, GAIN_ADDED, own=True))
    added = context.ranks.mean(moves.x.new_tensor([min(added, context.size)]))
    gain = moves.value() - phi
    seen = context.ranks.mean(network.coordinates.weights(x) * gain.square()) ** 0.5
    smallest = _SMALLEST_LIFT * context.size
    due = min(seen, date.gain_bound + added) >= smallest and seen >= _SMALLEST_TO_ERROR * float(network.error)
    return due, added, min(context.ranks.mean(gain[::KINDS]), date.gain_bound + added)


def _gain_at_edge(moves: Moves, network: Network, bounds: tuple[Tensor, Tensor]) -> Tensor:
    """For the core points, how much of the lift is lost if moves stop short of the trained region's edge.

    An edge that is a bound of the state space does not count, and nor does a point at which the claim has ended.
    """
    moves, objective, coordinates = moves[::KINDS], moves.objective, network.coordinates
    lower, upper = (
        torch.where(
            (edge - bound.to(edge)).abs() < 0.01 * coordinates.unit, edge, coordinates.decode(coordinates(edge) + step)
        )
        for edge, bound, step in zip((network.region.lower, network.region.upper), bounds, (0.5, -0.5), strict=True)
    )
    near = dataclasses.replace(
        objective, lower=objective.constraint.chart(lower), upper=objective.constraint.chart(upper)
    )
    inside = moves.under(near)
    inside.offer(torch.zeros_like(moves.v[:, None]))
    lost = (moves.value() - inside.value()).clamp_min(0)
    return lost * ~network.ends(objective.constraint.state(moves.x)) if isinstance(network, Composite) else lost
