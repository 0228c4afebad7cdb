"""The paper's facelift: rounds of a penalised fit, from above."""

import functools

import torch

from cbsde_pl.networks.base import Network
from cbsde_pl.training.context import TrainingContext
from cbsde_pl.training.modules.base import Batch, StageModule, StageResult
from cbsde_pl.training.stages.facelift import FaceliftInput, violations


def penalty_rounds(context: TrainingContext, name: str, label: str, lift: FaceliftInput) -> list[StageResult]:
    """The paper's rounds from above. They stop when the L2 distance to φ no longer falls. The last is the result."""
    rounds: list[StageResult] = []
    for index in range(1 if lift.constraint is None else context.settings.facelift.rounds + 1):
        own = f"{name}_round{index}"
        work = functools.partial(penalty_round, context, own, lift, rounds[-1].networks["value"] if rounds else None)
        outcome = context.stage(own, f"{label}, round {index}", work, counted=False)
        if rounds and outcome.figures["l2_distance"] >= rounds[-1].figures["l2_distance"]:
            break
        rounds.append(outcome)
    context.monitor.end(stored=False)
    return rounds


def penalty_round(context: TrainingContext, name: str, lift: FaceliftInput, previous: Network | None) -> StageModule:
    settings = context.settings.facelift
    everywhere, own = context.points(name, lift.moment)
    network, new = context.network(name, lift.moment, everywhere, settings.activation)

    def draw(key: int | str, count: int) -> Batch:
        x = context.distribution.sample(lift.moment, count, context.stream(name, "batch", key, own=True), quasi=False)
        phi = lift.phi(x)
        batch = {"x": x, "target": phi, "weight": torch.ones_like(phi)}
        return batch if previous is None else {**batch, "previous": previous.value(x)}

    if new:
        context.centre(network, lift.phi(own) - network.value(own))

    def finish() -> StageResult:
        # The same points in every round, so that the distances compare.
        x = context.distribution.sample(
            lift.moment, context.settings.optim.validation_points, context.stream("distance")
        )
        gap = network.value(x) - lift.phi(x)
        figures = {"lift": float(gap.mean()), "l2_distance": float(gap.square().mean().sqrt())}
        return StageResult(
            {"value": network.truncated(settings.truncate)}, figures | violations(context, name, lift, network)
        )

    plan = context.fixed_plan(draw, context.hyperparameters.facelift_iterations, new)
    module = lift.module(plan, network, lift.phi, lift.constraint, context.hyperparameters.epsilon)
    module.finish = finish
    return module
