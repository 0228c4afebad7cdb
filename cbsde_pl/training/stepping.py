"""The DBDP stages: the value at one time from the value at the next."""

import math

import torch
from torch import Tensor

from cbsde_pl.numerics.cloud import KINDS
from cbsde_pl.numerics.targets import Step
from cbsde_pl.training.dbdp import DBDPStepModule
from cbsde_pl.training.module import Batch
from cbsde_pl.training.stages import Outcome, Workshop

#: Values of a payoff cost less than those of a network, and it is rougher, so it gets more moves.
_EXACT_BRANCHES = 4
#: The noise that centring may add to the price over all steps, as a share of it.
_NOISE = 5e-4
#: The most further samples, each as large as the training set, that are drawn to get there.
_MOST_SAMPLES = 2


def trapezoid_step(shop: Workshop, name: str, step: Step) -> Outcome:
    """Predict the driver, train, correct the driver, and finish by least squares."""
    settings, team = shop.settings, shop.team
    assert settings.sampling.branches
    pairs = settings.sampling.branches * (_EXACT_BRANCHES if step.exact else 1)
    stream = shop.stream(name, "moves", own=True)

    def known_part(x: Tensor) -> list[Tensor]:
        rows = max(64, 2**18 // (pairs * max(4, step.model.dim)))
        parts = [step.known_part(block, pairs, stream) for block in team.blocks(x, rows)]
        return [torch.cat(column) for column in zip(*parts, strict=True)]

    everywhere, x = shop.points(name, step.t)
    known, guess = known_part(x)
    y, new = shop.network(name, step.t, everywhere, settings.dbdp.activation)
    shop.prepare(name, y, x, guess, new)
    data = {"x": x, "target": guess, "weight": y.coordinates.weights(x)}
    shop.fit(name, DBDPStepModule(shop.course(shop.drawn_from(name, data), settings.dbdp.iterations, new, y), y))
    target = step.target(known, x, y)
    shop.polish(name, y, x, target)

    residual = (target - y.value(x))[::KINDS]
    allowed = _NOISE * max(abs(team.mean(target[::KINDS])), shop.size) * math.sqrt(step.h / step.model.maturity)
    for _ in range(_MOST_SAMPLES):
        if team.mean(residual.square()) <= allowed**2 * len(residual) * team.size:
            break
        core = shop.cloud.core(step.t, len(x), stream)
        residual = torch.cat([residual, step.target(known_part(core)[0], core, y) - y.value(core)])
    shop.centre(y, residual)
    return Outcome({"y": y}, {"fit_error": float(y.error)})


def euler_step(shop: Workshop, name: str, step: Step) -> Outcome:
    """The paper's step: networks for y and z, trained on fresh moves under the problem's own drift."""
    settings, model, t, h = shop.settings, step.model, step.t, step.h
    everywhere, own = shop.points(name, t)
    y, new = shop.network(name, t, everywhere, settings.dbdp.activation)
    z, _ = shop.network(name, t, everywhere, settings.dbdp.activation, vector=True)
    z.size.copy_(y.size / math.sqrt(model.maturity))

    def draw(key: int | str, count: int) -> Batch:
        stream = shop.stream(name, "batch", key, own=True)
        x = shop.cloud.sample(t, count, stream, quasi=False)
        db = stream.normal(*x.shape) * math.sqrt(h)
        target = step.value(model.dynamics.step(t, x, h, db))
        return {"x": x, "db": db, "target": target, "weight": y.coordinates.weights(x)}

    if new:
        shop.centre(y, step.value(own) - y.value(own))
    course = shop.course(draw, settings.dbdp.iterations, new, y)
    shop.fit(name, DBDPStepModule(course, y, z, lambda *state: model.driver(t, *state) * h))
    return Outcome({"y": y, "z": z})
