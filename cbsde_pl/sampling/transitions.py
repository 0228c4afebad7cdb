"""Moving the state forward under the pricing drift, and averaging over the move."""

import functools
import math
from collections.abc import Callable

import numpy as np
import torch
from scipy.special import gammaincinv, ndtr
from torch import Tensor

from cbsde_pl.problem.problem import Model
from cbsde_pl.sampling.random import Stream

#: Gauss-Legendre nodes on [0, 1], each of weight ½.
GAUSS_NODES = (0.5 - 3**0.5 / 6, 0.5 + 3**0.5 / 6)

_FRAMES = 64
#: From so many pairs up, Sobol points beat random frames.
_SOBOL_PAIRS = 128
#: The trapezoid rule spans this many deviations each way, and needs this many nodes.
_LATTICE_REACH, _LATTICE_NODES = 5.2, 10


def advance(
    model: Model, t: float, x: Tensor, h: float, db: Tensor, stream: Stream, pieces: int, push: Tensor | float = 0.0
) -> Tensor:
    """The state at t + h given the total increment ``db``, all (n, d). ``push`` adds to the pricing drift.

    Dynamics without an exact step take ``pieces`` Euler steps along a Brownian bridge.
    """
    dynamics, drift = model.dynamics, model.driver.pricing_drift
    pieces = 1 if dynamics.exact else pieces
    h /= pieces
    for left in range(pieces, 0, -1):
        part = db
        if left > 1:
            # The two halves of a batch are antithetic, so their bridges are too.
            bridge = stream.normal((len(x) + 1) // 2, x.shape[1])
            part = db / left + torch.cat([bridge, -bridge])[: len(x)] * math.sqrt(h * (left - 1) / left)
            db = db - part
        x = dynamics.step(t, x, h, part, drift(t, x) + push)
        t += h
    return x


def euler_pieces(model: Model, t: float, x: Tensor, h: float, stream: Stream) -> int:
    """Euler steps for a step from x (n, d): one if more would change nothing, as with constant coefficients."""
    if model.dynamics.exact:
        return 1
    db = stream.normal(*x.shape) * math.sqrt(h)
    coarse, fine = (advance(model, t, x, h, db, stream, pieces) - x for pieces in (1, 2))
    if ((coarse - fine).abs() <= 1e-6 * coarse.abs().mean(0)).all():
        return 1
    return 8 if x.shape[1] < 4 else 4


class Branches:
    """An unbiased estimate of E[φ(X') | X = x] from ``pairs`` antithetic moves of each of n points.

    The moves run along the axes of random orthogonal frames. If ``centred`` they follow the spherical-radial rule
    of Genz and Monahan, which has no noise where φ is cubic in the increment. That needs X' to depend on it alone.
    In one dimension a shifted trapezoid rule takes its place, which has next to no noise for any smooth φ.
    """

    def __init__(self, model: Model, x: Tensor, pairs: int, stream: Stream, centred: bool) -> None:
        self.model, self.x, self.stream, self.centred = model, x, stream, centred
        rule = _spherical if x.shape[1] == 1 or pairs < _SOBOL_PAIRS else _shifted_sobol
        rule = _lattice if centred and x.shape[1] == 1 and pairs >= _LATTICE_NODES else rule
        self.increments, self.weights = rule(x, pairs, stream, centred)

    def __len__(self) -> int:
        return len(self.weights)

    def mean(self, function: Callable[[Tensor], Tensor], t: float, h: float, pieces: int) -> Tensor:
        """(n,). ``function`` gets the moved points one branch after the other, as (len(self)·n, d)."""
        db = self.increments.flatten(0, 1) * math.sqrt(h)
        moved = advance(self.model, t, self.x.repeat(len(self), 1), h, db, self.stream, pieces)
        return (function(moved).view_as(self.weights) * self.weights).sum(0)


def _lattice(x: Tensor, pairs: int, stream: Stream, centred: bool) -> tuple[Tensor, Tensor]:
    places = torch.arange(pairs, device=x.device)[:, None] + stream.uniform(1, len(x))
    half = (2 * places / pairs - 1) * _LATTICE_REACH
    nodes = torch.cat([half, -half])
    return nodes[..., None], (-nodes.square() / 2).softmax(0)


def _shifted_sobol(x: Tensor, pairs: int, stream: Stream, centred: bool) -> tuple[Tensor, Tensor]:
    """One set of points, with a random digital shift for each row of x."""
    digits = (stream.sobol(pairs, x.shape[1]) * 2**23).int()[:, None] ^ stream.integers(2**23, *x.shape).int()
    half = torch.special.ndtri((digits.float() + 0.5) / 2**23).to(x)
    return torch.cat([half, -half]), x.new_full((2 * pairs, len(x)), 0.5 / pairs)


def _spherical(x: Tensor, pairs: int, stream: Stream, centred: bool) -> tuple[Tensor, Tensor]:
    """Increments (branches, n, d) of unit variance, and their weights (branches, n)."""
    n, dim = x.shape
    axes = min(dim, pairs)
    frames = math.ceil(pairs / axes)
    levels = (torch.arange(frames, device=x.device)[:, None] + stream.sobol(n, 1).T) / frames
    radii = _chi_quantiles(dim + 2 * centred, levels[:, stream.permutation(n)])
    half = radii[..., None]
    if dim > 1:
        rotations = torch.linalg.qr(stream.normal(_FRAMES, dim, axes)).Q.permute(2, 0, 1)
        signs = stream.integers(2, frames, 1, n, dim) * 2.0 - 1
        directions = rotations[:, stream.integers(_FRAMES, frames, n)].transpose(0, 1)
        half = (directions * (signs * radii[:, None, :, None])).reshape(-1, n, dim)
    weights = (dim / radii.square() if centred else torch.ones_like(radii)).repeat_interleave(axes, dim=0)
    increments, weights = [half, -half], torch.cat([weights, weights]) / (2 * len(weights))
    if centred:
        increments.append(x.new_zeros(1, n, dim))
        weights = torch.cat([weights, 1 - weights.sum(0, keepdim=True)])
    return torch.cat(increments), weights


def _chi_quantiles(degrees: int, levels: Tensor) -> Tensor:
    """Interpolated in the normal score, where they are smooth: SciPy's own inverse takes a microsecond each."""
    if degrees == 1:
        return -torch.special.ndtri((1 - levels) / 2)
    position = (torch.special.ndtri(levels).clamp(-7, 7) + 7) * 256
    table, cell = torch.from_numpy(_chi_table(degrees)).to(levels), position.long()
    return torch.lerp(table[cell], table[cell + 1], position - cell)


@functools.cache
def _chi_table(degrees: int) -> np.ndarray:
    return np.sqrt(2 * gammaincinv(degrees / 2, ndtr(np.arange(14 * 256 + 2) / 256 - 7)))
