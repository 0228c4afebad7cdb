"""The generator along one axis, which is tridiagonal on every line of nodes, and its flow in time."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import lapack
from torch import Tensor

#: Takes values on a mesh some time back.
Flow = Callable[[np.ndarray], np.ndarray]

#: Of the two-stage implicit Runge-Kutta method that is of second order and damps a jump entirely (Alexander, 1977).
_GAMMA = 1 - 0.5**0.5


class Side(NamedTuple):
    """The slope outward from each node, ``neighbour``·V' + ``own``·V + ``constant``, found ``distance`` away."""

    distance: np.ndarray
    neighbour: np.ndarray
    own: np.ndarray
    constant: np.ndarray


class Lines(NamedTuple):
    """dV/dτ = lower·V₋ + middle·V + upper·V₊ + source. Each has the dimensions of the values, and broadcasts."""

    lower: np.ndarray
    middle: np.ndarray
    upper: np.ndarray
    source: np.ndarray


def generator(half_variance: np.ndarray, drift: np.ndarray, below: Side, above: Side) -> Lines:
    """From the parabola that has the slopes of both sides, which is exact for 1, x and x²."""
    span = below.distance + above.distance
    down, up = (half_variance - drift * above.distance) / span, (half_variance + drift * below.distance) / span
    middle, source = down * below.own + up * above.own, down * below.constant + up * above.constant
    return Lines(down * below.neighbour, middle, up * above.neighbour, source)


def dense_flow(lines: Lines, dim: int, h: float) -> Flow:
    """The exact exponential, for lines that are all alike and have no source."""
    lower, middle, upper = (torch.from_numpy(part.flatten()) for part in lines[:3])
    matrix = torch.linalg.matrix_exp(h * (lower[1:].diag(-1) + middle.diag() + upper[:-1].diag(1)))
    matrix[matrix.abs() < 1e-100] = 0.0

    return lambda values: times_matrix(matrix, values, dim)


def times_matrix(matrix: Tensor, values: np.ndarray, dim: int) -> np.ndarray:
    """A matrix (m, n) applied along one dimension, of length n."""
    shape = (*values.shape[:dim], len(matrix), *values.shape[dim + 1 :])
    v = torch.from_numpy(np.ascontiguousarray(values)).view(math.prod(shape[:dim]), matrix.shape[1], -1)
    if v.shape[2] > 1:
        return (matrix @ v).view(shape).numpy()
    v = v.view(-1, math.prod(shape[-2:-1]), matrix.shape[1])  # in blocks that fit the cache
    return torch.bmm(v, matrix.T.expand(len(v), -1, -1)).view(shape).numpy()


def implicit_flow(lines: Lines, dim: int, h: float) -> Flow:
    """One implicit step. The lines that differ are laid end to end as one system, and the others share it."""
    sizes = np.broadcast_shapes(*(part.shape for part in lines))
    order = sorted(range(len(sizes)), key=lambda k: (k == dim, sizes[k] > 1))
    lower, middle, upper, source = (
        _GAMMA * h * np.broadcast_to(part, sizes).transpose(order).reshape(-1) for part in lines
    )
    factors = lapack.dgttrf(-lower[1:], 1 - middle, -upper[:-1], True, True, True)[:5]
    back = np.argsort(order).tolist()

    def flow(values: np.ndarray) -> np.ndarray:
        turned = values.transpose(order)
        v = turned.reshape(-1, len(middle))
        known = np.add(v, source, order="C")
        stage = lapack.dgttrs(*factors, known.T)[0].T
        known += (1 / _GAMMA - 1) * (stage - v)
        return lapack.dgttrs(*factors, known.T, overwrite_b=True)[0].T.reshape(turned.shape).transpose(back)

    return flow
