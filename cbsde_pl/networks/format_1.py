"""The default network of format 1, whose ramps were sigmoids. Stored runs evaluate it, and nothing trains it."""

import torch
from torch import Tensor

from cbsde_pl.networks.base import zero_weights
from cbsde_pl.networks.perceptron import Perceptron
from cbsde_pl.sampling.coordinates import Coordinates

_SHARPNESS = (-18.0, -6.0, -2.5, 2.5, 6.0, 18.0)
_SATURATION = 17.0


class SigmoidRampNetwork(Perceptron):
    knots: Tensor
    steepness: Tensor
    input_mean: Tensor
    input_gain: Tensor

    def __init__(self, coordinates: Coordinates, width: int, ramps: int) -> None:
        super().__init__(coordinates, width, "silu")
        self.arguments = {"width": width, "ramps": ramps}
        lines, inputs = self.dim, self.dim * (1 + coordinates.any_logged)
        if self.dim > 1:
            self.directions = zero_weights(2, self.dim)
            self.extreme_slopes, self.extreme_shifts = (zero_weights(len(_SHARPNESS), self.dim) for _ in range(2))
            lines, inputs = lines + 2, inputs + 2 + len(_SHARPNESS) + ramps
        self.first, self.head = zero_weights(width, inputs), zero_weights(width + inputs + lines * ramps)
        for name, count in (("knots", ramps), ("steepness", ramps), ("input_mean", inputs), ("input_gain", inputs)):
            self.register_buffer(name, torch.zeros(count))

    @property
    def baskets(self) -> Tensor:
        return self.directions.detach().double() if self.dim > 1 else super().baskets

    def forward(self, x: Tensor) -> Tensor:
        s = linear = self.encode(x)
        inputs, ramps = [s], [self._ramps(s)]
        if self.coordinates.any_logged:
            inputs.append(linear := self.coordinates.linear(x).to(s.dtype))
        if self.dim > 1:
            along, sharpness = linear @ self.directions.T, s.new_tensor(_SHARPNESS)
            scores = min(1.0, 3 / self.dim) * (self.extreme_shifts + self.extreme_slopes * s[:, None])
            inputs += [along, (sharpness[:, None] * scores).logsumexp(2) / sharpness, ramps[0].mean(1)]
            ramps.append(self._ramps(along))
        joined = (torch.cat(inputs, dim=1) - self.input_mean) * self.input_gain
        features = torch.cat([self.hidden(joined), joined, *(block.flatten(1) for block in ramps)], dim=1)
        return self.offset + self.size * (self.head_bias + features @ self.head).double()

    def _ramps(self, lines: Tensor) -> Tensor:
        return ((lines[..., None] - self.knots) * self.steepness).clamp(-_SATURATION, _SATURATION).sigmoid()
