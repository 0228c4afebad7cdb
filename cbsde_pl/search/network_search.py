"""The search on a network."""

from collections.abc import Callable

import torch
from torch import Tensor

from cbsde_pl.networks.base import Learned, Network
from cbsde_pl.problem.constraints.base import Constraint
from cbsde_pl.sampling.random import Stream
from cbsde_pl.search import heuristics
from cbsde_pl.search.base import Heuristic, Search, distance_grid
from cbsde_pl.search.objective import Moves, Objective

#: Distances in units.
_NEAR = (0.2, 0.5, 0.9, 1.5, 2.4, 4.0)
#: In errors of the last fit, which far from the centre are 10 to 30 times their root mean square.
_TAIL_RATE, _MOST_TAIL_ERROR = 3.0, 30.0
#: The penalty for a unit of distance: in errors of the last fit, and in sizes for the errors that it inherited.
_PENALTY_ERRORS, _PENALTY_SIZES = 1.5, 3e-4


class NetworkSearch(Search):
    """Searches where a network was trained, with few values and with gradients: it is costly but smooth.

    ``thin_axes`` (d,) marks the axes along which its points thin out, so that a gain far out may be an error.
    """

    # What one date's search leaves, the next date's finds.
    negligible = 5e-5
    _PILOT = 256

    def __init__(
        self, network: Network, constraint: Constraint, stream: Stream, effort: int, thin_axes: Tensor | None = None
    ) -> None:
        region, frame = network.region, network.coordinates
        objective = network_objective(network, constraint, thin_axes)
        super().__init__(objective, stream, effort)
        self.network, self.near = network, distance_grid(_NEAR, effort)
        self.lines, candidates = self.directions(network.baskets / objective.unit), region.landmarks
        if self.width < 4:
            spread = torch.lerp(frame(region.lower), frame(region.upper), stream.sobol(192 * effort, self.width))
            candidates = torch.cat([candidates, frame.decode(spread)])
        self.candidates = constraint.chart(candidates)

    def __call__(self, x: Tensor) -> Moves:
        if not len(self.known) and len(x) > 4 * self._PILOT:
            self(x[: self._PILOT])
        moves = self.start(x)
        heuristics.to_candidates(moves, self.candidates, self.objective.function(self.candidates))
        # Following the moves of other points is far cheaper than scanning, which then seldom has more to add.
        self._follow(moves)
        self._ascend(moves)
        scans: list[Heuristic] = [lambda m: heuristics.along_axes(m, self.near, 1, find_jumps=False)]
        if self.dim > 1:
            scans.append(lambda m: heuristics.along_directions(m, self.lines, self.near, 1, find_jumps=False))
        for scan in scans:
            self.attempt(moves, scan)
        for _ in range(3 * self.effort):
            if not self.share(moves) or not self._follow(moves) | self.attempt(moves, self._ascend, moved_only=True):
                break
        return moves

    def _follow(self, moves: Moves) -> bool:
        if self.dim == 1 or not len(self.known):
            return False
        axes = self.attempt(moves, lambda m: heuristics.sweep(m, self.ends, self.known, self.near[:0], 0, self.stream))
        return self.attempt(moves, lambda m: heuristics.borrow_directions(m, self.known, 0, self.stream)) or axes

    def _ascend(self, moves: Moves) -> None:
        heuristics.ascend(moves, self._exposure, 5 * self.effort)

    def _exposure(self, w: Tensor) -> Tensor:
        constraint = self.objective.constraint
        x = constraint.state(w)
        value, gradient = self.network.value_and_gradient(x)
        return gradient * constraint.per_share(x, value.clamp_min(1e-6 * self.objective.size))


def network_objective(value: Learned, constraint: Constraint, thin_axes: Tensor | None) -> Objective:
    network = value.network
    size, bounds = float(network.size), network.region.bounds
    penalty = _PENALTY_ERRORS * float(network.error) + _PENALTY_SIZES * size
    tail_error = _tail_error(network, constraint, thin_axes) if thin_axes is not None and network.span > 1 else None
    return Objective.of(value.value, constraint, bounds, network.coordinates, size, penalty, tail_error=tail_error)


def _tail_error(network: Network, constraint: Constraint, axes: Tensor) -> Callable[[Tensor], Tensor]:
    """A network's error grows as its points thin out: here, with the fall of a normal log density past their median."""
    frame, error = network.coordinates, float(network.error)
    counted = axes.to(frame.scale)
    usual = (frame(network.region.landmarks).square() @ counted).median()
    return lambda w: (
        error * (_TAIL_RATE * (frame(constraint.state(w)).square() @ counted - usual) / 2).clamp(0, _MOST_TAIL_ERROR)
    )
