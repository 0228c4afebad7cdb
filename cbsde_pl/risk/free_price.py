"""The claim with a free hedge: its price, and that of the claim with a level moved."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from scipy.optimize import brentq

from cbsde_pl.errors import InputError, nearest
from cbsde_pl.formulas.constants import constant
from cbsde_pl.grid.pricing import Grids
from cbsde_pl.problem.levels import levels_in, shifted, size_of
from cbsde_pl.problem.problem import Problem, model_of
from cbsde_pl.settings import Settings

#: The shifts that are tried, in standard deviations of the price at T, until one brackets the reserve.
_TRIALS = (0.02, 0.06, 0.15, 0.4, 1.0, 2.5)


class FreePrice(NamedTuple):
    problem: Problem
    price: float
    error: float | None
    #: Prices claims like ``problem`` with errors that are alike too. Or else, why that cannot be done.
    pricer: Callable[[Problem], float] | str
    #: A standard deviation of the market at T, as a share of where it is.
    deviation: float


def free_on_the_grid(problem: Problem, settings: Settings, grids: Grids | None = None) -> FreePrice:
    """Raises UnsuitableError if the grid does not take it. ``grids`` are the free claim's, if they are at hand."""
    free = dataclasses.replace(problem, constraint=None)
    grids = grids or Grids(model_of(free), settings)
    found, spreads = grids.refined_price(), grids.survey.spreads
    deviation = min(s.unit if s.chart.power == 1 else s.unit / (abs(s.start) or s.unit) for s in spreads)
    return FreePrice(
        free, float(found.value), float(found.error), lambda p: Grids(model_of(p), settings).rough_price(), deviation
    )


def _level(word: str) -> str | float:
    """A parameter's name, or the number that it spells."""
    return constant(word, "A level", {}) if word[:1].isdigit() else word


def level_shifts(
    free: FreePrice, reserve: float, levels: Sequence[str | float]
) -> tuple[list[dict[str, Any]], dict[str, str]]:
    """For each level, with the others held: its value, and the shift that adds ``reserve`` to the free price."""
    problem, price, known = free.problem, free.pricer, levels_in(free.problem)
    levels = [_level(level) if isinstance(level, str) else float(level) for level in levels]
    for level in (
        level for level in levels if level not in known and not (isinstance(level, str) and size_of(problem, level))
    ):
        raise InputError(f"The claim has no level {level}. {nearest(level, map(str, [*problem.parameters, *known]))}")
    if isinstance(price, str) or not (levels or known):
        return [], {"shifts": f"A barrier shift {price if levels or known else 'needs a level in a formula'}."}
    shifts, left_out, deviation, start = [], {}, min(0.35, free.deviation), price(problem)
    for level in levels or known:
        missing = functools.cache(
            lambda share, level=level: (price(shifted(problem, level, 1 + share)) - start if share else 0) - reserve
        )
        trials = (sign * deviation * trial for trial in _TRIALS for sign in (1, -1))
        far = next((share for share in trials if missing(share) >= 0), None) if reserve > 0 else 0.0
        name, size = level if isinstance(level, str) else f"{level:g}", size_of(problem, level)
        if far is None:
            left_out[f"shift of {name}"] = "No shift of this level alone costs as much as the limit does."
        else:
            share = brentq(missing, 0.0, far, xtol=1e-3 * abs(far)) if far else 0.0
            shifts.append({"level": name, "value": size, "shifted": size * (1 + share), "shift": size * share})
    return shifts, left_out


def comparison(
    price: float,
    error: float | None,
    free: FreePrice,
    by_date: list[dict[str, float]],
    by_asset: Sequence[float],
    levels: Sequence[str | float],
) -> dict[str, Any]:
    """What ``compare`` returns. The parts ``by_date`` and ``by_asset`` are each scaled to sum to the reserve."""
    reserve = price - free.price
    shifts, left_out = level_shifts(free, reserve, levels)
    dated, held = (
        reserve / total if total > 0 else 0.0 for total in (sum(e["reserve"] for e in by_date), sum(by_asset))
    )
    return {
        "price": price,
        "error": error,
        "unconstrained": free.price,
        "unconstrained_error": free.error,
        "reserve": reserve,
        "reserve_error": None if error is None or free.error is None else math.hypot(error, free.error),
        "by_date": [entry | {"reserve": entry["reserve"] * dated} for entry in by_date],
        "by_asset": [part * held for part in by_asset],
        "shifts": shifts,
        "left_out": left_out,
    }
