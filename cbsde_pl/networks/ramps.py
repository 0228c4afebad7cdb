"""The default network: a perceptron, with splines beside it."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from cbsde_pl.networks.base import Network, full_precision, hidden_precision, zero_weights
from cbsde_pl.networks.payoff_shapes import PayoffShapes
from cbsde_pl.networks.splines import Ramps
from cbsde_pl.sampling.coordinates import Coordinates
from cbsde_pl.sampling.random import Stream

#: What stored networks call ``discrete``.
DISCRETE_KEY = "gates"
_DEPTH, _BASKETS = 3, 2
#: There are only two baskets, so they can afford this many times the knots of an axis.
_BASKET_KNOTS = 2
#: Their knots end this many deviations out, however heavy the tails are.
_BASKET_REACH = 12.0
#: Up to so many coordinates, torch is several times as fast if each lies in one piece of memory.
_FEW = 8


class RampNetwork(Network):
    """Three SiLU layers, plus a spline along every axis and along two learned baskets.

    Least squares fits the splines, and with them any sum of functions of one asset or one basket. The optimiser fits
    the hidden layers to the rest. A part whose weights are all 0 is not evaluated.

    The coordinates ``discrete`` are flags or counts. Each multiplies a further spline along every other axis.
    """

    has_splines = True
    #: Bring the hidden layers' inputs to a common scale.
    input_mean: Tensor
    input_gain: Tensor

    def __init__(self, coordinates: Coordinates, width: int, splines: int, discrete: Sequence[int] = ()) -> None:
        super().__init__(coordinates)
        self.arguments, self.width = {"width": width, "splines": splines}, width
        self.arguments |= {DISCRETE_KEY: list(discrete)} if discrete else {}
        self._discrete, self.span = list(discrete), self.dim - len(discrete)
        self._free = [i for i in range(self.dim) if i not in discrete] if discrete else slice(None, self.dim)
        dim, baskets = self.dim, _BASKETS * (self.span > 1)
        self.ramps, self.payoff_shapes = Ramps(splines), PayoffShapes(self.span)
        #: The state enters in normalised coordinates and, where those are logs, in linear ones too.
        self._raw = dim * (1 + coordinates.any_logged)
        inputs = self._raw + baskets + self.payoff_shapes.count
        # The last column of each is its bias, which SOAP then preconditions with the rest.
        self.layers = nn.ParameterList(zero_weights(width, n + 1) for n in (inputs, *[width] * (_DEPTH - 1)))
        self.head = zero_weights(1, width + 1)
        #: The weights of the raw inputs, and then of the ramps.
        self._counts = [self._raw, self.span * splines, *[baskets * _BASKET_KNOTS * splines] * bool(baskets)]
        self._counts += [self._raw, self.span * splines] * len(discrete)
        self.linear = zero_weights(sum(self._counts))
        if baskets:
            self.directions, self.basket_ramps = zero_weights(baskets, dim), Ramps(_BASKET_KNOTS * splines)
        self.register_buffer("input_mean", torch.zeros(inputs, dtype=torch.float32))
        self.register_buffer("input_gain", torch.ones(inputs, dtype=torch.float32))

    @torch.no_grad()
    def initialise(self, stream: Stream, x: Tensor, directions: Tensor) -> None:
        """Draw the weights, and lay the ramps over the points x (n, d) and along ``directions`` (2, d) in units."""
        self.ramps.place(self.coordinates(x)[:, self._free].flatten()[: 2**18])
        # With many assets, weights of single ones offer more noise to fit than signal, so they learn more slowly.
        single_gain = min(1.0, 10 / self.dim) ** 1.5
        if self.span > 1:
            self.directions.copy_(directions)
            self.basket_ramps.place(self._fixed_inputs(x)[:, -_BASKETS:].flatten().clamp(-_BASKET_REACH, _BASKET_REACH))
            self.payoff_shapes.initialise(self.coordinates.scale[self._free])
            inputs = self._inputs(self._fixed_inputs(x[:4096])).T
            self.input_mean.copy_(inputs.mean(0))
            self.input_gain.copy_(1 / inputs.std(0).clamp_min(0.3 / self.dim))
            self.input_gain[: self._raw] *= single_gain
        fan_in = len(self.input_gain) - self._raw * (1 - single_gain**2)
        for layer, count in zip(self.layers, (fan_in, *[self.width] * (_DEPTH - 1)), strict=True):
            layer.copy_(stream.normal(*layer.shape) / math.sqrt(count))
            layer[:, -1] = stream.normal(self.width) / 2

    def encode(self, x: Tensor, nudge: Tensor | float = 0.0) -> Tensor:
        """The raw inputs, the baskets, and last the output of the linear part."""
        with full_precision(x):
            inputs = self._fixed_inputs(x, nudge)
            fixed = inputs.new_zeros(len(x))
            if self.linear.requires_grad or self.uses_splines:
                for (ramps, lines, flag), part in zip(
                    self._terms(inputs), self.linear.split(self._counts), strict=True
                ):
                    term = lines @ part if ramps is None else ramps(lines, part.view(-1, ramps.count))
                    fixed = fixed + (term if flag is None else term * flag)
            return self._joined([inputs, fixed[:, None]])

    def output(self, encoded: Tensor) -> Tensor:
        if not (self.head.requires_grad or self.uses_hidden):
            return encoded[:, -1]
        hidden = self._hidden(encoded[:, :-1])
        with full_precision(hidden):
            return encoded[:, -1] + _affine(self.head, hidden).squeeze(0)

    def features(self, x: Tensor, hidden: bool, splines: bool) -> list[Tensor]:
        inputs = self._fixed_inputs(x)
        parts = [self._hidden(inputs).T] if hidden else []
        for ramps, lines, flag in self._terms(inputs) if splines else ():
            basis = lines if ramps is None else ramps.basis(lines)
            parts.append(basis if flag is None else basis * flag[:, None])
        return parts

    def correct(self, hidden: Tensor, splines: Tensor) -> None:
        self.head[0, : len(hidden)].add_(hidden)
        self.linear[: len(splines)].add_(splines)

    def clear_linear_part(self, level: float) -> None:
        self.linear.zero_()
        self.tilt.zero_()
        self.offset.fill_(level)

    def hold_linear_part(self) -> None:
        self.linear.requires_grad_(False)
        if self.span > 1:
            self.directions.requires_grad_(False)

    @property
    def uses_hidden(self) -> bool:
        return bool(self.head.any())

    @property
    def uses_splines(self) -> bool:
        return bool(self.linear.any())

    @property
    def baskets(self) -> Tensor:
        return self.directions.detach().double() if self.span > 1 else super().baskets

    def turning_slopes(self, x: Tensor) -> Tensor:
        """The derivative of the output in ``directions``: (n, d) -> (n, 2·d)."""
        with torch.enable_grad():
            nudge = self.head.new_zeros(len(x), _BASKETS, requires_grad=True)
            slopes = torch.autograd.grad(self.output(self.encode(x, nudge)).sum(), nudge)[0]
        return (slopes[..., None] * self.coordinates.linear(x)[:, None]).flatten(1)

    def _fixed_inputs(self, x: Tensor, nudge: Tensor | float = 0.0) -> Tensor:
        """The raw inputs and the baskets, which the optimiser leaves alone."""
        x = x.T.contiguous().T if self.dim <= _FEW else x
        inputs = [self.coordinates(x).to(self.head.dtype)]
        if self.coordinates.any_logged:
            inputs.append(self.coordinates.linear(x).to(self.head.dtype))
        if self.span > 1:
            inputs.append(inputs[-1] @ self.directions.T + nudge)
        return self._joined(inputs)

    def _joined(self, blocks: list[Tensor]) -> Tensor:
        return torch.cat([block.T for block in blocks]).T if self.dim <= _FEW else torch.cat(blocks, dim=1)

    def _terms(self, inputs: Tensor) -> list[tuple[Ramps | None, Tensor, Tensor | None]]:
        """The linear part's terms: any ramps, the lines (n, ·) that they lie along, and any flag or count (n,)."""
        raw, axes = inputs[:, : self._raw], inputs[:, self._free]
        terms: list[tuple[Ramps | None, Tensor, Tensor | None]] = [(None, raw, None), (self.ramps, axes, None)]
        terms += [(self.basket_ramps, inputs[:, self._raw :], None)] if self.span > 1 else []
        for flag in self._discrete:
            terms += [(None, raw, inputs[:, flag]), (self.ramps, axes, inputs[:, flag])]
        return terms

    def _inputs(self, inputs: Tensor) -> Tensor:
        """(n, ·) -> (·, n), with the payoff's shapes."""
        inputs = inputs.T.contiguous()
        if self.span == 1:
            return inputs
        return torch.cat([inputs, *self.payoff_shapes(inputs[self._free], inputs[self._raw - self.dim :][self._free])])

    def _hidden(self, inputs: Tensor) -> Tensor:
        """(n, ·) -> (width, n)."""
        with full_precision(inputs):
            units = (self._inputs(inputs) - self.input_mean[:, None]) * self.input_gain[:, None]
        with hidden_precision(units):
            for layer in self.layers:
                units = nn.functional.silu(_affine(layer, units), inplace=not torch.is_grad_enabled())
        return units.to(self.head.dtype)


def _affine(layer: Tensor, units: Tensor) -> Tensor:
    weights, bias = layer.split_with_sizes([len(units), 1], dim=1)
    return torch.addmm(bias, weights, units)
