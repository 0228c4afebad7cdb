"""The search on a function that is known exactly."""

from torch import Tensor

from cbsde_pl.sampling.coordinates import Coordinates
from cbsde_pl.sampling.random import Stream
from cbsde_pl.search import heuristics
from cbsde_pl.search.base import Heuristic, Search, distance_grid
from cbsde_pl.search.objective import Moves, Objective

#: Distances in units, that is, in standard deviations of X_T.
_FAR = (0.04, 0.15, 0.3, 0.5, 0.75, 1.05, 1.4, 1.9, 2.5, 3.3, 4.5, 6.5, 10, 20, 60, 1e3, 1e5, 1e15)
_LOCAL = (0.03, 0.25, 1.0)


class FunctionSearch(Search):
    """Searches far, using values alone: φ is cheap and exact, but may jump or be flat.

    ``normals`` (m, d) are directions in which φ changes most.
    """

    lowest_first = True
    _ZOOMS = 10

    def __init__(self, objective: Objective, coordinates: Coordinates, normals: Tensor, stream: Stream, effort: int):
        super().__init__(objective, stream, effort)
        chart, self.lines = objective.constraint.chart, self.directions(normals)
        self.far, self.local = distance_grid(_FAR, effort * (4 if self.dim == 1 else 1)), distance_grid(_LOCAL, effort)
        count = (1024 if self.dim < 4 else 256) * effort
        candidates = coordinates.decode(stream.normal(count, self.width) * (0.5 + 5 * stream.uniform(count, 1) ** 2))
        self.candidates = chart(candidates).clamp(objective.lower, objective.upper)
        self.heights = objective.function(self.candidates)
        #: Restarts are costly, so they stop once they have failed to gain in a block of points.
        self.restarting = self.dim > 1

    def __call__(self, x: Tensor) -> Moves:
        moves = self.rough(x)
        self.refine(moves, 3)
        if self.restarting:
            self.restarting = self.attempt(moves, lambda some: heuristics.continuation(some, 12.0, self._improve))
        self.refine(moves, 5 * self.effort)
        return moves

    def rough(self, x: Tensor) -> Moves:
        """The first, global part of the search."""
        moves = self.start(x)
        heuristics.along_axes(moves, self.far, self._ZOOMS if self.dim == 1 else 5, find_jumps=True)
        self.attempt(moves, self._explore)
        return moves

    def refine(self, moves: Moves, rounds: int) -> None:
        zooms, stream = self._ZOOMS, self.stream
        anywhere: list[Heuristic] = [lambda m: heuristics.sweep(m, self.ends, self.known, self.local, zooms, stream)]
        onward: list[Heuristic] = []
        if self.dim > 1:
            anywhere.append(lambda m: heuristics.borrow_directions(m, self.known, zooms, stream))
            anywhere.insert(0, lambda m: heuristics.towards_centre(m, self.ends, zooms + 6))
            onward += [lambda m: heuristics.slide(m, zooms)] * (not self.objective.constraint.iterative)
            onward.append(lambda m: heuristics.jitter(m, zooms, stream))
        for _ in range(rounds):
            if not self.share(moves):
                return
            before = moves.score.clone()
            if self.dim > 1:  # cheap, and needed by too few points for a trial on some to show it
                heuristics.cheapest_subsets(moves, self.ends, self.known, stream)
            gains = [self.attempt(moves, heuristic, moved_only=heuristic in onward) for heuristic in anywhere + onward]
            if not any(gains) and not (moves.score - before).mean() > self.negligible * self.objective.size:
                return

    def _explore(self, moves: Moves) -> None:
        heuristics.to_candidates(moves, self.candidates, self.heights)
        if self.dim > 1:
            heuristics.along_directions(moves, self.lines, self.far, self._ZOOMS, find_jumps=True)

    def _improve(self, restart: Moves) -> None:
        if not restart.v.any():
            self._explore(restart)
        self.refine(restart, 1)
