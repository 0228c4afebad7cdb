"""Networks of the state at one time. They take and return float64 in the problem's own units."""

import contextlib
import copy
import math
from typing import Any, Self

import torch
from torch import Tensor, nn

from cbsde_pl.networks.region import Region
from cbsde_pl.problem.problem import Model
from cbsde_pl.sampling.blocks import block_rows
from cbsde_pl.sampling.coordinates import Coordinates
from cbsde_pl.value_function import ValueFunction

#: Inputs up to this size leave float16 room for the weights.
_HALF_INPUTS = 100.0


class Learned(ValueFunction):
    """A value that rests on a ``network``, whose coordinates, region, scale and error it shares."""

    #: A constant that is added to the value.
    offset: Any
    #: Whether it is a facelift that is searched at each state.
    is_searched = False

    @property
    def network(self) -> "Network":
        raise NotImplementedError

    def differentiable(self, x: Tensor) -> Tensor:
        """``value`` of one block, with its graph."""
        raise NotImplementedError

    def truncated(self, bound: float | None) -> Self:
        """This value cut at ±bound."""
        raise NotImplementedError

    def value_and_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        values, gradients = [], []
        with torch.inference_mode(False), torch.enable_grad():
            for block in x.split(self.network.block):
                block = block.detach().clone().requires_grad_()
                value = self.differentiable(block) + 0 * block[:, 0]
                values.append(value.detach())
                gradients.append(torch.autograd.grad(value.sum(), block)[0])
        return torch.cat(values), torch.cat(gradients)

    def contains(self, x: Tensor) -> Tensor:
        return self.network.region.contains(x, self.network.coordinates(x))


class Network(nn.Module, Learned):
    """x (n, d) -> (n,), as ``offset + size·output``. The output is linear in ``features``, for least squares."""

    #: Whether ``features`` has any splines.
    has_splines = False
    #: What the constructor needs beside the coordinates.
    arguments: dict[str, Any]
    #: The weights on the last hidden layer, which has ``width`` units. They are the first of the features.
    head: nn.Parameter
    width: int
    offset: Tensor
    #: A slope in normalised coordinates (d,), added to the output.
    tilt: Tensor
    size: Tensor
    #: Root-mean-square error of the last fit, out of sample.
    error: Tensor
    #: ``value`` is cut at ± this.
    bound: Tensor

    def __init__(self, coordinates: Coordinates) -> None:
        super().__init__()
        #: The count of the coordinates, and of those that are not discrete.
        self.dim = self.span = len(coordinates.scale)
        self.coordinates, self.region = coordinates, Region(self.dim)
        for name, value in (("offset", 0.0), ("size", 1.0), ("error", 0.0), ("bound", math.inf)):
            self.register_buffer(name, torch.tensor(value, dtype=torch.float64))
        self.register_buffer("tilt", torch.zeros(self.dim, dtype=torch.float64))

    def encode(self, x: Tensor) -> Tensor:
        """All of the forward pass that ``hold_linear_part`` makes constant, to be computed once for a fit.

        It is (n, ·), and starts with the normalised coordinates.
        """
        raise NotImplementedError

    def output(self, encoded: Tensor) -> Tensor:
        raise NotImplementedError

    def features(self, x: Tensor, hidden: bool, splines: bool) -> list[Tensor]:
        """Blocks (n, ·): the last ``hidden`` layer, and then any ``splines``."""
        raise NotImplementedError

    def correct(self, hidden: Tensor, splines: Tensor) -> None:
        """Add to the weights of the features. Either may be empty."""
        raise NotImplementedError

    def hold_linear_part(self) -> None:
        """Keep from the optimiser the weights that only least squares fits."""

    def forward(self, x: Tensor) -> Tensor:
        return self.decode(self.encode(x))

    def decode(self, encoded: Tensor) -> Tensor:
        output = self.output(encoded).double()
        if output.ndim == 1 and self.tilt.any():
            output = output + encoded[:, : self.dim].double() @ self.tilt
        return self.offset + self.size * output

    @property
    def uses_hidden(self) -> bool:
        """False while the splines alone make the output."""
        return True

    @property
    def uses_splines(self) -> bool:
        return False

    @property
    def baskets(self) -> Tensor:
        """Directions (m, d), in units, along which the value is known to change."""
        return self.size.new_ones(1, self.dim)

    @property
    def block(self) -> int:
        """Rows that are evaluated together: about as many as the processor's cache holds."""
        return block_rows(
            max(256, 2**17 // max(self.width, 2 * self.dim)), 4 * self.width + 8 * self.dim, self.head.device
        )

    @property
    def network(self) -> "Network":
        return self

    def differentiable(self, x: Tensor) -> Tensor:
        return self(x).clamp(-self.bound, self.bound)

    @torch.no_grad()
    def value(self, x: Tensor) -> Tensor:
        return torch.cat([self(block) for block in x.split(self.block)]).clamp_(-self.bound, self.bound)

    def typical(self, s: Tensor, model: Model) -> Tensor:
        """States for normalised coordinates (n, d), but with memory that the network was trained on."""
        x, landmarks = model.dynamics.confine(self.coordinates.decode(s)), self.region.landmarks
        x[:, model.noises :] = landmarks[torch.arange(len(x)) % len(landmarks), model.noises :]
        return x

    def successor(self, coordinates: Coordinates, x: Tensor) -> Self:
        """A copy to be trained on points like x (n, d), in new coordinates."""
        network = copy.deepcopy(self)
        network.coordinates = coordinates
        network.requires_grad_().bound.fill_(math.inf)
        network.region.cover(x, coordinates(x))
        return network

    def truncated(self, bound: float | None) -> Self:
        if bound is None:
            return self
        network = copy.deepcopy(self)
        network.bound.fill_(bound)
        return network

    def record(self) -> dict[str, Any]:
        """Plain data that ``from_record`` turns back into this network."""
        state = {key: value.detach().cpu().clone() for key, value in self.state_dict().items()}
        return {"arguments": self.arguments, "state": state}


def full_precision(like: Tensor) -> contextlib.AbstractContextManager[Any]:
    """Mixed precision serves the hidden layers only: its rounding elsewhere would swamp the residuals."""
    device = like.device.type
    return torch.autocast(device, enabled=False) if torch.is_autocast_enabled(device) else contextlib.nullcontext()


def hidden_precision(inputs: Tensor) -> contextlib.AbstractContextManager[Any]:
    """A heavy tail would overflow float16, so a batch that reaches into one keeps its full precision."""
    device = inputs.device.type
    half = torch.is_autocast_enabled(device) and torch.get_autocast_dtype(device) == torch.float16
    return full_precision(inputs) if half and inputs.abs().max() > _HALF_INPUTS else contextlib.nullcontext()


def zero_weights(*shape: int) -> nn.Parameter:
    return nn.Parameter(torch.zeros(shape, dtype=torch.float32))
