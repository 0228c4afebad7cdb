"""``reference``: a second opinion on a problem in one dimension."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from cbsde_pl.analysis.finite_differences import FiniteDifferences
from cbsde_pl.api.refinement import extrapolation, is_continuous
from cbsde_pl.config.schema import merged_settings
from cbsde_pl.errors import AccuracyWarning
from cbsde_pl.problem.problem import Problem, model_of
from cbsde_pl.torch_state import torch_defaults

#: The continuous constraint is extrapolated from so many dates, a half and a quarter of them.
_MANY_DATES = 320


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
    counts = [_MANY_DATES // 2**k for k in range(3)] if is_continuous(model, chosen) else [chosen.time.dates]
    grid, *fewer = map(FiniteDifferences(problem, chosen.facelift.inner).solve, counts)
    for caution in model.cautions():
        warnings.warn(caution, AccuracyWarning, stacklevel=3)
    step, error = extrapolation(grid.price, fewer[0].price, fewer[1].price) if fewer else (0.0, 0.0)
    return Reference(grid.price + step, [float(grid.delta(0.0, float(model.x0[0])))], grid.error + error)
