"""Problems with known prices, each of a kind that is easy to get wrong, and the relative error that is allowed."""

from collections.abc import Callable
from typing import NamedTuple

from cbsde_pl import Ball, BlackScholes, Box, DifferentialRates, Diffusion, Heston, Leverage, Problem


class Case(NamedTuple):
    problem: Callable[[], Problem]
    price: float
    allowed: float


def _shipped(name: str, price: float, allowed: float, *overrides: str) -> Case:
    return Case(lambda: Problem.from_config(name, *overrides), price, allowed)


def _stock(payoff: str, constraint: object, sigma: float, driver: object, maturity: float, x0: list[float]) -> Problem:
    return Problem(BlackScholes(0.07, sigma), driver, payoff, constraint, x0, maturity)


def _heston_by_hand() -> Problem:
    vol = [["sqrt(x[1]) * x[0]", 0], ["-0.5711 * 0.5751 * sqrt(x[1])", "sqrt(1 - 0.5711^2) * 0.5751 * sqrt(x[1])"]]
    return Problem(Diffusion([0, "1.5768 * (0.0398 - x[1])"], vol), None, "pos(x[0] - 100)", None, [100, 0.0175], 1)


RATES = DifferentialRates(0.03)
#: Heston's call is that of Fang and Oosterlee (2008). The others have closed forms or come from grids.
HARD = {
    "five_of_six": Case(
        lambda: Problem(
            BlackScholes(0.07, 0.3, 0.4), DifferentialRates(0.02), "100 * (sum(x > 85) >= 5)", Box(-5, 5), [100] * 6, 1
        ),
        62.915,
        2e-3,
    ),
    "bump": Case(
        lambda: Problem(Diffusion(0, 0.5), "-0.05 * y", "clip(1 - 5 * (norm(x) - 0.6), 0, 1)", Ball(0.8), [0] * 6, 1),
        0.51505,
        2e-3,
    ),
    "cir_bond": Case(
        lambda: Problem(Diffusion("0.3 * (0.04 - x)", "0.2 * sqrt(x)"), "-x[0] * y", 1, None, [0.03], 10), 0.71657, 2e-3
    ),
    "heston_call": Case(_heston_by_hand, 5.78516, 2e-3),
    "fast_reversion": Case(
        lambda: Problem(Diffusion("8 * (50 - x)", 30), "-0.02 * y", "pos(x - 55)", None, [60], 1), 1.11178, 2e-3
    ),
    "earnings_formula": Case(
        lambda: Problem(
            Diffusion("0.07 * x", "(0.15 + 0.45 * (0.4 < t < 0.44)) * x"), RATES, "pos(x - 100)", None, [100], 1
        ),
        9.01669,
        2e-3,
    ),
    "far_call": Case(lambda: _stock("pos(x - 160)", Box(0, 1), 0.2, RATES, 0.5, [100]), 0.0030767, 5e-3),
    "burgers": Case(
        lambda: Problem(Diffusion(0, 20), "(y - 0.55) * sum(z)", "sigmoid(1 + mean(x))", None, [0] * 20, 1), 0.5, 2e-3
    ),
    "narrow_accrual": Case(
        lambda: _stock("0", Box(0, 1.3), 0.45, DifferentialRates(0.05, running="12 * (1.6 < x < 1.7)"), 0.25, [1]),
        0.46136,
        2e-3,
    ),
    "far_coupon": Case(
        lambda: _stock("0", Box(-1, 1), 0.1, DifferentialRates(0.05, running="5 * (x[0] > 2)"), 1, [1, 1]), 3.6931, 2e-3
    ),
    "coupon_1d_continuous": _shipped("coupon_1d", 1.3431, 5.2e-4, "time.dates=continuous"),
    "coupon_10d_continuous": _shipped("coupon_10d", 1.3431, 5.2e-4, "time.dates=continuous"),
}
#: The second Heston call is that of Lewis (2000), and the average that of Linetsky (2004).
MARKETS = {
    "fx_digital": _shipped("fx_digital", 565_517, 1e-3),
    "short_fee": _shipped("short_fee", 25.068, 1e-3),
    "earnings": _shipped("earnings", 9.01669, 1e-3),
    "heston_digital": _shipped("heston_digital", 69.244, 2e-3),
    "heston_lewis": Case(
        lambda: Problem(
            Heston(0.05, 4, 0.25, 1, -0.5, dividend=0.02),
            DifferentialRates(0.01),
            "pos(x[0] - 100)",
            None,
            [100, 0.04],
            1,
        ),
        16.07015,
        2e-3,
    ),
    "average_as_factor": Case(
        lambda: Problem(
            Diffusion(["0.07 * x[0]", "x[0]"], ["0.5 * x[0]", 0], traded=[0]),
            DifferentialRates(0.05),
            "pos(x[1] - 2)",
            None,
            [2, 0],
            1,
        ),
        0.246416,
        2e-3,
    ),
    "correlation_one": Case(
        lambda: Problem(BlackScholes(0.07, 0.3, 1), RATES, "pos(mean(x) - 100)", None, [100] * 3, 1), 13.2833, 2e-3
    ),
    "cash_digital": _shipped("cash_digital", 74.224, 1e-3),
    "leveraged_call": _shipped("leveraged_call", 12.82095, 1e-3),
    "leveraged_call_2": _shipped("leveraged_call", 26.81232, 1e-3, "problem.parameters.limit=2"),
    "leveraged_put": Case(
        lambda: _stock("pos(100 - x)", Leverage(Box(-5, float("inf"))), 0.3, DifferentialRates(0.05), 0.5, [100]),
        9.58618,
        1e-3,
    ),
    "net_worst_of": _shipped("net_worst_of", 58.614, 2e-3),
    "net_worst_of_no_net": _shipped("net_worst_of", 58.149, 2e-3, "problem.parameters.net=inf"),
}
_FREE, _ALWAYS = "problem.constraint=none", "problem.events=[{type: knock_out, when: x > barrier, at: always}]"
_IN_WEALTH = "problem.constraint={type: leverage, limits: {type: box, lower: -50, upper: inf}}"


