"""The facelift guided by a search."""

import dataclasses

import torch
from torch import Tensor

from cbsde_pl.networks.perceptron import Network
from cbsde_pl.sampling.distribution import KINDS
from cbsde_pl.scheme.hyperparameters import FIRST_POINTS
from cbsde_pl.search.gain_rate import bound_gain
from cbsde_pl.search.network_search import NetworkSearch
from cbsde_pl.search.objective import Moves
from cbsde_pl.training.context import TrainingContext
from cbsde_pl.training.modules.base import StageResult
from cbsde_pl.training.modules.facelift import FaceliftModule
from cbsde_pl.training.stages.facelift import FaceliftInput, InnerDate, violations

#: Points on which a network is searched first, to see whether the date needs a facelift at all.
_SCREEN_POINTS = 256
#: A root-mean-square lift under these shares of the values' scale and of φ's own error waits until it has grown.
_SMALLEST_LIFT, _SMALLEST_TO_ERROR = 2e-4, 0.3
#: With a target to follow, the gradient penalty needs only this share of a batch.
_PENALISED_SHARE = 0.125


def guided_facelift(context: TrainingContext, name: str, lift: FaceliftInput) -> FaceliftModule | StageResult:
    """Search for a target at each point, train on it, and finish by least squares. An idle date needs no fit."""
    settings, ranks, inner = context.settings, context.ranks, lift.inner
    everywhere, x = context.points(name, lift.t, 1 if inner else FIRST_POINTS)
    stream, effort = context.stream(name, "search", own=True), settings.search.effort
    target = phi = lift.phi(x)
    figures: dict[str, float] = {}
    if inner and lift.constraint:
        search = NetworkSearch(inner.network, lift.constraint, stream, effort, inner.thin_axes)
        # Outside its region a network's errors would pass for lifts, so points there take the lift of its edge.
        starts = x.clamp(inner.network.region.lower, inner.network.region.upper)
        few = starts[: _SCREEN_POINTS * effort * (4 if x.shape[1] < 3 else 1)]
        due, figures["pressure"] = _screen(context, name, inner, search(few))
        if not due and inner.may_skip:
            return StageResult({}, figures | {"lift": 0.0})
        found = [search(block) for block in ranks.blocks(starts, search.rows)]
        target = phi + (torch.cat([moves.value() for moves in found]) - lift.phi(starts)).clamp_min(0)
        figures["edge"] = ranks.mean(_gain_at_edge(found[0], inner.network, context.distribution.bounds))
    elif lift.exact:
        wide = lift.exact.search(stream, effort)
        target = phi + (torch.cat([wide(block).value() for block in ranks.blocks(x, wide.rows)]) - phi).clamp_min(0)
    network, new = context.network(name, lift.t, everywhere, settings.facelift.activation)
    weight = network.coordinates.weights(x)
    if new:
        deviation = ranks.mean(weight * (target - ranks.mean(target)).square()) ** 0.5
        network.size.fill_(max(deviation, context.size))
    context.prepare(name, network, x, target, new)
    data = {"x": x, "phi": phi, "target": target, "weight": weight}
    plan = context.plan(context.drawn_from(name, data), context.hyperparameters.facelift_iterations, new, network)

    def finish() -> StageResult:
        for turn in (True, True, False) if new else (False,):
            context.refit_output(name, network, x, target, turn)
        context.centre(network, (target - network.value(x))[::KINDS])
        figures.update(lift=ranks.mean(target - phi), fit_error=float(network.error))
        return StageResult(
            {"value": network.truncated(settings.facelift.truncate)}, figures | violations(context, name, lift, network)
        )

    module = FaceliftModule(plan, network, lift.constraint, context.hyperparameters.epsilon, _PENALISED_SHARE)
    module.finish = finish
    return module


def _screen(context: TrainingContext, name: str, date: InnerDate, moves: Moves) -> tuple[bool, float]:
    """Whether the moves of a few points call for a lift, and how much the equation can have added to their gain."""
    network, model, moved = date.network, date.model, moves.moved
    phi, some, added = network.value(moves.x), moves[moved], 0.0
    if len(some):
        ends = model.dynamics.confine(some.x + some.v)
        state = phi[moved], network.value_and_gradient(ends)[1]
        added = bound_gain(model, date.times, some.x, ends, *state, context.stream(name, "pressure", own=True))
    added = context.ranks.mean(moves.x.new_tensor([min(added, context.size)]))
    gain = moves.value() - phi
    seen = context.ranks.mean(network.coordinates.weights(moves.x) * gain.square()) ** 0.5
    smallest = _SMALLEST_LIFT * context.size
    return min(seen, date.gain_bound + added) >= smallest and seen >= _SMALLEST_TO_ERROR * float(network.error), added


def _gain_at_edge(moves: Moves, network: Network, bounds: tuple[Tensor, Tensor]) -> Tensor:
    """For the core points, how much of the lift is lost if moves stop short of the trained region's edge.

    An edge that is a bound of the state space does not count.
    """
    moves, objective, coordinates = moves[::KINDS], moves.objective, network.coordinates
    lower, upper = (
        torch.where(
            (edge - bound.to(edge)).abs() < 0.01 * objective.unit, edge, coordinates.decode(coordinates(edge) + step)
        )
        for edge, bound, step in zip((objective.lower, objective.upper), bounds, (0.5, -0.5), strict=True)
    )
    near = dataclasses.replace(objective, lower=lower, upper=upper)
    inside = moves.under(near)
    inside.offer(torch.zeros_like(moves.v[:, None]))
    return (moves.value() - inside.value()).clamp_min(0)
