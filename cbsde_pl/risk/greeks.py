"""Gamma and theta of a finished run, at any time and state."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from cbsde_pl.analysis.run import Run
from cbsde_pl.networks.surface import Surface, evaluate
from cbsde_pl.problem.problem import Model

#: The bump of gamma's central difference, in standard deviations over the time left. Its bias is under 0.2%.
_BUMP = 0.1


def gamma(run: Run, t: float, x: Tensor) -> Tensor:
    """For states (n, ·) of a market of dimension d: (n, d, d)."""
    return jacobian(lambda u: run.hedge(t, u)[1], run.surface, t, x, run.dim)


def jacobian(delta: Callable[[Tensor], Tensor], surface: Surface, t: float, x: Tensor, dim: int) -> Tensor:
    """In the first ``dim`` coordinates, by central differences, which are smoother than a second derivative."""
    left = (surface.grid.horizon(surface.index_at(t)) - t) / surface.grid.times[-1]
    bumps, columns = _BUMP * math.sqrt(left) * surface.blend(t)[0][1].network.coordinates.stretch(x), []
    for axis in torch.eye(x.shape[1]).to(x)[:dim]:
        up, down = delta(torch.cat([x + bumps * axis, x - bumps * axis]))[:, :dim].tensor_split(2)
        columns.append((up - down) / (2 * bumps @ axis)[:, None])
    matrix = torch.stack(columns, dim=2)
    return (matrix + matrix.mT) / 2


def theta(run: Run, t: float, x: Tensor) -> Tensor:
    """(n, ·) -> (n,)."""
    surface = run.shown
    blend = surface.within(min(surface.index_at(t), surface.grid.last - 1), t)
    # Between dates the slope may leave C, and the equation needs it as it is.
    curvature = jacobian(lambda u: evaluate(blend, u)[1], surface, t, x, run.dim)
    return from_the_equation(run.model, t, x, *evaluate(blend, x), curvature)


def from_the_equation(model: Model, t: float, x: Tensor, y: Tensor, delta: Tensor, curvature: Tensor) -> Tensor:
    """Theta (n,), as the equation that the value obeys between dates gives it."""
    t += 1e-9 * model.maturity
    vol = model.dynamics.market.vol_at(t, x[:, : model.noises])
    vol = vol.diag_embed() if vol.ndim == 2 else vol
    diffusion = ((curvature @ vol) * vol).sum((1, 2)) / 2
    return -(diffusion + (model.driver.pricing_drift(t, x) * delta).sum(1) + model.driver.reduced(t, x, y, delta))
