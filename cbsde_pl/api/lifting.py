"""``facelift``: the facelift of a function alone, without a BSDE."""

import dataclasses
import os
from collections.abc import Mapping
from typing import Any

from cbsde_pl.api.session import Out, session, settings_from
from cbsde_pl.numerics.cloud import UniformCloud
from cbsde_pl.numerics.exact import ExactFacelift
from cbsde_pl.numerics.random import Stream
from cbsde_pl.problem.lift_task import LiftTask
from cbsde_pl.settings import Settings
from cbsde_pl.solution.identity import digest
from cbsde_pl.solution.lifted import Lifted
from cbsde_pl.training.lifting import Lift, guided, penalty_rounds
from cbsde_pl.training.plan import complete
from cbsde_pl.training.stages import Workshop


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
    task = LiftTask(function, constraint, lower, upper)
    return run(task, settings_from(settings, {"facelift.method": method, "seed": seed}), out, progress)


def run(task: LiftTask, settings: Settings, out: Out, progress: bool) -> Lifted:
    """``facelift`` from checked settings."""
    config = {"function": task.describe(), **dataclasses.asdict(settings)}
    with session(settings, out, len(task.lower)) as opened:
        device = opened.team.device
        cloud = UniformCloud(task.lower.to(device), task.upper.to(device))
        x = cloud.sample(0.0, 2048, Stream("survey", device=device))
        exact = ExactFacelift.of_task(task, cloud.coordinates(0.0), x)
        probes = {"function": digest(task.function(x)), "constraint": digest(task.constraint.project(x - x.mean(0)))}
        fitter = opened.begin(config, probes, 1, progress)
        directions = exact.normals * exact.landscape.unit
        shop = Workshop(complete(settings, len(task.lower)), cloud, fitter, exact.landscape.size, directions)
        lift = Lift(0.0, task.function, task.constraint, exact=exact)
        if settings.facelift.method == "penalty":
            rounds = penalty_rounds(shop, "facelift", "facelift", lift)
        else:
            rounds = [shop.stage("facelift", "facelift", lambda: guided(shop, "facelift", lift))]
    networks = [outcome.networks["value"].cpu() for outcome in rounds]
    return Lifted(task, networks, opened.directory.path if opened.directory else None)
