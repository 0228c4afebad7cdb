"""A step with Euler's mean and variance that stays inside the state space.

Cutting a normal step off at a bound adds to its mean, which is a bias of several percent where the bound is touched.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

#: Where the variance passes this multiple of the squared mean, the law gets an atom at the bound (Andersen, 2008).
_ATOM = 1.5
#: Noise that falls at least as this power of the distance from a bound vanishes there, and from the second up it is
#: proportional to the distance.
_VANISHING, _PROPORTIONAL = 0.05, 0.9


@dataclass(frozen=True)
class Edge:
    """A bound of one coordinate. ``side`` is 1 for a floor, and the noise is the distance to the power ``power``."""

    axis: int
    level: float
    side: int
    power: float

    @property
    def reachable(self) -> bool:
        return self.power < _PROPORTIONAL

    @property
    def reflects(self) -> bool:
        return self.power < _VANISHING

    def step(self, mean: Tensor, shock: Tensor, deviation: Tensor) -> Tensor:
        """From a normal step's mean, its random part and that part's standard deviation, each (n,)."""
        room = self.side * (mean - self.level)
        if self.reflects:
            return self.level + self.side * (room + self.side * shock).abs()
        room = room.clamp_min(1e-100)
        score, spread = self.side * shock / deviation.clamp_min(1e-300), deviation / room
        if not self.reachable:
            return self.level + self.side * room * (spread * (score - spread / 2)).exp()
        return self.level + self.side * room * _quadratic_exponential(spread.square().clamp(1e-30, 1e30), score)


def _quadratic_exponential(variance: Tensor, score: Tensor) -> Tensor:
    """A nonnegative variable of mean 1 and the given variance, as a function of a normal score."""
    inverse = 2 / variance.clamp_max(_ATOM)
    square = inverse - 1 + (inverse * (inverse - 1)).sqrt()
    result = (square.sqrt() + score).square() / (1 + square)
    near = (variance > _ATOM).nonzero()[:, 0]
    alive = 2 / (variance[near] + 1)
    return result.index_copy(0, near, (alive / torch.special.ndtr(-score[near])).log().clamp_min(0) / alive)


def bounded_step(edges: Sequence[Edge], mean: Tensor, vol: Tensor, db: Tensor, h: float) -> Tensor:
    """(n, d). A coordinate with two bounds heeds the nearer one."""
    shock = times_vol(vol, db)
    x, deviation = mean + shock, noise_of(vol) * h**0.5
    floors = {edge.axis: edge.level for edge in edges if edge.side > 0}
    for edge in sorted(edges, key=lambda edge: -edge.side):
        i = edge.axis
        column = edge.step(mean[:, i], shock[:, i], deviation[:, i])
        if edge.side < 0 and i in floors:
            column = torch.where(2 * mean[:, i] > edge.level + floors[i], column, x[:, i])
        x[:, i] = column
    return x


def times_vol(vol: Tensor, db: Tensor) -> Tensor:
    return vol * db if vol.ndim == 2 else _row_sums(vol * db[:, None])


def noise_of(vol: Tensor) -> Tensor:
    """Each coordinate's standard deviation over a unit of time: (n, d)."""
    return vol.abs() if vol.ndim == 2 else _row_sums(vol.square()).sqrt()


def _row_sums(matrices: Tensor) -> Tensor:
    return matrices @ matrices.new_ones(matrices.shape[2])  # several times as fast as a sum over a short axis
