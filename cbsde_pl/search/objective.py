"""The objective of the facelift search, φ(x + v) − δ_C(v), and the best move v found so far from each point."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from cbsde_pl.problem.constraints.base import Constraint
from cbsde_pl.sampling.blocks import block_rows
from cbsde_pl.sampling.coordinates import Coordinates

#: Maps line parameters (n, k) to moves (n, k, d).
Path = Callable[[Tensor], Tensor]

#: Numbers in a block of trial moves: about what a processor's cache holds.
_BLOCK = 2**17


@dataclass(frozen=True)
class Objective:
    """In the constraint's chart. ``lower``, ``upper`` and ``unit`` are (d,), and ``size`` is the scale of φ."""

    function: Callable[[Tensor], Tensor]
    constraint: Constraint
    lower: Tensor
    upper: Tensor
    unit: Tensor
    size: float
    #: Charged for each unit of distance when a move is chosen, but not when it is valued. It keeps the search
    #: from collecting errors of φ.
    distance_penalty: float
    #: Multiplies δ_C, likewise only when a move is chosen.
    cost_factor: float = 1.0
    #: How far φ may be wrong at points (..., d), beyond its usual error. A move is charged its rise, likewise.
    tail_error: Callable[[Tensor], Tensor] | None = None

    @classmethod
    def of(
        cls,
        function: Callable[[Tensor], Tensor],
        constraint: Constraint,
        bounds: tuple[Tensor, Tensor],
        coordinates: Coordinates,
        size: float,
        distance_penalty: float,
        **options: Any,
    ) -> Self:
        """From a function of the state, to be searched within ``bounds`` of the state."""
        charted = (lambda w: function(constraint.state(w))) if constraint.logarithmic else function
        unit, (lower, upper) = coordinates.unit / constraint.stretch(coordinates.origin), map(constraint.chart, bounds)
        return cls(charted, constraint, lower, upper, unit, size, distance_penalty, **options)

    @property
    def axes(self) -> list[int]:
        """The coordinates that a move may change."""
        return self.constraint.movable(len(self.unit)).nonzero()[:, 0].tolist()


