"""Where a network was trained."""

import torch
from torch import Tensor, nn

from cbsde_pl.sampling.coordinates import edges_of

_LANDMARKS = 96


class Region(nn.Module):
    """A box in x, cut by a ball in normalised coordinates."""

    lower: Tensor
    upper: Tensor
    radius: Tensor
    #: Some of the training points, from which a search can learn where the region reaches.
    landmarks: Tensor

    def __init__(self, dim: int) -> None:
        super().__init__()
        for name, shape in (("lower", (dim,)), ("upper", (dim,)), ("radius", ()), ("landmarks", (_LANDMARKS, dim))):
            self.register_buffer(name, torch.zeros(shape, dtype=torch.float64))

    @property
    def bounds(self) -> tuple[Tensor, Tensor]:
        return self.lower, self.upper

    def cover(self, x: Tensor, s: Tensor) -> None:
        """Take in the points x (n, d), but for their tails. s is x, normalised."""
        self.lower, self.upper = edges_of(x)
        self.radius = s.norm(dim=1).max()
        self.landmarks = x[torch.arange(_LANDMARKS) % len(x)].clamp(self.lower, self.upper)

    def contains(self, x: Tensor, s: Tensor) -> Tensor:
        return ((x >= self.lower) & (x <= self.upper)).all(1) & (s.norm(dim=1) <= self.radius)
