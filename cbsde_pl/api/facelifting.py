"""``facelift``: the facelift of a function alone, without a BSDE."""

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from cbsde_pl.api.lifted import Lifted
from cbsde_pl.api.session import Out, session
from cbsde_pl.config.schema import merged_settings
from cbsde_pl.networks.base import Network
from cbsde_pl.problem.facelift_problem import FaceliftProblem
from cbsde_pl.sampling.random import Stream
from cbsde_pl.sampling.uniform import UniformDistribution
from cbsde_pl.search.exact import ExactFacelift
from cbsde_pl.settings import Settings
from cbsde_pl.storage.identity import digest
from cbsde_pl.torch_state import torch_defaults
from cbsde_pl.training.context import TrainingContext
from cbsde_pl.training.modules.facelift import FaceliftModule
from cbsde_pl.training.stages.facelift import FaceliftInput
from cbsde_pl.training.stages.guided_facelift import GuidedFacelift
from cbsde_pl.training.stages.penalty_facelift import penalty_rounds


@torch_defaults()
def facelift(
    function: Any,
    constraint: Any,
    lower: Any,
    upper: Any,
    *,
    method: str | None = None,
    seed: int | None = None,
    out: str | os.PathLike[str] | None = None,
    settings: Mapping[str, Any] | None = None,
    progress: bool = True,
) -> Lifted:
    """The smallest function above ``function`` on a box whose gradient lies in ``constraint``.

    Args:
        function: (n, d) -> (n,), or a formula of x.
        constraint: as for ``Problem``.
        lower, upper: the corners of the box, each a number or a list. The longer one gives the dimension.
        method: ``guided`` (the default) or the paper's ``penalty``.
        seed, out, settings, progress: as for ``solve``.
    """
    task = FaceliftProblem(function, constraint, lower, upper)
    chosen = merged_settings(settings, named={"facelift.method": method, "seed": seed})
    return Lifted(task, *fit_rounds(task, chosen, out, progress))


def fit_rounds(
    task: FaceliftProblem, settings: Settings, out: Out, progress: bool
) -> tuple[list[Network], Path | None]:
    """The network of each round that was kept, and the run directory."""
    config = {"function": task.describe(), **dataclasses.asdict(settings)}
    with session(settings, out) as opened:
        device = opened.ranks.device
        distribution = UniformDistribution(task.lower.to(device), task.upper.to(device))
        x = distribution.sample(0.0, 2048, Stream("survey", device=device))
        exact = ExactFacelift.of_task(task, distribution.coordinates(0.0), x)
        probes = {"function": digest(task.function(x)), "constraint": digest(task.constraint.project(x - x.mean(0)))}
        fitter = opened.begin(config, probes, 1, progress)
        directions = exact.normals * exact.objective.unit
        context = TrainingContext(settings, distribution, fitter, exact.objective.size, directions)
        lift = FaceliftInput(0.0, task.function, task.constraint, FaceliftModule, exact)
        if settings.facelift.method == "penalty":
            rounds = penalty_rounds(context, "facelift", "facelift", lift)
        else:
            rounds = [context.stage("facelift", "facelift", GuidedFacelift(context, "facelift", lift).start)]
    networks = [outcome.networks["value"].cpu() for outcome in rounds]
    return networks, opened.directory.path if opened.directory else None
