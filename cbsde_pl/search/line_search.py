"""The search along the only asset, where a table of the value gives every point its best move at once."""

import functools
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from cbsde_pl.networks.base import Learned
from cbsde_pl.problem.constraints.base import Constraint, axis_limits
from cbsde_pl.sampling.random import Stream
from cbsde_pl.search.base import Search
from cbsde_pl.search.network_search import network_objective
from cbsde_pl.search.objective import Moves

#: The table's nodes. Around the ends of its moves, which may be jumps, cells are split into parts several times over.
_NODES, _PARTS, _REFINEMENTS = 4096, 16, 3
#: So many ends at most are refined each way: those that most nodes move to.
_MOST_ENDS = 32


class LineSearch(Search):
    """For a value of one asset, which is the first coordinate, and of any flags and counts."""

    def __init__(self, value: Learned, constraint: Constraint, stream: Stream, effort: int) -> None:
        super().__init__(network_objective(value, constraint, None), stream, effort)
        frame, region = value.network.coordinates, value.network.region
        shares = torch.linspace(0, 1, _NODES * effort).to(region.lower)[:, None]
        self.nodes = constraint.chart(frame.decode(torch.lerp(frame(region.lower), frame(region.upper), shares)))[:, 0]
        self.rows, self._value, self._tables = 2**16, value, dict[tuple[float, ...], tuple[Tensor, ...]]()

    def __call__(self, x: Tensor) -> Moves:
        moves = self.start(x)
        for rows, (nodes, best) in (near for near in self._near(x) if len(near[0])):
            start = moves.x[rows, :1]
            above = torch.searchsorted(nodes[:-1], start[:, 0])
            ends = nodes[torch.stack([best[0, (above - 1).clamp_min(0)], best[1, above]], dim=1)]
            v = torch.nn.functional.pad((ends - start)[..., None], (0, self.width - 1))
            moves.improve(rows, functools.partial(Moves.offer, v=v))
        return moves

    def values(self, x: Tensor) -> Tensor:
        values, rows = self._value.value(x), torch.cat([rows for rows, _ in self._near(x)])
        return values.index_copy(0, rows, self(x[rows]).value()) if len(rows) else values

    @property
    def idle(self) -> bool:
        """Whether no table so far has a move."""
        return not any(hull[1] > hull[0] for *_, hull in self._tables.values())

    def _near(self, x: Tensor) -> Iterator[tuple[Tensor, tuple[Tensor, Tensor]]]:
        """For each memory among the states x (n, d): the rows that lie where its table has moves, and that table."""
        left, spots = torch.ones_like(x[:, 0], dtype=torch.bool), self.objective.constraint.chart(x)[:, 0]
        while left.any():
            memory = x[left.byte().argmax(), 1:]
            if (key := tuple(memory.tolist())) not in self._tables:
                nodes, best = self._table(memory)
                # One node further each way, and from the table's ends without end.
                padded = torch.cat([nodes.new_tensor([-math.inf]), nodes, nodes.new_tensor([math.inf])])
                moving = (best != torch.arange(len(nodes), device=x.device)).any(0).nonzero()[:, 0]
                hull = padded[[int(moving[0]), int(moving[-1]) + 2] if len(moving) else [0, 0]]
                self._tables[key] = nodes, best, hull
            (nodes, best, hull), rows = self._tables[key], (x[:, 1:] == memory).all(1)
            left &= ~rows
            yield (rows & (spots > hull[0]) & (spots < hull[1])).nonzero()[:, 0], (nodes, best)

    def _table(self, memory: Tensor) -> tuple[Tensor, Tensor]:
        """Sorted nodes (m,), and the index of the best node at or below each and at or above it: (2, m)."""
        nodes, heights, new = self.nodes[:0], self.nodes[:0], self.nodes
        shares = torch.arange(1, _PARTS).to(nodes)[:, None] / _PARTS
        for _ in range(_REFINEMENTS + 1):
            found = self.objective.function(torch.cat([new[:, None], memory.expand(len(new), -1)], dim=1))
            nodes, order = torch.cat([nodes, new]).sort()
            heights = torch.cat([heights, found])[order]
            best = self._best(nodes, heights)
            counts = torch.stack([side.bincount(minlength=len(nodes)) for side in best]).topk(_MOST_ENDS, dim=1)
            ends = counts.indices[counts.values > 1].unique()
            if not len(ends):
                break
            sides = nodes[torch.cat([ends - 1, ends + 1]).clamp(0, len(nodes) - 1)]
            new = torch.lerp(nodes[ends].repeat(2), sides, shares).flatten()
        return nodes, best

    def _best(self, nodes: Tensor, heights: Tensor) -> Tensor:
        """Running maxima. The finite differences have their own, so that they remain a check on these."""
        objective, own = self.objective, torch.arange(len(nodes), device=nodes.device)
        penalty = objective.distance_penalty / float(objective.unit[0])
        if objective.constraint.proportional:
            heights, penalty = heights.clamp_min(1e-300).log(), penalty / objective.size
        lower, upper = axis_limits(objective.constraint, self.width, 0)
        down = (heights - (lower - penalty) * nodes).cummax(0).indices if math.isfinite(lower) else own
        up = own[-1] - (heights - (upper + penalty) * nodes).flip(0).cummax(0).indices.flip(0)
        return torch.stack([down, up if math.isfinite(upper) else own])
