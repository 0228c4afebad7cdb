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
    from cbsde_pl.api.facelifting import facelift
    from cbsde_pl.api.loading import load
    from cbsde_pl.api.pricing import price
    from cbsde_pl.api.quote import Quote
    from cbsde_pl.api.referencing import reference
    from cbsde_pl.api.solution import Solution
    from cbsde_pl.api.solving import solve
    from cbsde_pl.api.targeting import solve_for
    from cbsde_pl.problem.constraints.balls import Ball, L1Ball
    from cbsde_pl.problem.constraints.box import Box
    from cbsde_pl.problem.constraints.exposure import Cash, Leverage
    from cbsde_pl.problem.constraints.net import Net
    from cbsde_pl.problem.curve import Curve
    from cbsde_pl.problem.drivers.differential_rates import DifferentialRates
    from cbsde_pl.problem.drivers.penalised import Penalised
    from cbsde_pl.problem.dynamics.black_scholes import BlackScholes
    from cbsde_pl.problem.dynamics.diffusion import Diffusion
    from cbsde_pl.problem.dynamics.dividends import Dividends
    from cbsde_pl.problem.dynamics.heston import Heston
    from cbsde_pl.problem.dynamics.local_volatility import LocalVolatility
    from cbsde_pl.problem.dynamics.quanto import Quanto
    from cbsde_pl.problem.events.exercise import Exercise, IssuerCall
    from cbsde_pl.problem.events.fix import Fix
    from cbsde_pl.problem.events.knock_in import KnockIn
    from cbsde_pl.problem.events.knock_out import KnockOut
    from cbsde_pl.problem.events.pay import Pay
    from cbsde_pl.problem.events.schedule import Schedule
    from cbsde_pl.problem.netting import netted
    from cbsde_pl.problem.problem import Problem
    from cbsde_pl.problem.vol_surface import VolSurface
    from cbsde_pl.training.modules.dbdp import DBDPStepModule
    from cbsde_pl.training.modules.facelift import FaceliftModule

__version__ = "0.3.0"

__all__ = [
    "AccuracyWarning",
    "Ball",
    "BlackScholes",
    "Box",
    "Cash",
    "CbsdeError",
    "Curve",
    "DBDPStepModule",
    "DifferentialRates",
    "Diffusion",
    "Dividends",
    "Exercise",
    "ExtrapolationWarning",
    "FaceliftModule",
    "Fix",
    "Heston",
    "InputError",
    "IssuerCall",
    "KnockIn",
    "KnockOut",
    "L1Ball",
    "Leverage",
    "LocalVolatility",
    "Net",
    "NoFinitePriceError",
    "Pay",
    "Penalised",
    "Problem",
    "Quanto",
    "Quote",
    "RunDirectoryError",
    "Schedule",
    "Solution",
    "TrainingError",
    "VolSurface",
    "facelift",
    "load",
    "netted",
    "price",
    "reference",
    "solve",
    "solve_for",
]

# Imported on first use, so that `cbsde --help` does not wait for torch.
_HOMES = {
    "api.facelifting": ("facelift",),
    "api.loading": ("load",),
    "api.pricing": ("price",),
    "api.quote": ("Quote",),
    "api.referencing": ("reference",),
    "api.solution": ("Solution",),
    "api.solving": ("solve",),
    "api.targeting": ("solve_for",),
    "problem.constraints.balls": ("Ball", "L1Ball"),
    "problem.constraints.box": ("Box",),
    "problem.drivers.differential_rates": ("DifferentialRates",),
    "problem.drivers.penalised": ("Penalised",),
    "problem.dynamics.black_scholes": ("BlackScholes",),
    "problem.dynamics.diffusion": ("Diffusion",),
    "problem.constraints.exposure": ("Cash", "Leverage"),
    "problem.constraints.net": ("Net",),
    "problem.curve": ("Curve",),
    "problem.dynamics.heston": ("Heston",),
    "problem.dynamics.local_volatility": ("LocalVolatility",),
    "problem.vol_surface": ("VolSurface",),
    "problem.events.pay": ("Pay",),
    "problem.events.exercise": ("Exercise", "IssuerCall"),
    "problem.events.knock_in": ("KnockIn",),
    "problem.dynamics.dividends": ("Dividends",),
    "problem.dynamics.quanto": ("Quanto",),
    "problem.events.knock_out": ("KnockOut",),
    "problem.events.fix": ("Fix",),
    "problem.events.schedule": ("Schedule",),
    "problem.netting": ("netted",),
    "problem.problem": ("Problem",),
    "training.modules.dbdp": ("DBDPStepModule",),
    "training.modules.facelift": ("FaceliftModule",),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"cbsde_pl.{module}"), name)
    raise AttributeError(f"module 'cbsde_pl' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
