"""The mean of a running payoff's integral over a step, which may have kinks and jumps in the state."""

import functools
from dataclasses import dataclass

import torch
from scipy.special import roots_sh_jacobi
from torch import Tensor

from cbsde_pl.problem.problem import Model
from cbsde_pl.sampling.random import Stream
from cbsde_pl.sampling.transitions import Branches

#: The noise that is allowed, over all of T, as a share of the values' scale.
_NOISE = 0.02
#: Times within the step for a smooth payoff, and for a rough one.
_NODES, _ROUGH_NODES = 3, 8


@functools.cache
def _root_rule(nodes: int) -> list[tuple[float, float]]:
    """Gauss's rule on [0, 1] in the root of time, which is how a kink or a jump spreads."""
    return [(float(root**2), float(2 * weight)) for root, weight in zip(*roots_sh_jacobi(nodes, 2, 2), strict=True)]


@dataclass(frozen=True)
class RunningIntegral:
    """From t to t + h, at states x (n, d) with y (n,) and delta (n, d) held, at a ``rate`` and an extra ``drift``."""

    model: Model
    t: float
    h: float
    pieces: int
    stream: Stream

    def __call__(self, state: tuple[Tensor, ...], pairs: int, size: float) -> Tensor:
        """``state`` is x, y, delta, the rate and the drift. ``size`` is the scale of the values."""
        first, second = (self._mean(pairs, _NODES, *(part[:256] for part in state)) for _ in range(2))
        # A payoff that jumps needs more moves and times, or the facelift would collect their errors.
        noise = (first - second).abs().quantile(0.98) / size * self.model.maturity / self.h
        factor = int((noise / _NOISE).nan_to_num().clamp(1, 8 if self.model.noises == 1 else 2))
        blocks = zip(*(part.split(-(-len(part) // factor)) for part in state), strict=True)
        return torch.cat(
            [self._mean(factor * pairs, _NODES if factor == 1 else _ROUGH_NODES, *block) for block in blocks]
        )

    def _mean(self, pairs: int, nodes: int, x: Tensor, y: Tensor, delta: Tensor, rate: Tensor, drift: Tensor) -> Tensor:
        branches = Branches(self.model, x, pairs, self.stream, centred=False)
        y, delta, total = y.repeat(len(branches)), delta.repeat(len(branches), 1), x.new_zeros(len(x))
        for node, weight in _root_rule(nodes):
            part = functools.partial(self.model.driver.running_part, self.t + node * self.h, y=y, delta=delta)
            mean = branches.means(part, self.t, node * self.h, (min(self.pieces, 2),), drift)[0]
            total += weight * self.h * mean * (rate * node * self.h).exp()
        return total
