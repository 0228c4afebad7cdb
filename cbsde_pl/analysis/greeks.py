"""Gamma and theta of a finished run."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from cbsde_pl.analysis.run import Run
from cbsde_pl.networks.surface import Surface, evaluate

#: The bump of gamma's central difference, in standard deviations over the time left. Its bias is under 0.2%.
_BUMP = 0.1


def gamma(run: Run, t: float, x: Tensor) -> Tensor:
    """(n, d) -> (n, d, d)."""
    return _jacobian(lambda u: run.hedge(t, u)[1], run.surface, t, x)


def _jacobian(delta: Callable[[Tensor], Tensor], surface: Surface, t: float, x: Tensor) -> Tensor:
    """By central differences, which are smoother than a network's second derivative."""
    frame, left = surface.blend(t)[0][1].coordinates, 1 - t / surface.grid.times[-1]
    bumps = _BUMP * math.sqrt(left) * frame.stretch(x)
    columns = []
    for axis in torch.eye(x.shape[1]).to(x):
        up, down = delta(torch.cat([x + bumps * axis, x - bumps * axis])).tensor_split(2)
        columns.append((up - down) / (2 * bumps @ axis)[:, None])
    matrix = torch.stack(columns, dim=2)
    return (matrix + matrix.mT) / 2


def theta(run: Run, t: float, x: Tensor) -> Tensor:
    """(n, d) -> (n,), from the equation that the value obeys between dates."""
    model, surface = run.model, run.surface
    blend = surface.within(min(surface.index_at(t), surface.grid.last - 1), t)
    y, delta = evaluate(blend, x)
    # Between dates the slope may leave C, and the equation needs it as it is.
    curvature = _jacobian(lambda u: evaluate(blend, u)[1], surface, t, x)
    vol = model.dynamics.vol_at(t, x)
    vol = vol.diag_embed() if vol.ndim == 2 else vol
    diffusion = ((curvature @ vol) * vol).sum((1, 2)) / 2
    return -(diffusion + (model.driver.pricing_drift(t, x) * delta).sum(1) + model.driver.reduced(t, x, y, delta))
