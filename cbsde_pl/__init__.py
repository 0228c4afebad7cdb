"""Prices and hedges under position limits: a solver for BSDEs with a constraint on the gains process."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cbsde_pl.errors import (
    AccuracyWarning,
    CbsdeError,
    ExtrapolationWarning,
    InputError,
    NoFinitePriceError,
    RunDirectoryError,
    TrainingError,
)

if TYPE_CHECKING:
    from cbsde_pl.api.lifting import facelift
    from cbsde_pl.api.solving import solve
    from cbsde_pl.problem.constraints import Ball, Box, L1Ball
    from cbsde_pl.problem.drivers import DifferentialRates, Penalised
    from cbsde_pl.problem.dynamics import BlackScholes, Diffusion
    from cbsde_pl.problem.problem import Problem
    from cbsde_pl.solution.loading import load
    from cbsde_pl.solution.solution import Solution
    from cbsde_pl.training.dbdp import DBDPStepModule
    from cbsde_pl.training.facelift import FaceliftModule

__version__ = "0.1.0"

__all__ = [
    "AccuracyWarning",
    "Ball",
    "BlackScholes",
    "Box",
    "CbsdeError",
    "DBDPStepModule",
    "DifferentialRates",
    "Diffusion",
    "ExtrapolationWarning",
    "FaceliftModule",
    "InputError",
    "L1Ball",
    "NoFinitePriceError",
    "Penalised",
    "Problem",
    "RunDirectoryError",
    "Solution",
    "TrainingError",
    "facelift",
    "load",
    "solve",
]

# Imported on first use, so that `cbsde --help` does not wait for torch.
_HOMES = {
    "api.lifting": ("facelift",),
    "api.solving": ("solve",),
    "problem.constraints": ("Ball", "Box", "L1Ball"),
    "problem.drivers": ("DifferentialRates", "Penalised"),
    "problem.dynamics": ("BlackScholes", "Diffusion"),
    "problem.problem": ("Problem",),
    "solution.loading": ("load",),
    "solution.solution": ("Solution",),
    "training.dbdp": ("DBDPStepModule",),
    "training.facelift": ("FaceliftModule",),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"cbsde_pl.{module}"), name)
    raise AttributeError(f"module 'cbsde_pl' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
