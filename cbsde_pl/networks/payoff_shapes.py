"""Learned inputs in the shapes that claims are made of: a call and a put on each asset, and best-ofs and worst-ofs."""

import torch
from torch import Tensor, nn

from cbsde_pl.networks.base import zero_weights

#: The sharpness of the soft minima and maxima. They are added from so many assets up.
_EXTREMES, _MANY_FOR_EXTREMES = (-18.0, -6.0, -2.5, 2.5, 6.0, 18.0), 4
#: From so many assets up, only the means of the calls and of the puts are passed on, with the mean square.
_MANY_FOR_MEANS = 21
#: Strikes start this many deviations out, and their smoothing is a quarter of one.
_STRIKE, _SHARPNESS = 1.1, 4.0
#: Exponents stop here. Further out their gradients are denormal numbers, which slow a processor tenfold.
_SATURATION = 17.0


class PayoffShapes(nn.Module):
    """A plain layer needs many points to learn that a kink runs along one axis. Here that takes two weights."""

    def __init__(self, dim: int) -> None:
        super().__init__()
        self.dim, self.count = dim, 0
        # An optimiser moves all weights equally fast, so these factors set how fast each kind learns.
        self._hinge_gain, self._extreme_gain = min(2.0, 20 / dim), min(0.1, 1 / dim)
        if dim > 1:
            self.hinges = zero_weights(4 * dim)
            self.count += 2 * dim if dim < _MANY_FOR_MEANS else 3
        if dim >= _MANY_FOR_EXTREMES:
            self.extremes = zero_weights(2 * len(_EXTREMES) * dim)
            self.count += len(_EXTREMES)

    def initialise(self, scale: Tensor) -> None:
        """``scale`` (d,) turns normalised coordinates back into comparable levels."""
        self.hinges[2 * self.dim :] = _STRIKE / self._hinge_gain
        if self.dim >= _MANY_FOR_EXTREMES:
            self.extremes.view(2, -1, self.dim)[0] = (scale / scale.mean()).clamp(0.3, 3) / self._extreme_gain

    def forward(self, s: Tensor, linear: Tensor) -> list[Tensor]:
        """From normalised and linear coordinates, each (d, n): blocks (·, n) with ``count`` rows in all."""
        logs, strikes = (self._hinge_gain * self.hinges).view(2, -1, 1).unbind()
        sharpness = _SHARPNESS * logs.clamp_max(5).exp()
        scores = (torch.cat([-linear, linear]) - strikes) * sharpness
        hinges = nn.functional.softplus(_saturated(scores)) / sharpness
        shapes = [hinges]
        if self.dim >= _MANY_FOR_MEANS:
            shapes = [hinges.view(2, self.dim, -1).mean(1), s.square().mean(0, keepdim=True)]
        return [*shapes, self._extremes(s)] if self.dim >= _MANY_FOR_EXTREMES else shapes

    def _extremes(self, s: Tensor) -> Tensor:
        sharpness = s.new_tensor(_EXTREMES)[:, None, None]
        slopes, shifts = (self.extremes.view(2, -1, self.dim, 1) * (self._extreme_gain * sharpness)).unbind()
        scores = torch.addcmul(shifts, slopes, s)
        top = scores.detach().amax(1, keepdim=True)
        soft = top + _saturated(scores - top).exp().sum(1, keepdim=True).log()
        return (soft / sharpness).squeeze(1)


def _saturated(exponents: Tensor) -> Tensor:
    """Cut in place, behind the graph's back: the slope that is left is under 1e-7, and its mask would be dear."""
    exponents.detach().clamp_min_(-_SATURATION)
    return exponents
