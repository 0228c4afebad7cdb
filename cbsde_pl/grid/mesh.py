"""Tensor products of nodes, and values on them. An array's dimensions are the memory's, then the market's."""

import functools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor


class Mesh:
    """``axes`` holds the increasing nodes of each coordinate of the state, of which the first ``noises`` diffuse."""

    def __init__(self, axes: Sequence[np.ndarray], noises: int) -> None:
        self.axes, self.noises = list(axes), noises
        self.shape = tuple(map(len, [*axes[noises:], *axes[:noises]]))
        self.size = math.prod(self.shape)

    def dim(self, axis: int) -> int:
        """The dimension of an array along which a coordinate of the state runs."""
        return (axis - self.noises) % len(self.axes)

    def stride(self, axis: int) -> int:
        return math.prod(self.shape[self.dim(axis) + 1 :])

    def along(self, axis: int, values: np.ndarray) -> np.ndarray:
        """A vector, shaped to broadcast along an axis."""
        return values.reshape([-1 if k == self.dim(axis) else 1 for k in range(len(self.axes))])

    def places(self, axis: int, flat: np.ndarray) -> np.ndarray:
        """The indices along an axis of the nodes with those flat indices."""
        return flat // self.stride(axis) % len(self.axes[axis])

    def at(self, flat: np.ndarray) -> np.ndarray:
        """The states (n, d) of the nodes with those flat indices."""
        return np.stack([nodes[self.places(axis, flat)] for axis, nodes in enumerate(self.axes)]).T

    @functools.cached_property
    def points(self) -> Tensor:
        """All states, (size, d). Each column is contiguous, which makes formulas several times as fast."""
        columns = np.empty((len(self.axes), *self.shape))
        for axis, nodes in enumerate(self.axes):
            columns[axis] = self.along(axis, nodes)
        return torch.from_numpy(columns.reshape(len(self.axes), -1).T)

    def same_as(self, other: "Mesh") -> bool:
        return all(a is b or np.array_equal(a, b) for a, b in zip(self.axes, other.axes, strict=True))


def cell_widths(nodes: np.ndarray) -> np.ndarray:
    """The weights of the trapezoid rule."""
    return np.diff(np.concatenate([nodes[:1], (nodes[1:] + nodes[:-1]) / 2, nodes[-1:]]))


def cells_of(nodes: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each x its cell's first node, and how far along the cell it is. The end cells reach outward."""
    left = (np.searchsorted(nodes, x, side="right") - 1).clip(0, len(nodes) - 2)
    return left, (x - nodes[left]) / (nodes[left + 1] - nodes[left])