def _both(name: str, free: float, limited: float, allowed: float, label: str = "", *overrides: str) -> dict[str, Case]:
    return {
        f"{name}{label}_free": _shipped(name, free, allowed, *overrides, _FREE),
        f"{name}{label}": _shipped(name, limited, allowed, *overrides),
    }


#: The max-calls are the middles of the ranges of Becker, Cheridito and Jentzen (2019). The others come from grids.
EVENTS = {
    "american_put": _shipped("american_put", 4.4867, 2e-3),
    "bermudan_put": _shipped(
        "american_put", 4.47781, 5e-4, "problem.events=[{type: exercise, pays: pos(40 - x), at: 50}]"
    ),
    **_both("capped_put", 1.59896, 2.55945, 5e-4),
    **_both("up_and_out", 2.56046, 3.13160, 1e-3),
    **_both("up_and_out", 2.34024, 2.81667, 2e-3, "_126", "problem.parameters.dates=126"),
    **_both("up_and_out", 2.13916, 2.53647, 2e-3, "_always", _ALWAYS),
    "up_and_out_in_wealth": _shipped("up_and_out", 2.63137, 2e-3, _ALWAYS, _IN_WEALTH),
    **_both("reverse_convertible", 89.768, 90.979, 5e-4),
    "reverse_convertible_252": _shipped("reverse_convertible", 90.530, 5e-4, "problem.parameters.dates=252"),
    **_both("phoenix_1d", 95.506, 96.448, 5e-4),
    **_both("phoenix_2d", 91.738, 93.282, 5e-4),
    **_both("phoenix_3d", 90.008, 91.89, 1e-3),
    "asian_call": _shipped("asian_call", 6.8184, 2e-3),
    **_both("asian_digital", 48.3513, 51.650, 2e-3),
    "max_call_2d": _shipped("max_call_5d", 13.902, 1e-3, "problem.dim=2"),
    "max_call_5d": _shipped("max_call_5d", 26.156, 1.7e-3),
    "max_call_10d": _shipped("max_call_5d", 38.3335, 1.9e-3, "problem.dim=10"),
    "max_call_50d": _shipped("max_call_5d", 69.755, 7.8e-3, "problem.dim=50"),
}
CASES = HARD | MARKETS | EVENTS