@dataclass
class Moves:
    """For points x (n, d) of the chart: bounds on the move, the best move ``v`` (n, d) and its ``score`` (n,)."""

    objective: Objective
    x: Tensor
    least: Tensor
    most: Tensor
    v: Tensor
    score: Tensor

    @classmethod
    def start(cls, objective: Objective, x: Tensor) -> Self:
        """No move yet."""
        least, most = (objective.lower - x).clamp_max(0), (objective.upper - x).clamp_min(0)
        fixed = ~objective.constraint.movable(x.shape[1]).to(x.device)
        least, most = least.masked_fill(fixed, 0.0), most.masked_fill(fixed, 0.0)
        if objective.constraint.separable:
            axes = torch.eye(x.shape[1]).to(x)
            least[:, objective.constraint.support(-axes).isinf()] = 0
            most[:, objective.constraint.support(axes).isinf()] = 0
        return cls(objective, x, least, most, torch.zeros_like(x), objective.function(x).clone())

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, rows: Tensor | slice) -> "Moves":
        return Moves(self.objective, *(part[rows] for part in (self.x, self.least, self.most, self.v, self.score)))

    def __setitem__(self, rows: Tensor | slice, other: "Moves") -> None:
        self.v[rows], self.score[rows] = other.v, other.score

    def improve(self, rows: Tensor, heuristic: Callable[["Moves"], object]) -> Tensor:
        """Apply a heuristic to some rows (m,), and return the gains in their scores: (m,)."""
        some = self[rows]
        if len(rows):
            heuristic(some)
        gains = some.score - self.score[rows]
        self[rows] = some
        return gains

    def under(self, objective: Objective) -> "Moves":
        """A copy that holds the same moves, scored under another objective."""
        other = dataclasses.replace(Moves.start(objective, self.x), score=torch.full_like(self.score, -torch.inf))
        other.offer(self.v[:, None])
        return other

    @property
    def moved(self) -> Tensor:
        """Indices of the points that have a move."""
        return self.v.any(1).nonzero()[:, 0]

    @property
    def ends(self) -> Tensor:
        """The states (n, d) that the moves lead to."""
        return self.objective.constraint.state(self.x + self.v)

    def clip(self, v: Tensor) -> Tensor:
        """Moves (n, k, d), cut to the bounds."""
        return v.clamp(self.least[:, None], self.most[:, None])

    def heights(self, v: Tensor) -> Tensor:
        """φ(x + v) for clipped moves (n, k, d): (n, k)."""
        # The clamp undoes rounding, which could put x + v on or under a floor.
        u = (self.x[:, None] + v).clamp_min_(torch.minimum(self.x, self.objective.lower)[:, None])
        return self.objective.function(u.flatten(0, 1)).view(v.shape[:2])

    def costs(self, v: Tensor, heights: Tensor) -> Tensor:
        """What is charged for moves (n, k, d) that end at ``heights``, when choosing among them."""
        objective, constraint, x = self.objective, self.objective.constraint, self.x[:, None]
        costs = (
            constraint.charge(heights, objective.cost_factor * constraint.quick_support(v))
            + objective.distance_penalty * (v.square() @ objective.unit**-2).sqrt()
        )
        return (
            costs
            if objective.tail_error is None
            else costs + (objective.tail_error(x + v) - objective.tail_error(x)).clamp_min(0)
        )

    def value(self) -> Tensor:
        """φ(x + v) − δ_C(v), a lower bound of the facelift: (n,)."""
        height, constraint = self.heights(self.v[:, None])[:, 0], self.objective.constraint
        return height - constraint.charge(height, constraint.support(self.v))

    def offer(self, v: Tensor) -> tuple[Tensor, Tensor]:
        """Try moves (n, k, d) and keep any that is better. Returns their scores and costs, each (n, k)."""
        rows = block_rows(max(1, _BLOCK // v[0].numel()), v[0].numel(), v.device)
        if len(v) > rows:
            # Slices are views, so what they keep is kept here.
            blocks = [self[start : start + rows].offer(v[start : start + rows]) for start in range(0, len(v), rows)]
            return torch.cat([block[0] for block in blocks]), torch.cat([block[1] for block in blocks])
        v = self.clip(v)
        heights = self.heights(v)
        costs = self.costs(v, heights)
        scores = (heights - costs).nan_to_num_(nan=-torch.inf, posinf=torch.inf, neginf=-torch.inf)
        best, index = scores.max(1)
        better = (best > self.score).nonzero()[:, 0]
        self.v[better], self.score[better] = v[better, index[better]], best[better]
        return scores, costs

    def line(self, path: Path, grid: Tensor, zooms: int, find_jumps: bool = False) -> tuple[Tensor, Tensor]:
        """Search along a path: a sorted ``grid`` (k,) or (n, k), then ``zooms`` halvings around its best point.

        If ``find_jumps``, also around the point that would be best at its cheaper neighbour's cost: a cliff may lie
        between the two. Returns the best parameter and its score, each (n,).
        """
        grid = grid.to(self.x).expand(len(self), -1)
        scores, costs = self.offer(path(grid))
        picks = scores.argmax(1, keepdim=True)
        if find_jumps:
            padded = torch.cat([costs[:, :1], costs, costs[:, -1:]], dim=1)
            saving = (costs - torch.minimum(padded[:, :-2], padded[:, 2:])).nan_to_num(0.0, 0.0, 0.0)
            # Only where φ rose, or the long last steps of the grid would always look best.
            heights = scores + costs
            padded = torch.cat([heights[:, :1], heights, heights[:, -1:]], dim=1)
            rise = (heights - torch.minimum(padded[:, :-2], padded[:, 2:])).nan_to_num(0.0, 0.0, 0.0)
            promise = scores + torch.minimum(saving, rise).clamp(0, 4 * self.objective.size)
            picks = torch.cat([picks, promise.scatter(1, picks, -torch.inf).argmax(1, keepdim=True)], dim=1)
        middle, top = grid.gather(1, picks), scores.gather(1, picks)
        left, right = grid.gather(1, (picks - 1).clamp_min(0)), grid.gather(1, (picks + 1).clamp_max(grid.shape[1] - 1))
        for _ in range(zooms):
            before, after = (left + middle) / 2, (middle + right) / 2
            low, high = self.offer(path(torch.cat([before, after], dim=1)))[0].chunk(2, dim=1)
            down, up = (low > top) & (low >= high), (high > top) & (high > low)
            left, middle, right = (
                torch.where(down, left, torch.where(up, middle, before)),
                torch.where(down, before, torch.where(up, after, middle)),
                torch.where(down, middle, torch.where(up, right, after)),
            )
            top = torch.maximum(top, torch.maximum(low, high))
        top, index = top.max(1)
        return middle.gather(1, index[:, None])[:, 0], top


def ray(direction: Tensor, base: Tensor | None = None) -> Path:
    """base + t·direction, for (n, d) or (1, d)."""
    if base is None:
        return lambda t: t[..., None] * direction[:, None]
    return lambda t: torch.addcmul(base[:, None], t[..., None], direction[:, None])


def shrink(constraint: Constraint, v: Tensor, step: Tensor) -> Tensor:
    """The proximal map of step·δ_C at v (n, d), by Moreau's identity. ``step`` is (n, 1), or (n, d) for a box."""
    p = v / step
    return step * (p - constraint.project(p))
