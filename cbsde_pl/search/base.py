"""The facelift search: for each x, a move v that makes φ(x + v) − δ_C(v) as large as can be found."""

from collections.abc import Callable

import torch
from torch import Tensor

from cbsde_pl.sampling.blocks import block_rows
from cbsde_pl.sampling.random import Stream
from cbsde_pl.search import heuristics
from cbsde_pl.search.objective import Moves, Objective, shrink

Heuristic = Callable[[Moves], None]


def distance_grid(distances: tuple[float, ...], effort: int = 1) -> Tensor:
    """0 and ± the distances, with ``effort`` − 1 more between each two."""
    knots = torch.tensor([0.0, *distances], dtype=torch.float64)
    shares = torch.arange(1, effort + 1, dtype=torch.float64) / effort
    side = torch.lerp(knots[:-1, None], knots[1:, None], shares).flatten()
    return torch.cat([-side.flip(0), knots[:1], side])


class Search:
    """Spends heuristics where they pay: each is tried on a few points, and on the rest only if it gained there."""

    #: A mean gain under this share of φ's size is not worth a heuristic's time.
    negligible = 1e-5
    lowest_first = False

    def __init__(self, objective: Objective, stream: Stream, effort: int) -> None:
        self.objective, self.stream, self.effort = objective, stream, effort
        #: The count of the coordinates that move, and of all.
        self.dim, self.width = len(objective.axes), len(objective.unit)
        #: Points to search at a time: enough to learn from each other, and few enough to end within seconds.
        self.rows = block_rows(max(256, min(4096, 2**21 // self.dim**2)), self.dim**2, objective.unit.device)
        #: Moves that are not 0, and where they end, each (m, d), from the points searched so far.
        self.known = self.ends = objective.unit.new_zeros(0, self.width)

    def __call__(self, x: Tensor) -> Moves:
        """The best moves found from states (n, d)."""
        raise NotImplementedError

    def start(self, x: Tensor) -> Moves:
        """No move yet from states (n, d)."""
        return Moves.start(self.objective, self.objective.constraint.chart(x))

    def attempt(self, moves: Moves, heuristic: Heuristic, moved_only: bool = False) -> bool:
        """Returns whether the heuristic gained."""
        rows = moves.moved if moved_only else torch.arange(len(moves), device=moves.x.device)
        rows = rows[self.stream.permutation(len(rows))]
        if not len(rows):
            return False
        few = 128 * self.effort
        if self.lowest_first:  # a rare kind of point that others' moves do not suit is most likely among the lowest
            rows = rows[(moves.score[rows].argsort().argsort() >= few // 8).byte().argsort(stable=True)]
        for part in (rows[:few], rows[few:]) if len(rows) > 2 * few else (rows,):
            if not moves.improve(part, heuristic).mean() > self.negligible * self.objective.size / self.effort:
                return False
        return True

    def share(self, moves: Moves) -> bool:
        """Let each point try where some others went. Returns whether any move is known."""
        # Moves that were chosen at a discount end too far in to be of use to others.
        if len(moved := moves.moved) and (moves.objective is self.objective or not len(self.known)):
            self.known, self.ends = moves.v[moved], (moves.x + moves.v)[moved]
        if len(self.known):
            ends = self.ends[self.stream.integers(len(self.ends), (64 if self.dim < 4 else 16) * self.effort)]
            ends = ends.clamp(moves.objective.lower, moves.objective.upper)
            heuristics.to_candidates(moves, ends, self.objective.function(ends))
        return len(self.known) > 0

    def directions(self, normals: Tensor) -> Tensor:
        """The diagonals, and for each of ``normals`` (m, d) itself and the cheapest ways to move along it."""
        constraint, unit = self.objective.constraint, self.objective.unit
        movable = constraint.movable(self.width).to(unit)
        normals = normals * movable
        both = torch.nn.functional.normalize(torch.cat([normals, -normals]), dim=1, eps=1e-300)
        outside = both * 2 * constraint.project(both * 1e12).norm(dim=1, keepdim=True).clamp_min(1e-30)
        cheap = shrink(constraint, outside, unit.new_ones(1, 1))
        directions = torch.cat(
            [
                constraint.cheap_directions(self.width).to(unit),
                torch.stack([unit * movable, movable]),
                normals,
                normals.sign(),
                cheap,
            ]
        )
        directions = torch.nn.functional.normalize(directions[directions.any(1)], dim=1, eps=1e-300)
        return directions[~((directions @ directions.T).abs() > 0.999).tril(-1).any(1)]
