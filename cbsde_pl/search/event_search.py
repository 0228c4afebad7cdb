"""The search on the value just before some events, which may jump, and is as costly as the network behind them."""

import dataclasses

import torch
from torch import Tensor

from cbsde_pl.networks.base import Learned
from cbsde_pl.problem.constraints.base import Constraint
from cbsde_pl.sampling.random import Stream
from cbsde_pl.search import heuristics
from cbsde_pl.search.base import Search, distance_grid
from cbsde_pl.search.function_search import FunctionSearch
from cbsde_pl.search.line_search import LineSearch
from cbsde_pl.search.network_search import NetworkSearch, network_objective
from cbsde_pl.search.objective import Moves, ray

#: Distances in units.
_PROBES = tuple(0.006 * 2**k for k in range(11))


class EventSearch(FunctionSearch):
    """The later value obeys the limit already, so the moves that gain mostly end on the edges of the events' pieces.

    Coarse probes along the axes tell which points are near an edge. Those are searched, and the others follow them.
    """

    negligible = 5e-5
    _ZOOMS = 8

    def __init__(self, value: Learned, constraint: Constraint, stream: Stream, effort: int) -> None:
        objective = network_objective(value, constraint, None)
        super().__init__(objective, value.network.coordinates, value.network.baskets / objective.unit, stream, effort)
        self.probes, self.rows = distance_grid(_PROBES, effort), 4 * self.rows
        self.far = torch.cat([self.probes, self.far[self.far.abs() < 10]]).unique()

    def __call__(self, x: Tensor) -> Moves:
        moves = self.start(x)
        # Each probe is twice as far as the last, so at half the cost it shows any jump that is worth reaching.
        probes = dataclasses.replace(
            moves[torch.arange(len(x), device=x.device)], objective=dataclasses.replace(self.objective, cost_factor=0.5)
        )
        for axis in self.objective.unit.diag()[self.objective.axes]:
            probes.line(ray(axis[None]), self.probes, zooms=0)
        moves.improve(probes.moved, lambda some: heuristics.along_axes(some, self.far, self._ZOOMS, find_jumps=True))
        known = self.share(moves)
        if self.dim > 1:
            if known:
                heuristics.cheapest_subsets(moves, self.ends, self.known, self.stream)
            self.attempt(moves, self._explore)
            moves.improve(moves.moved, lambda some: self.refine(some, self.effort))
        return moves


def search_of(
    value: Learned, constraint: Constraint, stream: Stream, effort: int, thin_axes: Tensor | None = None
) -> Search:
    if value.has_events:
        return (LineSearch if value.network.span == 1 else EventSearch)(value, constraint, stream, effort)
    return NetworkSearch(value.network, constraint, stream, effort, thin_axes)
