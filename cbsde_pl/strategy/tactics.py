"""The kinds of move that may attain a date's facelift."""

import math
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from cbsde_pl.problem.constraints.base import Constraint
from cbsde_pl.problem.events.base import Value
from cbsde_pl.strategy.edges import Edge, axis_costs, cross
from cbsde_pl.strategy.scope import gradient_of

#: The lengths that a climb tries first, in standard deviations of X_T. Wider gaps would miss the top of a ramp.
LENGTHS = tuple(2 ** (k / 2) for k in range(-12, 3))


class Proposal(Protocol):
    def __call__(self, t: float, phi: Value, x: Tensor, reach: float, budget: float) -> tuple[Tensor, Tensor, Tensor]:
        """Those rows (m,) of x (n, d) that lie within ``reach``, their distances (m,), and their moves' ends (m, d)."""


@dataclass(frozen=True, eq=False)
class Crossing:
    """To the cheapest point across an edge. The distance is the margin that is missing."""

    edge: Edge
    constraint: Constraint
    favour: Tensor

    def __call__(self, t: float, phi: Value, x: Tensor, reach: float, budget: float) -> tuple[Tensor, Tensor, Tensor]:
        distance = -self.edge.margin(t, x)
        rows = ((distance >= 0) & (distance < reach)).nonzero()[:, 0]
        ends = cross(self.edge, t, x[rows], self.constraint, self.favour.to(x), budget) if len(rows) else x[:0]
        return rows, distance[rows], ends


@dataclass(frozen=True, eq=False)
class Climb:
    """Up the slope, or along its steepest axis. The distance is the limit as a multiple of the slope."""

    constraint: Constraint
    #: A standard deviation of X_T in the constraint's chart: (d,).
    unit: Tensor
    along_an_axis: bool

    def __call__(self, t: float, phi: Value, x: Tensor, reach: float, budget: float) -> tuple[Tensor, Tensor, Tensor]:
        distance, lines = self.lines(phi, x)
        rows = (distance < reach).nonzero()[:, 0]
        return rows, distance[rows], self.best_on(phi, x[rows], lines[rows]) if len(rows) else x[:0]

    def lines(self, phi: Value, x: Tensor) -> tuple[Tensor, Tensor]:
        """The distances (n,), and the directions (n, d) in the constraint's chart."""
        constraint, (y, slope) = self.constraint, gradient_of(phi, x)
        held = slope * constraint.per_share(x, y) * constraint.movable(x.shape[1]).to(x)
        steepness, axis = (held.abs() / axis_costs(constraint, held)).max(1, keepdim=True)
        distance = torch.minimum(1 / steepness[:, 0], constraint.quick_support(held) / held.square().sum(1))
        if self.along_an_axis:
            line = torch.zeros_like(x).scatter_(1, axis, held.gather(1, axis))
        else:
            excess = held - constraint.project(held)
            line = torch.where(excess.any(1, keepdim=True), excess, held)
        length = (line / self.unit.to(x)).abs().amax(1, keepdim=True).clamp_min(1e-300)
        return distance.nan_to_num(math.inf), line / length

    def best_on(self, phi: Value, x: Tensor, line: Tensor, refinements: int = 2) -> Tensor:
        """The best ends (n, d) along the directions ``line`` (n, d)."""
        constraint, start = self.constraint, self.constraint.chart(x)
        cost, floor = constraint.quick_support(line), x.minimum(x / 64)

        def ends(length: Tensor) -> Tensor:
            return constraint.state(start + length[..., None] * line).maximum(floor)

        def best(lengths: Tensor) -> Tensor:
            heights = phi(ends(lengths).flatten(0, 1)).view_as(lengths)
            net = (heights - constraint.charge(heights, lengths * cost)).nan_to_num(-math.inf)
            return lengths.gather(0, net.max(0, keepdim=True).indices)[0]

        length = best(x.new_tensor(LENGTHS)[:, None].expand(-1, len(x)))
        for ratio in (2 ** (0.25 / 2**k) for k in range(refinements)):
            length = best(torch.stack([length / ratio, length, length * ratio]))
        return ends(length)


@dataclass(frozen=True, eq=False)
class Onward:
    """Across an edge and then up the slope, which from a plateau may gain where neither does alone."""

    crossing: Crossing
    climb: Climb

    def __call__(self, t: float, phi: Value, x: Tensor, reach: float, budget: float) -> tuple[Tensor, Tensor, Tensor]:
        rows, distance, ends = self.crossing(t, phi, x, reach, budget)
        return rows, distance, self.climb.best_on(phi, ends, self.climb.lines(phi, ends)[1]) if len(rows) else ends


@dataclass(frozen=True)
class Tactic:
    """A proposal, which is tried within the distance and the cost at which it has been seen to gain."""

    propose: Proposal
    reach: float = 1e20
    budget: float = math.inf
