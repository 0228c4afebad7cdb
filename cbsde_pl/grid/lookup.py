"""Values between the nodes: linear in the market, and cubic in a memory."""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cbsde_pl.errors import UnsuitableError
from cbsde_pl.grid.mesh import Mesh, cells_of

#: The terms of a sum: the indices (n,) of nodes along an axis, and their weights (n,), or None for 1.
Stencil = list[tuple[np.ndarray, np.ndarray | None]]


class MemoryNodes(NamedTuple):
    """``walls``: the indices of nodes at which the value is not smooth, or None if there are no other values."""

    nodes: np.ndarray
    walls: np.ndarray | None = None

    def stencil(self, x: np.ndarray) -> Stencil:
        nodes = self.nodes
        if self.walls is None:
            index = np.searchsorted((nodes[1:] + nodes[:-1]) / 2, x)
            if np.abs(nodes[index] - x).max() > 1e-7 * np.abs(nodes).max():
                raise UnsuitableError("a memory takes values that no sample of its updates showed")
            return [(index, None)]
        left, share = cells_of(nodes, x)
        after = np.searchsorted(self.walls, np.arange(len(nodes) - 1), side="right")
        low, high = self.walls[after - 1], self.walls[after]
        first = np.minimum(np.maximum(np.arange(len(nodes) - 1) - 1, low), high - 3).clip(0, len(nodes) - 4)
        cubic = (high - low >= 3)[left] & (share >= 0) & (share <= 1)
        corners = nodes[first + np.arange(4)[:, None]]
        gaps, stencil = x - corners[:, left], Stencil()
        for k in range(4):
            a, b, c = (j for j in range(4) if j != k)
            weight = gaps[a] * gaps[b] * gaps[c] / np.prod(corners[k] - corners[[a, b, c]], axis=0)[left]
            index = first[left] + k
            stencil.append(
                (index, np.where(cubic, weight, (index == left) * (1 - share) + (index == left + 1) * share))
            )
        return stencil


class Lookup:
    """Reads values on ``mesh`` at the states x (n, d). ``market`` (n,), if given, holds their flat indices in it."""

    def __init__(
        self, mesh: Mesh, memory: Sequence[MemoryNodes], x: np.ndarray, market: np.ndarray | None = None
    ) -> None:
        stencils = {mesh.noises + i: nodes.stencil(x[:, mesh.noises + i]) for i, nodes in enumerate(memory)}
        self._bounded = any(nodes.walls is not None for nodes in memory)
        for axis in range(mesh.noises if market is None else 0):
            left, share = cells_of(mesh.axes[axis], x[:, axis])
            stencils[axis] = [(left, 1 - share), (left + 1, share)]
        self._terms: Stencil = []
        for terms in itertools.product(*stencils.values()):
            parts = (index * mesh.stride(axis) for axis, (index, _) in zip(stencils, terms, strict=True))
            flat = sum(parts, next(parts) if market is None else market)
            weights = [weight for _, weight in terms if weight is not None]
            self._terms.append((flat, functools.reduce(np.multiply, weights) if weights else None))

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """(n,)."""
        return self.in_rows(values.reshape(1, -1))[0]

    def in_rows(self, values: np.ndarray) -> np.ndarray:
        """(k, n), from k rows of values on the mesh."""
        parts = (values.take(flat, 1) if w is None else values.take(flat, 1) * w for flat, w in self._terms)
        found = sum(parts, next(parts))
        # A facelift would take an overshoot, or an extrapolation far out, for a gain.
        return found.clip(values.min(), values.max()) if self._bounded else found
