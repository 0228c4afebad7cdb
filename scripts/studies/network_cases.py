"""Problems with known prices for `price` by the networks. Many follow no axis, and reduce to a problem for the grid."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

from cases import CASES, Case

from cbsde_pl import (
    BlackScholes,
    Box,
    Cash,
    DifferentialRates,
    Exercise,
    KnockIn,
    KnockOut,
    Leverage,
    Pay,
    Problem,
    netted,
    price,
)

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


def _with(name: str, *overrides: str) -> Callable[[], Problem]:
    return functools.partial(Problem.from_config, name, *overrides)


def _down_and_out(spot: float, rebate: float) -> Problem:
    """Haug's."""
    events = [KnockOut("x <= 95", "always", rebate)]
    return Problem(
        BlackScholes(0.07, 0.25, dividend=0.04), DifferentialRates(0.08), "pos(x - 100)", None, spot, 0.5, events=events
    )


def _window() -> Problem:
    events = [KnockOut("x <= 95 and t <= 30/365", "always")]
    market = BlackScholes(0.07, 0.25, dividend=0.02)
    return Problem(market, DifferentialRates(0.05), "pos(x - 100)", None, 100, 182 / 365, events=events)


def _convertible(sigma: list[float], limit: object) -> Problem:
    market, events = BlackScholes(0.07, sigma, 0.6, 0.02), [KnockIn("hit", "min(x) < 70", "always")]
    return Problem(market, _RATES, "where(hit, min(100, min(x)), 100)", limit, [100] * len(sigma), 1, events=events)


def _book() -> Problem:
    """Three notes on one asset, under one limit."""

    def note(coupon: float, barrier: float, call: float, maturity: float) -> Problem:
        events = [Pay(f"{coupon} * (x > {barrier})", _QUARTERS), KnockOut(f"x > {call}", _QUARTERS, 100)]
        terms = {"payoff": f"where(x > {barrier}, 100, x)", "maturity": maturity, "events": events}
        return dataclasses.replace(Problem.from_config("phoenix_1d"), **terms)  # type: ignore[arg-type]

    return netted([note(2, 70, 100, 3), note(1.5, 60, 105, 2), note(2.5, 75, 95, 2)])


_FREE, _ALWAYS = "problem.constraint=null", "problem.events=[{type: knock_out, when: x > 120, at: always}]"
_FIRST = (
    "problem.dim=1",
    "problem.dynamics={type: black_scholes, mu: 0.07, sigma: 0.23, dividend: 0.005, correlation: null}",
)
_DIVIDENDS = ("time.dates=1", "problem.dynamics.cash_dividends={times: [0.1, 0.35], amounts: [2, 2]}")
_THREE = [0.2, 0.25, 0.3]
#: Barriers that are watched always, calls, knock-ins and dividends. Those on three assets are the grid's.
EVENTS = {
    "down_and_out": Case(lambda: _down_and_out(100, 3), 6.7924, 0),
    "beside_the_barrier": Case(lambda: _down_and_out(95.1, 0), 0.092593, 0),
    "window": Case(_window, 5.36336, 0),
    "up_and_out_always": Case(_with("up_and_out", _ALWAYS), 2.53647, 0),
    "up_and_out_always_free": Case(_with("up_and_out", _ALWAYS, _FREE), 2.13916, 0),
    "convertible_always": Case(lambda: _convertible([0.3], Box(-3, 3)), 90.146, 0),
    "convertible_always_free": Case(lambda: _convertible([0.3], None), 89.224, 0),
    "convertible_always_3d": Case(lambda: _convertible(_THREE, Box(-3, 3)), 87.610, 0),
    "convertible_always_3d_free": Case(lambda: _convertible(_THREE, None), 86.379, 0),
    "snowball": _shipped("snowball", 105.594),
    "snowball_free": Case(_with("snowball", _FREE), 97.652, 0),
    "callable_1d": Case(_with("callable_3d", *_FIRST), 101.1887, 0),
    "callable_1d_free": Case(_with("callable_3d", *_FIRST, _FREE), 101.0478, 0),
    "callable_3d": _shipped("callable_3d", 101.033),
    "callable_3d_free": Case(_with("callable_3d", _FREE), 100.725, 0),
    "book": Case(_book, 297.192, 0),
    "dividends": Case(_with("digital", *_DIVIDENDS), 66.391, 0),
    "dividends_free": Case(_with("digital", *_DIVIDENDS, _FREE), 39.587, 0),
}
#: The smiles' prices are under the surfaces that their quotes were made from.
MARKETS = {
    "callable_3d_smile": _shipped("callable_3d_smile", 97.13),
    "callable_3d_smile_free": Case(_with("callable_3d_smile", _FREE), 96.575, 0),
    "heston_digital": _shipped("heston_digital", 69.244),
}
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
    **{name: CASES[name] for name in ("max_call_10d", "net_worst_of", "five_of_six", "asian_call", "asian_digital")},
}
NAMES = [*TABLE, *EVENTS, *MARKETS, *_BY_THE_GRID]


def case(name: str) -> Case:
    if name not in _BY_THE_GRID:
        return (TABLE | EVENTS | MARKETS)[name]
    problem, reduced = _BY_THE_GRID[name]
    return Case(problem, price(reduced(), method="grid", progress=False).price, 0)
