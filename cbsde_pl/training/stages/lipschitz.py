"""The bound on the slope that the paper's proof assumes."""

from cbsde_pl.networks.base import Network
from cbsde_pl.training.context import TrainingContext
from cbsde_pl.training.modules.base import StageResult
from cbsde_pl.training.modules.facelift import LipschitzModule


def lipschitz_refit(context: TrainingContext, name: str, t: float, y: Network, bound: float) -> LipschitzModule:
    """y again, with its slope bounded."""
    settings = context.settings
    everywhere, x = context.points(name, t)
    network = y.successor(y.coordinates, everywhere)
    data = {"x": x, "target": y.value(x), "weight": y.coordinates.weights(x)}
    plan = context.fixed_plan(context.drawn_from(name, data), context.hyperparameters.dbdp_iterations, False)
    module = LipschitzModule(plan, network, bound)
    module.finish = lambda: StageResult({"y": network.truncated(settings.facelift.truncate)})
    return module
