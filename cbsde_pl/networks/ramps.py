"""A perceptron with a basis of ramps beside it."""

import math

import numpy as np
import torch
from torch import Tensor, nn

from cbsde_pl.networks.perceptron import Network, zero_weights
from cbsde_pl.sampling.coordinates import Coordinates

_DIRECTIONS = 2
_EXTREMES = (-18.0, -6.0, -2.5, 2.5, 6.0, 18.0)
#: The width of a ramp, in knot spacings. Narrower ramps ripple, and wider ones are nearly collinear.
_OVERLAP = 0.6
#: Exponents stop here. Further out their gradients are denormal numbers, which slow a processor tenfold.
_SATURATION = 17.0


class RampNetwork(Network):
    """A perceptron with smooth ramps beside it, along every axis and along a few learned directions.

    The ramps feed the output layer directly, so least squares fits any sum of functions of one asset or one basket.
    Their averages over the assets, and soft maxima and minima, feed the hidden layers.
    """

    knots: Tensor
    steepness: Tensor
    #: Bring the hidden layers' inputs to a common scale.
    input_mean: Tensor
    input_gain: Tensor

    def __init__(self, coordinates: Coordinates, width: int, ramps: int) -> None:
        super().__init__(coordinates, width, "silu")
        self.arguments = {"width": width, "ramps": ramps}
        dim, inputs = self.dim, self.dim * (1 + coordinates.any_logged)
        self.register_buffer("knots", torch.zeros(ramps, dtype=torch.float32))
        self.register_buffer("steepness", torch.ones(ramps, dtype=torch.float32))
        lines = dim + (_DIRECTIONS if dim > 1 else 0)
        summaries = 0
        if dim > 1:
            self.directions = zero_weights(_DIRECTIONS, dim)
            self.extreme_slopes, self.extreme_shifts = (
                zero_weights(len(_EXTREMES), dim),
                zero_weights(len(_EXTREMES), dim),
            )
            summaries = _DIRECTIONS + len(_EXTREMES) + ramps
        self.first = zero_weights(width, inputs + summaries)
        self.head = zero_weights(width + inputs + summaries + lines * ramps)
        self.register_buffer("input_mean", torch.zeros(inputs + summaries, dtype=torch.float32))
        self.register_buffer("input_gain", torch.ones(inputs + summaries, dtype=torch.float32))
        self._raw_inputs = inputs
        # With many assets, weights of single ones offer more noise to fit than signal, so they learn more slowly.
        self._single_gain = min(1.0, 3 / dim)

    @torch.no_grad()
    def place(self, x: Tensor, directions: Tensor) -> None:
        """Lay the ramps over the points x (n, d), and along ``directions`` (2, d) in units."""
        s = self.coordinates(x)
        knots = _spaced(s.flatten()[: 2**18], len(self.knots))
        self.knots.copy_(knots)
        self.steepness.copy_(1 / (_OVERLAP * torch.gradient(knots)[0]))
        if self.dim > 1:
            self.directions.copy_(directions)
            relative = self.coordinates.scale / self.coordinates.scale.mean()
            self.extreme_slopes.copy_(relative.clamp(0.3, 3).expand_as(self.extreme_slopes) / self._single_gain)
            inputs = self.parts(x[:4096])[1]
            self.input_mean.copy_(inputs.mean(0))
            self.input_gain.copy_(1 / inputs.std(0).clamp_min(0.3 / self.dim))
            self.input_gain[: self._raw_inputs] *= self._single_gain
            self.first.mul_(math.sqrt(self.first.shape[1] / (self.first.shape[1] - self._raw_inputs + 2)))

    def parts(self, x: Tensor, nudge: Tensor | float = 0.0) -> list[Tensor]:
        with torch.autocast(x.device.type, enabled=False):
            s = linear = self.coordinates(x).to(self.head.dtype)
            inputs, ramps = [s], [self._ramps(s)]
            if self.coordinates.any_logged:
                inputs.append(linear := self.coordinates.linear(x).to(s.dtype))
            if self.dim > 1:
                along = linear @ self.directions.T + nudge
                inputs += [along, self._extremes(s), ramps[0].sum(1) / self.dim]
                ramps.append(self._ramps(along))
            joined = (torch.cat(inputs, dim=1) - self.input_mean) * self.input_gain
        return [self.hidden(joined), joined, *(block.flatten(1) for block in ramps)]

    def fix_output(self) -> None:
        super().fix_output()
        if self.dim > 1:
            self.directions.requires_grad_(False)

    def turning_slopes(self, x: Tensor) -> Tensor:
        """The derivative of features·head in ``directions``: (n, d) -> (n, 2·d)."""
        with torch.enable_grad():
            nudge = self.head.new_zeros(len(x), _DIRECTIONS, requires_grad=True)
            slopes = torch.autograd.grad(self._combine(self.parts(x, nudge)).sum(), nudge)[0]
        return (slopes[..., None] * self.coordinates.linear(x)[:, None]).flatten(1)

    def _ramps(self, lines: Tensor) -> Tensor:
        """(n, k) -> (n, k, ramps)."""
        scores = torch.addmm(-self.knots * self.steepness, lines.reshape(-1, 1), self.steepness[None])
        return nn.functional.hardtanh(scores, -_SATURATION, _SATURATION).sigmoid_().view(*lines.shape, len(self.knots))

    def _extremes(self, s: Tensor) -> Tensor:
        """Soft maxima and minima over the assets: (n, d) -> (n, 6)."""
        sharpness = s.new_tensor(_EXTREMES)[:, None, None]
        # With the points last, where torch reduces several times as fast.
        gain = self._single_gain * sharpness
        slopes, shifts = (gain * part[..., None] for part in (self.extreme_slopes, self.extreme_shifts))
        scores = torch.addcmul(shifts, slopes, s.T.contiguous())
        top = scores.detach().amax(1, keepdim=True)
        soft = top + (scores - top).clamp_min(-_SATURATION).exp().sum(1, keepdim=True).log()
        return (soft / sharpness)[:, 0].T


def _spaced(values: Tensor, count: int) -> Tensor:
    """Knots whose density is the square root of that of ``values``, smoothed: uneven ramps ripple."""
    low, high = values.sort().values[[len(values) // 2000, -1 - len(values) // 2000]].tolist()
    edges = torch.linspace(low - 0.3, high + 0.3, 513).to(values)
    middles = (edges[1:] + edges[:-1]) / 2
    counts = torch.bucketize(values, edges[1:-1]).bincount(minlength=512).to(values)
    density = ((-((middles - middles[:, None]) / 0.7).square() / 2).exp() @ counts).sqrt()
    mass = torch.cat([edges.new_zeros(1), (density + 0.1 * density.mean()).cumsum(0)])
    levels = (torch.arange(count) + 0.5) / count * float(mass[-1])
    return torch.from_numpy(np.interp(levels, mass.cpu(), edges.cpu())).to(values)
