"""The facelift stages, by the guided method or by the paper's penalties."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from cbsde_pl.numerics.cloud import KINDS
from cbsde_pl.numerics.exact import ExactFacelift
from cbsde_pl.numerics.landscape import Moves
from cbsde_pl.numerics.networks import Network
from cbsde_pl.numerics.pressure import most_gain
from cbsde_pl.numerics.random import Stream
from cbsde_pl.numerics.search import FunctionSearch, NetworkSearch
from cbsde_pl.problem.constraints import Constraint
from cbsde_pl.problem.problem import Model
from cbsde_pl.training.facelift import FaceliftModule, LipschitzModule
from cbsde_pl.training.module import Batch
from cbsde_pl.training.plan import FIRST_POINTS
from cbsde_pl.training.stages import Outcome, Workshop

#: Points on which a network is searched first, to see whether the date needs a facelift at all.
_SCREEN_POINTS = 256
#: A root-mean-square lift under these shares of the values' scale and of φ's own error waits until it has grown.
_SMALLEST_LIFT, _SMALLEST_TO_ERROR = 2e-4, 0.3
#: With a target to follow, the gradient penalty needs only this share of a batch.
_PENALISED_SHARE = 0.125


@dataclass(frozen=True)
class Lift:
    """φ at time t, to be lifted. It is either a ``network``, or exact: then ``exact`` searches it, if C is given."""

    t: float
    phi: Callable[[Tensor], Tensor]
    constraint: Constraint | None
    network: Network | None = None
    exact: ExactFacelift | None = None
    #: For a network: the problem, the grid's times up to the next date, the ``pressure`` of all later dates,
    #: and the axes (d,) along which the search doubts it.
    model: Model | None = None
    times: Sequence[float] = ()
    pressure: float = 0.0
    doubted: Tensor | None = None

    def search(self, stream: Stream, effort: int) -> FunctionSearch | NetworkSearch:
        if self.exact is not None:
            return self.exact.search(stream, effort)
        assert self.network is not None and self.constraint is not None
        return NetworkSearch(self.network, self.constraint, stream, effort, self.doubted)


def guided(shop: Workshop, name: str, lift: Lift) -> Outcome:
    """Search for a target at each point, train on it, and finish by least squares."""
    settings, team = shop.settings, shop.team
    everywhere, x = shop.points(name, lift.t, FIRST_POINTS if lift.network is None else 1)
    target = phi = lift.phi(x)
    figures: dict[str, float] = {}
    if lift.constraint is not None:
        search = lift.search(shop.stream(name, "search", own=True), settings.search.effort)
        starts = x
        if lift.network is not None:
            # Outside its region a network's errors would pass for lifts, so points there take the lift of its edge.
            starts = x.clamp(lift.network.region.lower, lift.network.region.upper)
            few = starts[: _SCREEN_POINTS * settings.search.effort * (4 if x.shape[1] < 3 else 1)]
            due, figures["pressure"] = _screen(shop, name, lift, search(few))
            if not due:
                return Outcome({}, figures | {"lift": 0.0})
        found = [search(block) for block in team.blocks(starts, search.rows)]
        target = phi + (torch.cat([moves.value() for moves in found]) - lift.phi(starts)).clamp_min(0)
        if lift.network is not None:
            figures["edge"] = team.mean(_owed_to_edge(found[0], lift.network, shop.cloud.bounds))
    network, new = shop.network(name, lift.t, everywhere, settings.facelift.activation)
    weight = network.coordinates.weights(x)
    if new:
        deviation = team.mean(weight * (target - team.mean(target)).square()) ** 0.5
        network.size.fill_(max(deviation, shop.size))
    shop.prepare(name, network, x, target, new)
    data = {"x": x, "phi": phi, "target": target, "weight": weight}
    course = shop.course(shop.drawn_from(name, data), settings.facelift.iterations, new, network)
    assert settings.facelift.epsilon
    shop.fit(name, FaceliftModule(course, network, lift.constraint, settings.facelift.epsilon, _PENALISED_SHARE))
    for turn in (True, True, False) if new else (False,):
        shop.polish(name, network, x, target, turn)
    shop.centre(network, (target - network.value(x))[::KINDS])
    figures |= {"lift": team.mean(target - phi), "fit_error": float(network.error)}
    return Outcome(
        {"value": network.truncated(settings.facelift.truncate)}, figures | _violations(shop, name, lift, network)
    )


def _screen(shop: Workshop, name: str, lift: Lift, moves: Moves) -> tuple[bool, float]:
    """Whether the moves of a few points call for a lift, and how much the equation can have added to their gain."""
    network, model, moved = lift.network, lift.model, moves.moved
    assert network is not None and model is not None
    phi, some, added = network.value(moves.x), moves[moved], 0.0
    if len(some):
        ends = model.dynamics.confine(some.x + some.v)
        state = phi[moved], network.value_and_gradient(ends)[1]
        added = most_gain(model, lift.times, some.x, ends, *state, shop.stream(name, "pressure", own=True))
    added = shop.team.mean(moves.x.new_tensor([min(added, shop.size)]))
    gain = moves.value() - phi
    seen = shop.team.mean(network.coordinates.weights(moves.x) * gain.square()) ** 0.5
    smallest = _SMALLEST_LIFT * shop.size
    return min(seen, lift.pressure + added) >= smallest and seen >= _SMALLEST_TO_ERROR * float(network.error), added


def _owed_to_edge(moves: Moves, network: Network, bounds: tuple[Tensor, Tensor]) -> Tensor:
    """For the core points, how much of the lift is lost if moves stop short of the trained region's edge.

    An edge that is a bound of the state space does not count.
    """
    moves, land, coordinates = moves[::KINDS], moves.landscape, network.coordinates
    lower, upper = (
        torch.where(
            (edge - bound.to(edge)).abs() < 0.01 * land.unit, edge, coordinates.decode(coordinates(edge) + step)
        )
        for edge, bound, step in zip((land.lower, land.upper), bounds, (0.5, -0.5), strict=True)
    )
    near = dataclasses.replace(land, lower=lower, upper=upper)
    inside = moves.under(near)
    inside.offer(torch.zeros_like(moves.v[:, None]))
    return (moves.value() - inside.value()).clamp_min(0)


def _violations(shop: Workshop, name: str, lift: Lift, network: Network) -> dict[str, float]:
    """On fresh points: the distance of the gradient from C, and how far the network lies under φ."""
    if lift.constraint is None:
        return {}
    x = shop.cloud.sample(lift.t, 1024, shop.stream(name, "fresh"), quasi=False)
    value, gradient = network.value_and_gradient(x)
    return {
        "constraint_violation": float((gradient - lift.constraint.project(gradient)).norm(dim=1).mean()),
        "domination_gap": float((lift.phi(x) - value).clamp_min(0).mean()),
    }


def penalty_rounds(shop: Workshop, name: str, label: str, lift: Lift) -> list[Outcome]:
    """The paper's rounds from above. They stop when the L2 distance to φ no longer falls. The last is the result."""
    rounds: list[Outcome] = []
    for index in range(1 if lift.constraint is None else shop.settings.facelift.rounds + 1):
        own = f"{name}_round{index}"
        work = functools.partial(_round, shop, own, lift, rounds[-1].networks["value"] if rounds else None)
        outcome = shop.stage(own, f"{label}, round {index}", work, counted=False)
        if rounds and outcome.figures["l2_distance"] >= rounds[-1].figures["l2_distance"]:
            break
        rounds.append(outcome)
    shop.monitor.end(stored=False)
    return rounds


