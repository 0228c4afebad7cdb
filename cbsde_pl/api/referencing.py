"""``reference``: a second opinion on a problem in one dimension."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from cbsde_pl.analysis.finite_differences import finite_differences
from cbsde_pl.config.schema import merged_settings
from cbsde_pl.errors import AccuracyWarning
from cbsde_pl.problem.problem import Problem, model_of
from cbsde_pl.settings import CONTINUOUS
from cbsde_pl.torch_state import torch_defaults

#: The continuous constraint is extrapolated from so many dates and half as many.
_MANY_DATES = 400
#: A gap that closes only as the root of the spacing leaves less than this multiple of the extrapolation.
_SLOW_CONVERGENCE = 2.5


@dataclass(frozen=True)
class Reference:
    """The price and the holdings at t = 0 and x0. ``error`` is how far the price moves on a coarser grid."""

    price: float
    delta: list[float]
    error: float


@torch_defaults()
def reference(
    problem: Problem, dates: int | str | Sequence[float] | None = None, *, settings: Mapping[str, Any] | None = None
) -> Reference:
    """Solve a 1-D problem by finite differences, with no network. The arguments are those of ``solve``."""
    model = model_of(problem)
    chosen = merged_settings(problem.settings, settings, named={"time.dates": dates})
    continuous = chosen.time.dates == CONTINUOUS or model.always
    grid = finite_differences(problem, _MANY_DATES if continuous else chosen.time.dates, chosen.facelift.inner)
    for doubt in model.doubts():
        warnings.warn(doubt, AccuracyWarning, stacklevel=3)
    gap = grid.price - finite_differences(problem, _MANY_DATES // 2, chosen.facelift.inner).price if continuous else 0.0
    return Reference(
        grid.price + gap, [float(grid.delta(0.0, float(model.x0[0])))], grid.error + _SLOW_CONVERGENCE * abs(gap)
    )
