"""For a solve: the searches that are quick enough to stand in for a fitted facelift on a date with events."""

import dataclasses
from typing import cast

import torch
from torch import Tensor

from cbsde_pl.errors import UnsuitableError
from cbsde_pl.networks.base import Learned, Network
from cbsde_pl.networks.composite import Composite
from cbsde_pl.problem.constraints.base import Constraint
from cbsde_pl.problem.events.base import Value
from cbsde_pl.problem.problem import Model
from cbsde_pl.sampling.random import Stream
from cbsde_pl.search.base import Search
from cbsde_pl.search.line_search import LineSearch
from cbsde_pl.search.network_search import network_objective
from cbsde_pl.search.objective import Moves
from cbsde_pl.strategy.decision import Decision
from cbsde_pl.strategy.edges import cross, edges_at
from cbsde_pl.strategy.scope import keeps_limit, steepens
from cbsde_pl.strategy.tactics import Crossing, Tactic

#: The points on which the crossings are tried, and the mean gain there that earns one its place, in the values' scale.
_PILOT, _NEGLIGIBLE = 2048, 1e-5


def quick_search(model: Model, value: Learned) -> Search:
    """Of the ``value`` just before a date's events: a table on one asset, and on more the crossings of their edges."""
    constraint, stream = cast(Constraint, model.constraint), Stream("pilot", device=value.network.size.device)
    if value.network.span == 1:
        return LineSearch(value, constraint, stream, 1)
    return EdgeSearch(model, cast(Composite, value), constraint, stream)


def ends_on_edges(model: Model, t: float, x: Tensor) -> bool:
    """Whether there is no reason for a move at t to end anywhere but on an edge, judged at states x (n, d)."""
    hidden = any(event.has_callables or event.is_choice for event in model.events_at(t))
    plain = model.driver.affine and not model.driver.has_running_part and keeps_limit(model)
    return plain and not hidden and not steepens(model, t, x)


class EdgeSearch(Search):
    """Moves across the edges that the events' formulas show, each within the distance at which a pilot saw it gain."""

    def __init__(self, model: Model, value: Composite, constraint: Constraint, stream: Stream) -> None:
        super().__init__(network_objective(value, constraint, None), stream, 1)
        network, size = value.network, self.objective.size
        x = network.typical(1.3 * stream.normal(_PILOT, model.dim), model).clamp(*network.region.bounds)
        # A small jump is worth only a short move, so half of the points go to all distances from the edges.
        edges = edges_at(model, value.t, x[:512])
        for place, edge in enumerate(edges):
            some = x[: _PILOT // 2][place :: len(edges)]
            ends = cross(edge, value.t, some, constraint, torch.ones_like(x[0]), 1e20)
            some.lerp_(ends, 1 - 1e-3 ** stream.uniform(len(some), 1))
        self.decision = _Crossings(model, value.t, network).tuned(
            x, network.coordinates.scale, size, _NEGLIGIBLE * size
        )
        self.idle = not self.decision.tactics

    def __call__(self, x: Tensor) -> Moves:
        moves = self.start(x)
        moves.offer((self.objective.constraint.chart(self.decision.moves(x)[0]) - moves.x)[:, None])
        return moves

    def values(self, x: Tensor) -> Tensor:
        return self.decision.value(x)


class _Crossings(Decision):
    def all_tactics(self, x: Tensor, unit: Tensor, size: float, like: Decision | None = None) -> list[Tactic]:
        try:
            tactics = super().all_tactics(x, unit, size, like)
        except UnsuitableError:  # the audit then calls for a fit
            return []
        return [
            dataclasses.replace(tactic, propose=_Within(tactic.propose, cast(Network, self.network)))
            for tactic in tactics
            if isinstance(tactic.propose, Crossing)
        ]


@dataclasses.dataclass(frozen=True)
class _Within:
    """A crossing that stops at the end of the network's trained region."""

    crossing: Crossing
    network: Network

    def __call__(self, t: float, phi: Value, x: Tensor, reach: float, budget: float) -> tuple[Tensor, Tensor, Tensor]:
        rows, distance, ends = self.crossing(t, phi, x, reach, budget)
        lower, upper = self.network.region.bounds
        return rows, distance, ends.clamp(x[rows].minimum(lower), x[rows].maximum(upper))
