"""The paper's network."""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

from cbsde_pl.networks.base import Network, full_precision, hidden_precision, zero_weights
from cbsde_pl.sampling.coordinates import Coordinates
from cbsde_pl.sampling.random import Stream

_ACTIVATIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "silu": nn.functional.silu,
    "relu": torch.relu,
    "tanh": torch.tanh,
    "elu": nn.functional.elu,
}


class Perceptron(Network):
    """Two hidden layers: x (n, d) -> (n,), or (n, d) if ``vector``."""

    def __init__(self, coordinates: Coordinates, width: int, activation: str, vector: bool = False) -> None:
        super().__init__(coordinates)
        self.arguments = {"width": width, "activation": activation, "vector": vector}
        self.width, self.activation = width, _ACTIVATIONS[activation]
        self.first, self.first_bias = zero_weights(width, self.dim), zero_weights(width)
        self.second, self.second_bias = zero_weights(width, width), zero_weights(width)
        self.head = zero_weights(width, self.dim) if vector else zero_weights(width)
        self.head_bias = zero_weights(self.dim if vector else 1)

    @torch.no_grad()
    def initialise(self, stream: Stream) -> None:
        for weight, bias in ((self.first, self.first_bias), (self.second, self.second_bias)):
            weight.copy_(stream.normal(*weight.shape) / math.sqrt(weight.shape[1]))
            bias.copy_(stream.normal(*bias.shape) / 2)

    def encode(self, x: Tensor) -> Tensor:
        return self.coordinates(x).to(self.head.dtype)

    def hidden(self, inputs: Tensor) -> Tensor:
        with hidden_precision(inputs):
            layer = self.activation(nn.functional.linear(inputs, self.first, self.first_bias))
            return self.activation(nn.functional.linear(layer, self.second, self.second_bias)).to(self.head.dtype)

    def output(self, encoded: Tensor) -> Tensor:
        hidden = self.hidden(encoded)
        with full_precision(hidden):
            return self.head_bias + hidden @ self.head

    def features(self, x: Tensor, hidden: bool, splines: bool) -> list[Tensor]:
        return [self.hidden(self.encode(x))]

    def correct(self, hidden: Tensor, splines: Tensor) -> None:
        self.head.add_(hidden)
