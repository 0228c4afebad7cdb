"""The small network of a price."""

import torch
from torch import Tensor

from cbsde_pl.networks.base import full_precision, zero_weights
from cbsde_pl.networks.perceptron import Perceptron
from cbsde_pl.sampling.coordinates import Coordinates

#: The soft extremes are 2, 4 and 16 times as sharp as a standard deviation.
_SQUARINGS = (0, 1, 2)


class ExtremesNetwork(Perceptron):
    """Beside the state it sees soft worst-ofs and best-ofs of its first ``assets`` coordinates."""

    def __init__(self, coordinates: Coordinates, width: int, assets: int) -> None:
        super().__init__(coordinates, width, "silu")
        self.arguments, self.assets = {"width": width, "assets": assets}, assets
        self.first = zero_weights(width, self.dim + 2 * len(_SQUARINGS) * (assets > 1))

    def encode(self, x: Tensor) -> Tensor:
        s = super().encode(x)
        if self.assets == 1:
            return s
        # Assets along the first axis, over which sums are many times as fast.
        logs = s[:, : self.assets].T.contiguous()
        logs = torch.stack([logs, -logs], dim=1)
        with full_precision(s):
            top = logs.amax(0)
            terms, sharpness, soft = (2 * (logs - top)).clamp_min(-10).exp(), 2, []
            for squarings in _SQUARINGS:
                for _ in range(squarings):
                    terms, sharpness = terms.square(), 2 * sharpness
                soft.append(top + terms.sum(0).log() / sharpness)
        return torch.cat([s, torch.cat(soft).T], dim=1)
