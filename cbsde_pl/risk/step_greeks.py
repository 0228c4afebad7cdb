"""What a parameter changes in one step's expectation, where the networks' gamma cannot tell."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from cbsde_pl.problem.problem import Model
from cbsde_pl.sampling.random import Stream
from cbsde_pl.sampling.transitions import Branches, advance
from cbsde_pl.sampling.watching import WatchedStep
from cbsde_pl.scheme.targets import Step

#: The share by which a face's standard deviation is moved.
_WIDER = 1e-3
#: The shift of implied volatilities. It is large, since the value at a step's end may jump.
SHIFT = 5e-3


def beside_barriers(
    step: Step, watched: WatchedStep, y: Tensor, drift: Tensor, weight: Tensor, stream: Stream
) -> tuple[Tensor, Tensor]:
    """The cash in each asset (d,) and the cash gammas (d, d), as means over a step that a touch may cut short.

    The ends' law gives them by its likelihood ratio, and the chance of a touch adds its own change with the variance.
    The paths start from values y (n,), with an extra ``drift`` (n, d), and are summed with ``weight`` (n,).
    """
    model, t, h, x, dim = step.model, step.t, step.h, watched.x, step.model.noises
    branches = Branches(model, x, max(4, dim), stream, centred=False)
    db, draws = branches.increments.flatten(0, 1), stream.branch(float(stream.uniform(1)))
    ends = advance(
        model, t, x.repeat(len(branches), 1), h, db * math.sqrt(h), stream, 1, drift.repeat(len(branches), 1)
    )
    weights, values = (branches.weights * weight).flatten(), watched.value(step.value, ends, draws.branch())
    inverse, terms = _log_moves(model, t, h, x).inverse(), weights * (values - y.repeat(len(branches)))
    cash = inverse @ (terms @ db)
    gammas = inverse @ ((db.T * terms) @ db - terms.sum() * torch.eye(dim).to(x)) @ inverse.T - cash.diag()
    for barrier, faces in enumerate(watched.faces):
        for face, (slope, size) in enumerate(zip(faces.slopes[:, :dim], faces.sizes, strict=True)):
            wider = watched.widened(barrier, face, 1 + _WIDER).value(step.value, ends, draws.branch())
            gammas += weights @ (wider - values) / _WIDER * slope.outer(slope) / size.square().clamp_min(1e-100)
    return cash, gammas


def _log_moves(model: Model, t: float, h: float, like: Tensor) -> Tensor:
    """Row i is what one standard deviation of the i-th increment adds to the assets' logs over a step: (d, d)."""
    dim = model.noises
    x0, shocks = model.x0[:dim].to(like).repeat(dim + 1, 1), torch.eye(dim + 1, dim).to(like) * math.sqrt(h)
    logs = model.dynamics.market.step(t, x0, h, shocks).log()
    return logs[:-1] - logs[-1]


def smile_vegas(
    step: Step, pairs: Sequence[tuple[Model, Model]], x: Tensor, drift: Tensor, weight: Tensor, stream: Stream
) -> Tensor:
    """For each pair of models, SHIFT up and down: the derivative of the step's expectation from x (n, d), weighted."""
    db = stream.normal(len(x), step.model.noises) * math.sqrt(step.h)
    x, drift, db, weight = x.repeat(2, 1), drift.repeat(2, 1), torch.cat([db, -db]), weight.repeat(2) / 2
    ends = [advance(model, step.t, x, step.h, db, stream, 1, drift) for pair in pairs for model in pair]
    up, down = (step.value(torch.cat(ends)).view(len(pairs), 2, -1) @ weight).T
    return (up - down) / (2 * SHIFT)
