"""Opening a finished run."""

import os
import warnings
from typing import Any

from cbsde_pl.analysis.run import Run
from cbsde_pl.api.solution import Solution
from cbsde_pl.errors import AccuracyWarning, MisreadError, RunDirectoryError
from cbsde_pl.networks.surface import Surface
from cbsde_pl.problem.description import describe
from cbsde_pl.problem.imports import needs_code
from cbsde_pl.problem.problem import Problem, model_of
from cbsde_pl.problem.spec import build_constraint, build_problem
from cbsde_pl.report.understood import recall
from cbsde_pl.storage.directory import NewerFormatError, RunDirectory
from cbsde_pl.storage.identity import fingerprint
from cbsde_pl.torch_state import torch_defaults


def load(directory: str | os.PathLike[str], problem: Problem | None = None) -> Solution:
    """The solution of a finished run. Nothing that the directory names is imported or run.

    A problem made of formulas is rebuilt. One with Python functions is not, and then ``value`` and ``delta`` work
    without it. Pass it as ``problem`` for the rest: it is checked against the one that was solved.
    """
    return Solution(open_run(directory, problem))


@torch_defaults()
def open_run(directory: str | os.PathLike[str], problem: Problem | None = None) -> Run:
    run = RunDirectory(directory)
    config: dict[str, Any] = run.manifest()["config"]
    if "problem" not in config:
        raise RunDirectoryError(f"{run.path} holds the facelift of a function, not a priced problem.")
    if not run.finished:
        raise RunDirectoryError(f"The run in {run.path} is not finished. Continue it: cbsde train --resume {run.path}")
    try:
        record, result = run.read_finished()
    except NewerFormatError:
        raise
    except RunDirectoryError as error:
        raise RunDirectoryError(f"{error} Rebuild it: cbsde train --resume {run.path}") from None
    spec = config["problem"]
    if problem is not None:
        run.require_same({"problem": describe(problem)}, fingerprint(problem))
    elif not needs_code(spec):
        try:
            problem = build_problem(spec)
            recall(problem, result.get("understood"))
        except MisreadError as error:
            warnings.warn(f"The release that made this run misread its problem. {error}", AccuracyWarning, stacklevel=4)
    constraint = model_of(problem).constraint if problem else None
    if problem is None and not needs_code(spec["constraint"]):
        constraint = build_constraint(spec)
    surface = Surface.from_record(record, model_of(problem) if problem else None, config["facelift"])
    return Run(surface, config, result, problem, constraint, run.path)
