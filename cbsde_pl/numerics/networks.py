"""Networks of the state at one time. They take and return float64 in the problem's own units."""

import copy
import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from cbsde_pl.numerics.coordinates import Coordinates, Region
from cbsde_pl.numerics.random import Stream

_ACTIVATIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "silu": nn.functional.silu,
    "relu": torch.relu,
    "tanh": torch.tanh,
    "elu": nn.functional.elu,
}


class Network(nn.Module):
    """The paper's perceptron with two hidden layers: x (n, d) -> (n,), or (n, d) if ``vector``.

    The output is ``offset + size·(features·head)``, so that least squares can refit ``head`` alone.
    """

    offset: Tensor
    size: Tensor
    #: Root-mean-square error of the last fit, out of sample.
    error: Tensor
    #: ``value`` is cut at ± this.
    bound: Tensor

    def __init__(self, coordinates: Coordinates, width: int, activation: str, vector: bool = False) -> None:
        super().__init__()
        self.arguments: dict[str, Any] = {"width": width, "activation": activation, "vector": vector}
        self.dim, self.activation = len(coordinates.scale), _ACTIVATIONS[activation]
        self.coordinates, self.region = coordinates, Region(self.dim)
        for name, value in (("offset", 0.0), ("size", 1.0), ("error", 0.0), ("bound", math.inf)):
            self.register_buffer(name, torch.tensor(value, dtype=torch.float64))
        self.first, self.first_bias = _zeros(width, self.dim), _zeros(width)
        self.second, self.second_bias = _zeros(width, width), _zeros(width)
        self.head = _zeros(width, self.dim) if vector else _zeros(width)
        self.head_bias = _zeros(self.dim if vector else 1)

    @torch.no_grad()
    def initialise(self, stream: Stream) -> None:
        for weight, bias in ((self.first, self.first_bias), (self.second, self.second_bias)):
            weight.copy_(stream.normal(*weight.shape) / math.sqrt(weight.shape[1]))
            bias.copy_(stream.normal(*bias.shape) / 2)

    def parts(self, x: Tensor) -> list[Tensor]:
        """The inputs of the output layer, in blocks of shape (n, ·)."""
        return [self.hidden(self.coordinates(x).to(self.head.dtype))]

    def hidden(self, inputs: Tensor) -> Tensor:
        layer = self.activation(nn.functional.linear(inputs, self.first, self.first_bias))
        return self.activation(nn.functional.linear(layer, self.second, self.second_bias)).to(self.head.dtype)

    def forward(self, x: Tensor) -> Tensor:
        return self.offset + self.size * self._combine(self.parts(x)).double()

    def _combine(self, parts: list[Tensor]) -> Tensor:
        # Mixed precision serves the hidden layers only: its rounding here would swamp the residuals.
        with torch.autocast(self.head.device.type, enabled=False):
            output: Tensor = self.head_bias
            for part, head in zip(parts, self.head.split([part.shape[1] for part in parts]), strict=True):
                output = output + part @ head
        return output

    @property
    def block(self) -> int:
        """Rows that are evaluated together: about as many as the processor's cache holds."""
        return max(256, 2**20 // len(self.head)) * (1 if self.head.device.type == "cpu" else 64)

    @torch.no_grad()
    def value(self, x: Tensor) -> Tensor:
        """``forward`` in blocks, truncated, without a graph."""
        return torch.cat([self(block) for block in x.split(self.block)]).clamp_(-self.bound, self.bound)

    def value_and_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """(n,) and (n, d), without a graph."""
        values, gradients = [], []
        with torch.inference_mode(False), torch.enable_grad():
            for block in x.split(self.block):
                block = block.detach().clone().requires_grad_()
                value = self(block).clamp(-self.bound, self.bound)
                values.append(value.detach())
                gradients.append(torch.autograd.grad(value.sum(), block)[0])
        return torch.cat(values), torch.cat(gradients)

    @property
    def sensitivity(self) -> float:
        """About how far the output moves, in units of ``size``, for a unit change in the last hidden layer."""
        return float(self.head.detach()[: len(self.second)].norm())

    def fix_output(self) -> None:
        """Keep from the optimiser the weights that least squares fits."""
        self.head.requires_grad_(False)

    def contains(self, x: Tensor) -> Tensor:
        """Whether each point lies in the trained region: (n,)."""
        return self.region.contains(x, self.coordinates(x))

    def successor(self, coordinates: Coordinates, x: Tensor) -> Self:
        """A copy to be trained on points like x (n, d), in new coordinates."""
        network = copy.deepcopy(self)
        network.coordinates = coordinates
        network.bound.fill_(math.inf)
        network.region.cover(x, coordinates(x))
        return network

    def truncated(self, bound: float | None) -> Self:
        """This network cut at ±bound."""
        if bound is None:
            return self
        network = copy.deepcopy(self)
        network.bound.fill_(bound)
        return network

    def record(self) -> dict[str, Any]:
        """Plain data that ``from_record`` turns back into this network."""
        state = {key: value.detach().cpu().clone() for key, value in self.state_dict().items()}
        return {"arguments": self.arguments, "state": state}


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
            self.directions = _zeros(_DIRECTIONS, dim)
            self.extreme_slopes, self.extreme_shifts = _zeros(len(_EXTREMES), dim), _zeros(len(_EXTREMES), dim)
            summaries = _DIRECTIONS + len(_EXTREMES) + ramps
        self.first = _zeros(width, inputs + summaries)
        self.head = _zeros(width + inputs + summaries + lines * ramps)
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


_DIRECTIONS = 2
_EXTREMES = (-18.0, -6.0, -2.5, 2.5, 6.0, 18.0)
#: The width of a ramp, in knot spacings. Narrower ramps ripple, and wider ones are nearly collinear.
_OVERLAP = 0.6
#: Exponents stop here. Further out their gradients are denormal numbers, which slow a processor tenfold.
_SATURATION = 17.0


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


def _zeros(*shape: int) -> nn.Parameter:
    return nn.Parameter(torch.zeros(shape, dtype=torch.float32))


def from_record(record: dict[str, Any]) -> Network:
    """The network that ``Network.record`` described, on the CPU."""
    state, arguments = record["state"], record["arguments"]
    coordinates = Coordinates(*(state[f"coordinates.{name}"] for name in ("logged", "shift", "centre", "scale")))
    network = (RampNetwork if "ramps" in arguments else Network)(coordinates, **arguments)
    network.load_state_dict(state, assign=True)
    return network
