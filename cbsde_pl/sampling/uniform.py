"""Training points for a function that is facelifted alone."""

import torch
from torch import Tensor

from cbsde_pl.sampling.coordinates import Coordinates
from cbsde_pl.sampling.distribution import KINDS
from cbsde_pl.sampling.random import Stream


class UniformDistribution:
    """Points uniform on a box, for a function that is facelifted alone."""

    def __init__(self, lower: Tensor, upper: Tensor) -> None:
        self.lower, self.upper = self.bounds = lower, upper
        self.discrete: tuple[int, ...] = ()
        self.moves_early = False

    def coordinates(self, t: float) -> Coordinates:
        logged, shift = torch.zeros_like(self.lower, dtype=torch.bool), torch.zeros_like(self.lower)
        return Coordinates(logged, shift, (self.lower + self.upper) / 2, (self.upper - self.lower) / 4)

    def sample(self, t: float, count: int, stream: Stream, quasi: bool = True) -> Tensor:
        uniform = (stream.sobol if quasi else stream.uniform)(count, len(self.lower))
        return torch.lerp(self.lower, self.upper, uniform)

    def core(self, t: float, count: int, stream: Stream) -> Tensor:
        return self.sample(t, count, stream)

    def near_paths(self, count: int, device: torch.device) -> Tensor:
        return torch.arange(count, device=device) % KINDS < 2

    def buffered(self, t: float, x: Tensor, stream: Stream) -> Tensor:
        return x
