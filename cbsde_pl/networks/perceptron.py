"""Networks of the state at one time. They take and return float64 in the problem's own units."""

import contextlib
import copy
import math
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from cbsde_pl.networks.region import Region
from cbsde_pl.sampling.blocks import block_rows
from cbsde_pl.sampling.coordinates import Coordinates
from cbsde_pl.sampling.random import Stream

_ACTIVATIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "silu": nn.functional.silu,
    "relu": torch.relu,
    "tanh": torch.tanh,
    "elu": nn.functional.elu,
}
#: Inputs up to this size leave float16 room for the weights.
_HALF_INPUTS = 100.0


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
        self.first, self.first_bias = zero_weights(width, self.dim), zero_weights(width)
        self.second, self.second_bias = zero_weights(width, width), zero_weights(width)
        self.head = zero_weights(width, self.dim) if vector else zero_weights(width)
        self.head_bias = zero_weights(self.dim if vector else 1)

    @torch.no_grad()
    def initialise(self, stream: Stream) -> None:
        for weight, bias in ((self.first, self.first_bias), (self.second, self.second_bias)):
            weight.copy_(stream.normal(*weight.shape) / math.sqrt(weight.shape[1]))
            bias.copy_(stream.normal(*bias.shape) / 2)

    def parts(self, x: Tensor) -> list[Tensor]:
        """The inputs of the output layer, in blocks of shape (n, ·)."""
        return [self.hidden(self.coordinates(x).to(self.head.dtype))]

    def hidden(self, inputs: Tensor) -> Tensor:
        device = inputs.device.type
        half = torch.is_autocast_enabled(device) and torch.get_autocast_dtype(device) == torch.float16
        # A heavy tail would overflow float16, so a batch that reaches into one keeps its full precision.
        overflows = half and bool(inputs.abs().max() > _HALF_INPUTS)
        with torch.autocast(device, enabled=False) if overflows else contextlib.nullcontext():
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
        return block_rows(max(256, 2**20 // len(self.head)), len(self.head), self.head.device)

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


def zero_weights(*shape: int) -> nn.Parameter:
    return nn.Parameter(torch.zeros(shape, dtype=torch.float32))
