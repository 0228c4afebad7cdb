"""The problems that the grid must price, by kind, each with the error and the processor seconds that are allowed."""

from typing import Any, NamedTuple

from audit_extremes import note_on
from cases import CASES, Case

from cbsde_pl import BlackScholes, Box, Cash, DifferentialRates, Dividends, Exercise, Fix, KnockOut, Pay, Problem


class Kind(NamedTuple):
    error: float
    seconds: float
    cases: dict[str, Case]


def _known(*names: str) -> dict[str, Case]:
    return {name: CASES[name] for name in names}


def _shipped(name: str, price: float, *overrides: str) -> Case:
    return Case(lambda: Problem.from_config(name, *overrides), price, 0)


def _both(name: str, config: str, free: float, limited: float, *overrides: str) -> dict[str, Case]:
    without = _shipped(config, free, *overrides, "problem.constraint=none")
    return {f"{name}_free": without, name: _shipped(config, limited, *overrides)}


def _claim(price: float, market: tuple[Any, ...], rate: float, *rest: Any, **more: Any) -> Case:
    """``market`` is what follows mu in BlackScholes, and ``rest`` the payoff, the constraint, x0 and T."""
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
    return _both(name, "reverse_convertible", free, limited, *changes)


def _basket_note(weights: list[float], price: float) -> Case:
    """A three-year autocallable on a geometric basket, whose price is that of one asset."""
    basket, market = f"exp(dot(log(x), {weights}))", BlackScholes(0.07, [0.2, 0.25, 0.3][-len(weights) :], 0.6)
    return Case(lambda: note_on(basket, market, 0.03, len(weights), 3, 12, 0.7, 2), price, 0)


_LADDER = {
    "inf": (0.55827, 0.57314, 0.58739),
    "3": (0.59121, 0.60417, 0.61650),
    "2": (0.64832, 0.65717, 0.66550),
    "1": (0.73648, 0.73772, 0.73896),
}
_FIRST_ASSET = (
    "problem.dim=1",
    *(f"problem.dynamics.{key}" for key in ("sigma=0.23", "dividend=0.005", "correlation=0")),
)
_DIVIDENDS = "problem.dynamics.cash_dividends={times: [0.1, 0.35], amounts: [2, 2]}"
_ALWAYS = "problem.events=[{type: knock_in, name: hit, when: min(x) < barrier, at: always}]"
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
    **_both("snowball", "snowball", 97.652, 105.594),
    **_both("callable_1d", "callable_3d", 101.0478, 101.1887, *_FIRST_ASSET),
    **_both("dividends", "digital", 39.587, 66.391, _DIVIDENDS),
    **_both("knock_in_always", "reverse_convertible", 89.224, 90.146, _ALWAYS),
    "american_with_dividend": _claim(
        124.303,
        (0.2, None, 0, Dividends([27 / 365], [40])),
        *(0, "pos(x - 2800)", None, [2900], 28 / 365),
        events=[Exercise("pos(x - 2800)", "always")],
    ),
}
_SPREAD = _claim(59.1059, ([0.3, 0.2], 0.5), 0.03, "100 * (x[0] > x[1])", Cash(Box(-500, 500)), [100, 100], 1)
#: By Spitzer's identity.
_LOOKBACK = _claim(23.11330, (0.3,), 0.03, "high - x", None, [100], 1, events=[Fix("high", 100, "max(high, x)", 252)])
_REDEMPTION = [
    Pay("min(pos(x - 100), 30 - gains)", 12),
    Fix("gains", 0, "gains + pos(x - 100)", 12),
    KnockOut("gains >= 30", 12),
]
#: From 2^24 Sobol points.
_TARGET = _claim(19.2482, (0.2,), 0.03, "0", None, [100], 1, events=_REDEMPTION)
#: From 2^24 Sobol points.
BASKET_CALL = _claim(11.1704, (0.3, 0.5), 0.03, "pos(mean(x) - 100)", None, [100] * 3, 1)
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
        | _known("asian_call", "asian_digital_free", "asian_digital")
        | {"running_maximum": _LOOKBACK, "target_redemption": _TARGET},
    ),
    "three assets": Kind(
        3e-4,
        10,
        _known("phoenix_3d_free")
        | {"phoenix_3d": _shipped("phoenix_3d", 91.90), "worst_of_3d": _shipped("worst_of_3d", 85.667)},
    ),
    "three assets, callable": Kind(3e-4, 20, _both("callable_3d", "callable_3d", 100.725, 101.033)),
    "three assets, daily": Kind(3e-4, 60, _daily_barrier([0.2, 0.25, 0.3], 86.72, 88.13)),
    "baskets and spreads": Kind(
        1e-3,
        20,
        _known("correlation_one")
        | {"basket_call_3d": BASKET_CALL}
        | {
            "spread_digital": _SPREAD,
            "basket_note_2d": _basket_note([0.6, 0.4], 1.033220),
            "basket_note_3d": _basket_note([0.5, 0.3, 0.2], 1.061149),
        },
    ),
}