def _round(shop: Workshop, name: str, lift: Lift, previous: Network | None) -> Outcome:
    settings = shop.settings.facelift
    everywhere, own = shop.points(name, lift.t)
    network, new = shop.network(name, lift.t, everywhere, settings.activation)

    def draw(key: int | str, count: int) -> Batch:
        x = shop.cloud.sample(lift.t, count, shop.stream(name, "batch", key, own=True), quasi=False)
        phi = lift.phi(x)
        batch = {"x": x, "phi": phi, "target": phi, "weight": torch.ones_like(phi)}
        return batch if previous is None else {**batch, "previous": previous.value(x)}

    if new:
        shop.centre(network, lift.phi(own) - network.value(own))
    assert settings.epsilon
    shop.fit(
        name,
        FaceliftModule(
            shop.course(draw, settings.iterations, new, network), network, lift.constraint, settings.epsilon
        ),
    )
    # The same points in every round, so that the distances compare.
    x = shop.cloud.sample(lift.t, shop.settings.optim.validation_points, shop.stream("distance"))
    gap = network.value(x) - lift.phi(x)
    figures = {"lift": float(gap.mean()), "l2_distance": float(gap.square().mean().sqrt())}
    return Outcome({"value": network.truncated(settings.truncate)}, figures | _violations(shop, name, lift, network))


def lipschitz_refit(shop: Workshop, name: str, t: float, y: Network) -> Outcome:
    """y again, with its slope bounded."""
    settings = shop.settings
    assert settings.facelift.lipschitz
    everywhere, x = shop.points(name, t)
    network = y.successor(y.coordinates, everywhere)
    data = {"x": x, "target": y.value(x), "weight": y.coordinates.weights(x)}
    course = shop.course(shop.drawn_from(name, data), settings.dbdp.iterations, False, network)
    shop.fit(name, LipschitzModule(course, network, settings.facelift.lipschitz))
    return Outcome({"y": network.truncated(settings.facelift.truncate)})
