"""The DBDP stages: the value at one time from the value at the next."""

import math

import torch
from torch import Tensor

from cbsde_pl.sampling.distribution import KINDS
from cbsde_pl.sampling.transitions import Branches
from cbsde_pl.scheme.effort import FitPolicy, growth_towards_maturity, tolerance
from cbsde_pl.scheme.targets import Step
from cbsde_pl.training.context import TrainingContext
from cbsde_pl.training.modules.base import Batch, StageModule, StageResult
from cbsde_pl.training.modules.dbdp import DBDPStepModule
from cbsde_pl.training.stages.regression import Regression, Targets


def dbdp_step(context: TrainingContext, name: str, step: Step, horizon: float) -> StageModule:
    """``horizon`` is the next time at which the value is rough."""
    if context.settings.dbdp.scheme == "euler":
        return _euler_step(context, name, step)
    return _trapezoid_step(context, name, step, horizon)


def _trapezoid_step(context: TrainingContext, name: str, step: Step, horizon: float) -> StageModule:
    """Predict the driver, train, correct the driver, and finish by least squares."""
    settings, ranks = context.settings, context.ranks
    pairs = step.pairs(context.hyperparameters.branches)
    stream = context.stream(name, "moves", own=True)

    def targets(x: Tensor) -> tuple[Targets, Tensor]:
        blocks = ranks.blocks(x := step.living(x), Branches.rows(x, pairs))
        known, guess = torch.cat([step.continued(block, pairs, stream) for block in blocks], dim=1)
        return Targets(x, lambda network: step.target(known, x, network)), guess

    def conclude(x: Tensor, target: Tensor, figures: dict[str, float]) -> StageResult:
        if step.t:
            context.level(y, x[::KINDS], (target - y.value(x))[::KINDS])
        else:  # the core is one point, so the slope there is taken from points close by
            near = targets(context.distribution.core(step.h / 4, len(first.x) // 2, stream))[0]
            context.level(y, near.x, near.values(y) - y.value(near.x))
        context.centre(y, (target - y.value(x))[::KINDS])
        return StageResult({"y": y}, figures)

    everywhere, x = context.points(name, step.t)
    first, guess = targets(x)
    y, new = context.network(name, step.t, everywhere, settings.dbdp.activation)
    fresh, maturity = context.fresh_points(name, step.t), step.model.maturity
    left = (horizon - step.t) / maturity
    iterations = context.hyperparameters.dbdp_iterations * growth_towards_maturity(0.3 if step.kinked else left)
    return Regression(
        context,
        name,
        y,
        FitPolicy(iterations, new, noisy=True, dear=step.rough, smoother=not step.model.driver.has_running_part),
        data=[first],
        more=lambda k: targets(context.points(f"{name} {k}", step.t, 2 ** (k - 1))[1])[0],
        fresh=(targets(fresh)[0], targets(fresh)[0]),
        # A payoff's delta is large around its kinks, which excuses a larger error there. An event's need not be.
        tolerance=tolerance(step.h / (horizon - step.t), 1.0 if step.kinked else left, y.span, new, facelift=False),
        module=lambda plan: DBDPStepModule(plan, y),
        conclude=conclude,
        kind="kinked_" * step.kinked,
        # Early on, the paths fill little of the trained region.
        off_paths=max(0.25, step.t / maturity),
    ).start(guess)


def _euler_step(context: TrainingContext, name: str, step: Step) -> DBDPStepModule:
    """The paper's step: networks for y and z, trained on fresh moves under the problem's own drift."""
    settings, model, t, h = context.settings, step.model, step.t, step.h
    everywhere, own = context.points(name, t)
    y, new = context.network(name, t, everywhere, settings.dbdp.activation)
    z, _ = context.network(name, t, everywhere, settings.dbdp.activation, vector=True)
    z.size.copy_(y.size / math.sqrt(model.maturity))

    # Where σ is singular, z does not tell what the hedge earns, so that part of f is moved into the drift.
    reduced, start = not model.dynamics.invertible, step.ends[0]

    def drive(x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        if reduced:
            return model.driver.reduced(start, x, y, model.dynamics.to_delta(start, x, z)) * h
        return model.driver(start, x, y, z) * h

    def draw(key: int | str, count: int) -> Batch:
        stream = context.stream(name, "batch", key, own=True)
        x = context.distribution.sample(t, count, stream, quasi=False)
        db = stream.normal(*x.shape) * math.sqrt(h)
        target = step.value(model.dynamics.step(t, x, h, db, model.driver.pricing_drift(t, x, h) if reduced else None))
        return {"x": x, "db": db, "target": target, "weight": y.coordinates.weights(x)}

    if new:
        context.centre(y, step.value(own) - y.value(own))
    module = DBDPStepModule(context.fixed_plan(draw, context.hyperparameters.dbdp_iterations, new), y, z, drive)
    module.finish = lambda: StageResult({"y": y, "z": z})
    return module
