"""Random rules for the mean of a function of a normal increment. Each gives increments and their weights."""

import functools
import math

import numpy as np
import torch
from scipy.special import gammaincinv, ndtr
from torch import Tensor

from cbsde_pl.sampling.random import Stream

_FRAMES = 64
#: The share of the radii that a bounded rule replaces.
_SHORT = 0.05
#: The trapezoid rule spans this many deviations each way, and needs this many nodes.
_LATTICE_REACH, LATTICE_NODES = 5.2, 10


def lattice(x: Tensor, pairs: int, stream: Stream, centred: bool) -> tuple[Tensor, Tensor]:
    places = torch.arange(pairs, device=x.device)[:, None] + stream.uniform(1, len(x))
    half = (2 * places / pairs - 1) * _LATTICE_REACH
    nodes = torch.cat([half, -half])
    return nodes[..., None], (-nodes.square() / 2).softmax(0)


def shifted_sobol(x: Tensor, pairs: int, stream: Stream, centred: bool) -> tuple[Tensor, Tensor]:
    """One set of points, with a random digital shift for each row of x."""
    digits = (stream.sobol(pairs, x.shape[1]) * 2**23).int()[:, None] ^ stream.integers(2**23, *x.shape).int()
    half = torch.special.ndtri((digits.float() + 0.5) / 2**23).to(x)
    return torch.cat([half, -half]), x.new_full((2 * pairs, len(x)), 0.5 / pairs)


def spherical(x: Tensor, pairs: int, stream: Stream, centred: bool, bounded: bool = False) -> tuple[Tensor, Tensor]:
    """Increments (branches, n, d) of unit variance, and their weights (branches, n)."""
    n, dim = x.shape
    axes = min(dim, pairs)
    frames = math.ceil(pairs / axes)
    levels = (torch.arange(frames, device=x.device)[:, None] + stream.sobol(n, 1).T) / frames
    if centred and bounded:
        # The shortest moves weigh most. They give way to one of the same mean square, which keeps the fourth moments.
        levels = torch.where(levels < _SHORT, _SHORT * ((dim + 2) / (dim + 4)) ** (dim / 2 + 1), levels)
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
