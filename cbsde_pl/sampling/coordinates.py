"""Normalised coordinates, and the region in them where a network was trained."""

from typing import Self

import torch
from torch import Tensor, nn

#: The share of the training points that lies beyond the trained region, on each side of each axis.
_TAIL = 0.002


class Coordinates(nn.Module):
    """s = (w(x) − centre)/scale, where w is log(x + shift) on the ``logged`` axes and x on the others. All (d,)."""

    logged: Tensor
    shift: Tensor
    centre: Tensor
    scale: Tensor

    def __init__(self, logged: Tensor, shift: Tensor, centre: Tensor, scale: Tensor) -> None:
        super().__init__()
        for name, value in (("logged", logged), ("shift", shift), ("centre", centre), ("scale", scale)):
            self.register_buffer(name, value.clone())
        self.any_logged, self.all_logged = bool(logged.any()), bool(logged.all())

    @classmethod
    def unscaled(cls, logged: Tensor, shift: Tensor) -> Self:
        return cls(logged, shift, torch.zeros_like(shift), torch.ones_like(shift))

    def forward(self, x: Tensor) -> Tensor:
        if self.any_logged:
            logs = (x + self.shift).clamp_min(1e-300).log()
            x = logs if self.all_logged else torch.where(self.logged, logs, x)
        return (x - self.centre) / self.scale

    def decode(self, s: Tensor) -> Tensor:
        w = self.centre + self.scale * s
        return torch.where(self.logged, w.exp() - self.shift, w)

    @property
    def origin(self) -> Tensor:
        """The state at s = 0: (d,)."""
        return self.decode(torch.zeros_like(self.centre))

    @property
    def unit(self) -> Tensor:
        """dx/ds at the origin, about one standard deviation of X_T: (d,)."""
        return torch.where(self.logged, self.centre.exp(), 1.0) * self.scale

    def stretch(self, x: Tensor) -> Tensor:
        """dx/ds at x: (n, d)."""
        return torch.where(self.logged, x + self.shift, 1.0) * self.scale

    def linear(self, x: Tensor) -> Tensor:
        """x in units, from the origin: (n, d)."""
        return (x - self.origin) / self.unit

    def weights(self, x: Tensor) -> Tensor:
        """Regression weights (n,), which keep heavy tails from taking over a fit."""
        s = self(x)
        return 1 / (1 + ((self.linear(x) - s) * (s > 0)).square().mean(1) / 9)


def edges_of(x: Tensor) -> tuple[Tensor, Tensor]:
    """The lower and upper corner, each (d,), of the box that holds the points x (n, d) but for their tails."""
    rank = max(1, round(_TAIL * len(x)))
    return x.kthvalue(rank, dim=0).values, x.kthvalue(len(x) + 1 - rank, dim=0).values
