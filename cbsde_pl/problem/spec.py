"""Making a problem from a config or from a run's description."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from cbsde_pl.config.loading import Config
from cbsde_pl.errors import InputError
from cbsde_pl.problem.builder import Builder, problem_arguments
from cbsde_pl.problem.constraints.base import Constraint
from cbsde_pl.problem.constraints.binding import as_constraint
from cbsde_pl.problem.description import stored_memory
from cbsde_pl.problem.dynamics.diffusion import Diffusion
from cbsde_pl.problem.dynamics.with_memory import WithMemory
from cbsde_pl.problem.imports import import_object
from cbsde_pl.problem.problem import Problem


def imported_problem(config: Config, reference: str) -> Problem:
    """The Problem object at `module:name`."""
    with config.importing():
        problem = import_object(reference, "--problem")
    if not isinstance(problem, Problem):
        raise InputError(f"--problem {reference} is a {type(problem).__name__}. Name a Problem object.")
    return problem


def build_problem(
    spec: Any, allow_import: bool = False, settings: Mapping[str, Any] | None = None, folder: Path | None = None
) -> Problem:
    """The problem that ``spec`` describes."""
    return Problem(**problem_arguments(spec, allow_import, folder), settings=settings or {})


def build_constraint(spec: Mapping[str, Any]) -> Constraint | None:
    """The checked constraint of a problem whose other parts may need code."""
    source = Builder({}, 1, "problem", allow_import=False).section(spec["constraint"], "constraint", "constraint")
    traded = spec["dynamics"].get("traded") if spec["dynamics"]["type"] != "heston" else [0]
    x0 = torch.ones(spec["dim"], dtype=torch.float64)
    dynamics = WithMemory(Diffusion(0, "x", traded=traded).bind(x0, {}), len(stored_memory(spec)))
    return as_constraint(source, len(dynamics.floor), dynamics)
