"""The DBDP stages: the value at one time from the value at the next."""

import math

import torch

from cbsde_pl.numerics.targets import Step
from cbsde_pl.training.dbdp import DBDPStepModule
from cbsde_pl.training.module import Batch
from cbsde_pl.training.stages import Outcome, Workshop

#: Values of a payoff cost less than those of a network, and it is rougher, so it gets more moves.
_EXACT_BRANCHES = 4
PRE = False


def trapezoid_step(shop: Workshop, name: str, step: Step) -> Outcome:
    """Predict the driver, train, correct the driver, and finish by least squares."""
    settings = shop.settings
    assert settings.sampling.branches
    pairs = settings.sampling.branches * (_EXACT_BRANCHES if step.exact else 1)
    everywhere, x = shop.points(name, step.t)
    stream = shop.stream(name, "moves", own=True)
    rows = max(64, 2**19 // (pairs * max(8, step.model.dim)))
    parts = [step.known_part(block, pairs, stream) for block in shop.team.blocks(x, rows)]
    known, guess = (torch.cat(column) for column in zip(*parts, strict=True))

    y, new = shop.network(name, step.t, everywhere, settings.dbdp.activation)
    if PRE:
        shop.polish(name, y, x, guess)
    shop.centre(y, x, guess)
    data = {"x": x, "target": guess, "weight": y.coordinates.weights(x)}
    shop.fit(name, DBDPStepModule(shop.course(shop.drawn_from(name, data), settings.dbdp.iterations, new), y))
    shop.polish(name, y, x, step.target(known, x, y))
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
        shop.centre(y, own, step.value(own))
    course = shop.course(draw, settings.dbdp.iterations, new)
    shop.fit(name, DBDPStepModule(course, y, z, lambda *state: model.driver(t, *state) * h))
    return Outcome({"y": y, "z": z})
