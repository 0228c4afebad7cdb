"""``solve``."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import pytorch_lightning as pl
from pytorch_lightning.loggers import Logger

from cbsde_pl.api.running import run_solver
from cbsde_pl.api.solution import Solution
from cbsde_pl.config.schema import merged_settings
from cbsde_pl.problem.problem import Problem, model_of
from cbsde_pl.training.observers import Observers


def solve(
    problem: Problem,
    dates: int | str | Sequence[float] | None = None,
    substeps: int | None = None,
    seed: int | None = None,
    out: str | os.PathLike[str] | None = None,
    *,
    settings: Mapping[str, Any] | None = None,
    progress: bool = True,
    callbacks: pl.Callback | Sequence[pl.Callback] | None = None,
    logger: Logger | Sequence[Logger] | None = None,
    tolerance: float | None = None,
) -> Solution:
    """Price and hedge a claim.

    Args:
        problem: what to solve.
        dates: the number of equal intervals between constraint dates (20 by default), or the dates themselves.
            0 and T are always dates. "continuous" extrapolates to a constraint that holds at all times.
        substeps: DBDP steps between two dates. By default, as many as the problem needs, and at least 20 in all.
        seed: of every random draw, 0 by default.
        out: a run directory to write, or to continue. With None nothing is written.
        settings: any other config keys, nested or dotted, such as ``{"optim.budget": 2}``.
        progress: show progress on standard error, here and in any solve that the solution's methods need.
        callbacks: Lightning callbacks, given to the Trainer of every stage.
        logger: Lightning loggers, which get the fits of all stages end to end.
        tolerance: a relative error, such as 1e-3. The solver refines until it is met, or warns that it could not.
    """
    model_of(problem)
    observers = Observers.of(callbacks, logger)
    named = {"time.dates": dates, "time.substeps": substeps, "seed": seed, "tolerance": tolerance}
    chosen = merged_settings(problem.settings, settings, named=named)
    return Solution(run_solver(problem, chosen, out, progress, "", observers), progress)
