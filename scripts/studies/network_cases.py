"""Problems with known prices for `price` by the networks. Many follow no axis, and reduce to a problem for the grid."""

import functools
import math
from typing import Any

from cases import CASES, Case

from cbsde_pl import BlackScholes, Box, Cash, DifferentialRates, Exercise, KnockOut, Leverage, Pay, Problem, price

_RATES, _QUARTERS = DifferentialRates(0.03), "quarterly"


def _shipped(name: str, known: float) -> Case:
    return Case(lambda: Problem.from_config(name), known, 0)


def _note(level: str, market: BlackScholes, assets: int, limit: object) -> Problem:
    events = [Pay(f"2 * ({level} > 75)", _QUARTERS), KnockOut(f"{level} > 100", _QUARTERS, 100)]
    payoff = f"where({level} > 75, 100, {level})"
    return Problem(market, _RATES, payoff, limit, [100] * assets, 2, events=events, settings={"time.dates": 1})


def baskets(count: int, size: int, reduced: bool = False) -> Problem:
    """A Phoenix on the worst of ``count`` geometric baskets of ``size`` assets, or on the baskets as assets."""
    sigma, rho, cash = 0.3, 0.5, 250
    if reduced:
        variance = sigma**2 * (rho + (1 - rho) / size)
        market = BlackScholes(0.07, math.sqrt(variance), rho * sigma**2 / variance, (sigma**2 - variance) / 2)
        return _note("min(x)", market, count, Cash(Box(-cash, cash)))
    means = ", ".join(f"exp(mean(log(x[{size * k}:{size * (k + 1)}])))" for k in range(count))
    return _note(f"min({means})", BlackScholes(0.07, sigma, rho), count * size, Cash(Box(-cash / size, cash / size)))


def _two(payoff: str, limit: object, *events: Any) -> Problem:
    market = BlackScholes(0.07, [0.2, 0.35], 0.3, 0.01)
    return Problem(market, _RATES, payoff, limit, [100, 100], 1, events=events, settings={"time.dates": 1})


#: Each with the problem whose price on the grid is its own.
_BY_THE_GRID: dict[str, Any] = {
    **{
        f"baskets_{count}x{size}": (
            functools.partial(baskets, count, size),
            functools.partial(baskets, count, size, True),
        )
        for count, size in ((1, 5), (2, 2), (2, 4))
    },
    **{
        name: (problem, problem)
        for name, problem in {
            "mean_note": lambda: _note("mean(x)", BlackScholes(0.07, [0.2, 0.4], 0.3), 2, Box(-1.5, 1.5)),
            "spread_coupons": lambda: _two("0", Box(-1, 1), Pay("10 * (x[0] - x[1] > 5)", _QUARTERS)),
            "corridor": lambda: _two("0", Box(-1, 2), Pay("10 * (90 < x[0] < 115) * (x[1] > 95)", _QUARTERS)),
            "capped_worst_put": lambda: _two("0", Box(-0.6, 0.6), Exercise("clip(95 - min(x), 0, 20)", "monthly")),
            "leveraged_barrier": lambda: _two(
                "pos(x[0] - 90)", Leverage(Box(-8, 8)), KnockOut("max(x) > 130", _QUARTERS)
            ),
        }.items()
    },
}
#: Those on five and ten assets are simulated lower bounds, good to about 0.012.
TABLE = {
    "phoenix_2d": CASES["phoenix_2d"],
    "phoenix_3d": _shipped("phoenix_3d", 91.91),
    "phoenix_5d": _shipped("phoenix_5d", 87.451),
    "phoenix_10d": _shipped("phoenix_10d", 80.484),
    "daily_barrier_3d": _shipped("daily_barrier_3d", 88.13),
    "daily_barrier_5d": _shipped("daily_barrier_5d", 85.393),
    "callable_3d": _shipped("callable_3d", 101.033),
    **{name: CASES[name] for name in ("max_call_10d", "net_worst_of", "five_of_six", "asian_call", "asian_digital")},
}
NAMES = [*TABLE, *_BY_THE_GRID]


def case(name: str) -> Case:
    if name in TABLE:
        return TABLE[name]
    problem, reduced = _BY_THE_GRID[name]
    return Case(problem, price(reduced(), method="grid", progress=False).price, 0)
