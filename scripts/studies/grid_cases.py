"""The problems that the grid must price, by kind, each with the error and the processor seconds that are allowed."""

from typing import Any, NamedTuple

from cases import CASES, Case

from cbsde_pl import BlackScholes, Box, Cash, DifferentialRates, Exercise, Fix, KnockOut, Problem


class Kind(NamedTuple):
    error: float
    seconds: float
    cases: dict[str, Case]


def _known(*names: str) -> dict[str, Case]:
    return {name: CASES[name] for name in names}


def _shipped(name: str, price: float, *overrides: str) -> Case:
    return Case(lambda: Problem.from_config(name, *overrides), price, 0)


def _claim(price: float, market: tuple[Any, ...], rate: float, *rest: Any, **more: Any) -> Case:
    """``market`` is sigma, correlation and dividend, and ``rest`` the payoff, the constraint, x0 and the maturity."""
    dynamics, driver = BlackScholes(0.07, *market), DifferentialRates(rate)
    return Case(lambda: Problem(dynamics, driver, *rest, settings={"time.dates": 1}, **more), price, 0)


def haug(spot: float, rebate: float) -> Problem:
    """A down-and-out call, from Haug's (2007) table."""
    market, out = BlackScholes(0.07, 0.25, dividend=0.04), KnockOut("x <= 95", "always", rebate)
    return Problem(market, DifferentialRates(0.08), "pos(x - 100)", None, [spot], 0.5, events=[out])


def window() -> Problem:
    market, out = BlackScholes(0.07, 0.25, dividend=0.02), KnockOut("x <= 95 and t <= 30/365", "always")
    return Problem(market, DifferentialRates(0.05), "pos(x - 100)", None, [100], 182 / 365, events=[out])


def _daily_barrier(sigma: list[float], free: float, limited: float) -> dict[str, Case]:
    market = (f"problem.dim={len(sigma)}", f"problem.dynamics.sigma={sigma}", "problem.dynamics.correlation=0.6")
    changes, name = (*market, "problem.parameters.dates=252"), f"daily_barrier_{len(sigma)}d"
    return {
        f"{name}_free": _shipped("reverse_convertible", free, *changes, "problem.constraint=none"),
        name: _shipped("reverse_convertible", limited, *changes),
    }


_LADDER = {
    "inf": (0.55827, 0.57314, 0.58739),
    "3": (0.59121, 0.60417, 0.61650),
    "2": (0.64832, 0.65717, 0.66550),
    "1": (0.73648, 0.73772, 0.73896),
}
_SNOWBALL = [Fix("hit", 0, "hit or x < 85", 252), KnockOut("x > 103", 12, "100 + 20 * t")]
_ONE_ASSET = {
    **{
        f"ladder_{limit}_{borrow}": _shipped(
            "ladder_1d", price, f"problem.parameters.limit={limit}", f"problem.driver.borrow={borrow}%"
        )
        for limit, prices in _LADDER.items()
        for borrow, price in zip((5, 7, 9), prices, strict=True)
    },
    **{name: _shipped(name, p) for name, p in {"digital": 75.292, "no_short": 0.14482, "bergman": 2.95846}.items()},
    "coupon_1d": _shipped("coupon_1d", 1.33505),
    **_known("coupon_1d_continuous", "fx_digital", "short_fee", "earnings", "earnings_formula", "cash_digital"),
    **{
        name: case for name, case in CASES.items() if name.startswith(("lever", "capped", "up_and", "rev", "phoenix_1"))
    },
    **_known("american_put", "bermudan_put"),
    "haug": Case(lambda: haug(100, 3), 6.7924, 0),
    "beside_the_barrier": Case(lambda: haug(95.1, 0), 0.092593, 0),
    "window": Case(window, 5.36336, 0),
    "exercise_before_dividend": _claim(
        123.6005,
        (0.2,),
        *(0, "pos(x - 2800)", None, [2860], 28 / 365),
        events=[Exercise("pos(x + 40 * (t <= 27/365) - 2800)", "always")],
    ),
    **{
        name: _claim(
            price,
            (0.18, None, 0.06),
            *(0.022, "where(hit, min(x, 100), 120)", limit, [100], 1),
            events=_SNOWBALL,
        )
        for name, price, limit in (("snowball_free", 97.652, None), ("snowball", 105.594, Cash(Box(0, 200))))
    },
}
TABLE = {
    "one asset": Kind(1e-4, 1, _ONE_ASSET),
    "two assets": Kind(
        2e-4, 3, _known("phoenix_2d_free", "phoenix_2d", "max_call_2d") | {"ladder_2d": _shipped("ladder_2d", 0.73648)}
    ),
    "two assets, daily": Kind(2e-4, 10, _daily_barrier([0.25, 0.3], 87.270, 88.579)),
    "factors and memory": Kind(
        5e-4,
        10,
        _known("heston_digital", "heston_call", "heston_lewis", "average_as_factor")
        | _known("asian_call", "asian_digital_free", "asian_digital"),
    ),
    "three assets": Kind(
        3e-4,
        10,
        _known("phoenix_3d_free")
        | {"phoenix_3d": _shipped("phoenix_3d", 91.90), "worst_of_3d": _shipped("worst_of_3d", 85.667)},
    ),
    "three assets, daily": Kind(3e-4, 60, _daily_barrier([0.2, 0.25, 0.3], 86.72, 88.13)),
    "baskets and spreads": Kind(
        1e-3,
        20,
        _known("correlation_one")
        | {"basket_call_3d": _claim(11.1704, (0.3, 0.5), 0.03, "pos(mean(x) - 100)", None, [100] * 3, 1)},
    ),
}
