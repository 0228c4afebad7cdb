"""Moving the state forward under the pricing drift, and averaging over the move."""

import math
from collections.abc import Callable

import torch
from scipy.special import gammaincinv
from torch import Tensor

from cbsde_pl.problem.problem import Model
from cbsde_pl.sampling.random import Stream

#: Gauss-Legendre nodes on [0, 1], each of weight ½.
GAUSS_NODES = (0.5 - 3**0.5 / 6, 0.5 + 3**0.5 / 6)

_FRAMES = 64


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
    """

    def __init__(self, model: Model, x: Tensor, pairs: int, stream: Stream, centred: bool) -> None:
        self.model, self.x, self.stream, self.centred = model, x, stream, centred
        n, dim = x.shape
        axes = min(dim, pairs)
        frames = math.ceil(pairs / axes)
        rotations = torch.linalg.qr(stream.normal(_FRAMES, dim, axes)).Q.permute(2, 0, 1)
        signs = stream.integers(2, frames, 1, n, dim) * 2.0 - 1
        directions = rotations[:, stream.integers(_FRAMES, frames, n)].transpose(0, 1) * signs
        levels = (torch.arange(frames, device=x.device)[:, None] + stream.sobol(n, 1).T) / frames
        levels = levels[:, stream.permutation(n)]
        squares = 2 * torch.from_numpy(gammaincinv(dim / 2 + self.centred, levels.cpu().numpy())).to(x)
        half = (directions * squares.sqrt()[:, None, :, None]).reshape(-1, n, dim)
        weights = (dim / squares if self.centred else torch.ones_like(squares)).repeat_interleave(axes, dim=0)
        self.increments = torch.cat([half, -half])
        self.weights = torch.cat([weights, weights]) / (2 * len(weights))
        if self.centred:
            self.increments = torch.cat([self.increments, x.new_zeros(1, n, dim)])
            self.weights = torch.cat([self.weights, 1 - self.weights.sum(0, keepdim=True)])

    def __len__(self) -> int:
        return len(self.weights)

    def mean(self, function: Callable[[Tensor], Tensor], t: float, h: float, pieces: int) -> Tensor:
        """(n,). ``function`` gets the moved points one branch after the other, as (len(self)·n, d)."""
        db = self.increments.flatten(0, 1) * math.sqrt(h)
        moved = advance(self.model, t, self.x.repeat(len(self), 1), h, db, self.stream, pieces)
        return (function(moved).view_as(self.weights) * self.weights).sum(0)
