"""The grid against closed forms, and against itself where two statements of a claim must agree."""

import math

import numpy as np
import pytest
from audit_extremes import untouched
from audit_problems import black
from grid_cases import TABLE
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import foldnorm, norm
from support import call

from cbsde_pl import (
    BlackScholes,
    Box,
    Cash,
    DifferentialRates,
    Diffusion,
    Exercise,
    Fix,
    Heston,
    KnockOut,
    Leverage,
    Net,
    NoFinitePriceError,
    Pay,
    Problem,
    price,
)
from cbsde_pl.grid.induction import AS_STATED
from cbsde_pl.grid.pricing import Grids
from cbsde_pl.settings import Settings

CASES = {name: (case, kind.error) for kind in TABLE.values() for name, case in kind.cases.items()}
QUICK = [
    *("haug", "beside_the_barrier", "window", "exercise_before_dividend", "up_and_out_in_wealth", "american_put"),
    *("callable_1d", "dividends", "knock_in_always", "american_with_dividend", "coupon_1d_continuous"),
    *("phoenix_2d", "max_call_2d", "heston_digital", "asian_call", "asian_digital_free"),
]
SLOW = ["snowball", "average_as_factor", "asian_digital", "phoenix_3d", "callable_3d", "daily_barrier_2d"]


def stock(payoff, limit=None, *events, sigma=0.3, rho=None, rate=0.03, maturity=1.0, **changes):
    market = {"dynamics": BlackScholes(0.07, sigma, rho), "x0": [100.0] * np.size(sigma)} | changes
    dates = {"time.dates": 1} if events else {}
    driver = market.pop("driver", DifferentialRates(rate))
    return Problem(
        driver=driver, payoff=payoff, constraint=limit, maturity=maturity, events=events, settings=dates, **market
    )


def assert_within_the_bar(problem, right, bar=2e-4):
    quote = price(problem, method="grid")
    assert abs(quote.price - right) <= quote.error <= bar * abs(right)


@pytest.mark.parametrize("name", [*QUICK, *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW)])
def test_known_prices(name):
    case, allowed = CASES[name]
    quote = price(case.problem())
    assert quote.method == "grid"
    assert quote.price == pytest.approx(case.price, rel=allowed, abs=0)
    assert abs(quote.price - case.price) < 2 * quote.error < 2 * allowed * case.price


def spread_call(low, high):
    return call(100, low, 0.3, 0.03) - call(100, high, 0.3, 0.03)


def lookback(count):
    """By Spitzer's identity."""
    t = np.arange(1, count + 1) / count
    terms = np.exp(0.03 * t) * norm.cdf(0.25 * t**0.5) + norm.cdf(0.05 * t**0.5)
    means = [1.0]
    for k in range(1, count + 1):
        means.append(terms[:k] @ means[::-1] / k)
    return 100 * (math.exp(-0.03) * means[-1] - 1)


def geometric_average(count):
    t = np.arange(1, count + 1) / count
    variance = 0.09 * np.minimum.outer(t, t).mean()
    return math.exp(-0.03) * black(100 * math.exp(-0.015 * t.mean() + variance / 2), 100, variance**0.5)


def down_and_out(sigma, drift, barrier, growth=0.0):
    """A call, whose barrier grows at a rate. ``drift`` is that of log x."""
    pays = lambda w: max(100 * math.exp(w + growth) - 100, 0)  # noqa: E731
    return math.exp(-0.03) * untouched(pays, math.log(barrier / 100), drift - growth, sigma, 1)


#: The geometric mean of two assets with these volatilities and a correlation of 0.5, and the drift of its log.
PAIR, MEAN_SIGMA, MEAN_DRIFT = {"sigma": [0.2, 0.3], "rho": 0.5}, 0.0475**0.5, 0.03 - 0.0325


def basket_spread(width):
    """The facelift of a digital on that mean, under a limit in cash: a ramp in its log."""
    bachelier = lambda d: MEAN_SIGMA * (d * norm.cdf(d) + norm.pdf(d))  # noqa: E731
    low, high = ((MEAN_DRIFT + shift) / MEAN_SIGMA for shift in (width, 0))
    return math.exp(-0.03) * 100 / width * (bachelier(low) - bachelier(high))


CLOSED_FORMS = {
    "a running maximum": lambda: (stock("h - x", Box(-1, 1), Fix("h", 100, "max(h, x)", 6)), lookback(6)),
    "an average, with its slope near the limit": lambda: (
        stock("pos(100 * exp(g) - 100)", Box(0, 1), Fix("g", 0, "g + log(x / 100) / 4", 4)),
        geometric_average(4),
    ),
    "a count": lambda: (
        stock("n", None, Fix("n", 0, "n + (x > 100)", 12)),
        math.exp(-0.03) * norm.cdf(-0.05 * (np.arange(1, 13) / 12) ** 0.5).sum(),
    ),
    "a strike that is fixed later": lambda: (
        stock("100 * (x > k)", None, Fix("k", 0, "x", [0.5])),
        100 * math.exp(-0.03) * norm.cdf(-0.05 * 0.5**0.5),
    ),
    "a strike that is fixed today": lambda: (
        stock("pos(x - k)", None, Fix("k", 0, "x", [0])),
        call(100, 100, 0.3, 0.03),
    ),
    "a level that moves": lambda: (
        stock(0, None, Pay("x > 110 - 20 * t", 20)),
        sum(
            math.exp(-0.03 * t) * norm.cdf((-math.log(1.1 - t / 5) - 0.015 * t) / 0.3 / t**0.5)
            for t in np.arange(1, 21) / 20
        ),
    ),
    "a corridor narrower than any cell": lambda: (
        stock("100 * (103.31 < x < 103.315)", Box(-5, 5)),
        5 * (spread_call(83.31, 103.31) - spread_call(103.315, 123.315)),
    ),
    "a move far beyond the paths": lambda: (
        stock("100 * (x > 400)", Box(-0.1, 0.1), sigma=0.1),
        10 + 60 * math.exp(-0.03),
    ),
    "a slope at the limit, and a negative rate": lambda: (
        stock("pos(x - 100)", Box(0, 1), rate=-0.02, maturity=5),
        call(100, 100, 0.3, -0.02, 5),
    ),
    "a call that always borrows": lambda: (
        stock("pos(x - 100)", Box(0, 1), driver=DifferentialRates(0.02, 0.06)),
        call(100, 100, 0.3, 0.06),
    ),
    "a driver in z": lambda: (
        stock("pos(x - 100)", Box(0, 1), driver="-0.03 * y - 0.04 / 0.3 * z"),
        call(100, 100, 0.3, 0.03),
    ),
    "a function in float32": lambda: (
        stock(lambda x: 5 * ((x[:, 0].float() - 80).relu() - (x[:, 0].float() - 100).relu()), Box(0, 5)),
        5 * spread_call(80, 100),
    ),
    "a payoff that is undefined far out": lambda: (
        stock("100 * (x > 100) + 0 * sqrt(1e4 - x)", Box(-5, 5)),
        5 * spread_call(80, 100),
    ),
    "a volatility that varies in time": lambda: (
        stock("pos(x - 100)", dynamics=Diffusion("0.05 * x", "0.3 * sqrt(2 * t + 1e-9) * x")),
        call(100, 100, 0.3, 0.03),
    ),
    "a reflecting bound": lambda: (Problem(Diffusion(0, 1, lower=0), None, "x", None, [0.3], 1), foldnorm(0.3).mean()),
    "two bounds": lambda: (
        Problem(Diffusion("0.5 - x", "sqrt(x * (1 - x))", lower=0, upper=1), None, "x^2", None, [0.3], 1),
        1 / 3 + (0.29 - 1 / 3) * math.exp(-3) - 0.2 * math.exp(-1),
    ),
    "a window in a Python function": lambda: (
        stock("pos(x - 100)", None, KnockOut(lambda t, x: (x[:, 0] < 95) * (t < 2), "always")),
        down_and_out(0.3, -0.015, 95),
    ),
    "a jump that follows no axis": lambda: (
        stock("100 * (sqrt(prod(x)) > 100)", Cash(Box(-300, 300)), **PAIR),
        basket_spread(100 / 600),
    ),
    "a net limit that the box implies": lambda: (
        stock("100 * (x[0] > 100)", [Box(-5, 5), Net(-10, 10)], sigma=[0.3, 0.2], rho=0.5),
        5 * spread_call(80, 100),
    ),
}
SLOWER_FORMS = {
    "an oblique jump under a loose limit": lambda: (
        stock("100 * (sqrt(prod(x)) > 100)", Cash(Box(-3e4, 3e4)), **PAIR),
        basket_spread(100 / 6e4),
    ),
    "a barrier that moves": lambda: (
        stock("pos(x - 100)", None, KnockOut("x < 90 * exp(0.08 * t)", "always")),
        down_and_out(0.3, -0.015, 90, 0.08),
    ),
    "a barrier that follows no axis": lambda: (
        stock("pos(sqrt(prod(x)) - 100)", None, KnockOut("sqrt(prod(x)) < 88", "always"), **PAIR),
        down_and_out(MEAN_SIGMA, MEAN_DRIFT, 88),
    ),
    "a barrier under a limit, beside a second asset": lambda: (
        stock("pos(x[0] - 100)", Box(-2, math.inf), KnockOut("x[0] > 120", "always"), maturity=0.5, **PAIR),
        2.53647,
    ),
    "leverage on two assets": lambda: (
        stock("pos(x[0] - 100)", Leverage(Box(-math.inf, 5)), sigma=[0.3, 0.3], rho=0.3, rate=0.05, maturity=0.5),
        12.82095,
    ),
    "an American put under Heston (Ikonen and Toivanen, 2008)": lambda: (
        stock(
            *("pos(10 - x[0])", None, Exercise("pos(10 - x[0])", "always")),
            **{"dynamics": Heston(0.04, 5, 0.16, 0.9, 0.1), "x0": [10, 0.0625], "rate": 0.1, "maturity": 0.25},
        ),
        0.52003,
    ),
}


@pytest.mark.parametrize("name", [*CLOSED_FORMS, *(pytest.param(n, marks=pytest.mark.slow) for n in SLOWER_FORMS)])
def test_closed_forms(name):
    assert_within_the_bar(*(CLOSED_FORMS | SLOWER_FORMS)[name](), bar=3e-4)


@pytest.mark.parametrize(
    "payoff", ["min(x) > 94 and max(x) < 103", lambda x: 1.0 * ((x.amin(1) > 94) & (x.amax(1) < 103))]
)
def test_the_levels_of_a_small_box_are_found_on_every_axis(payoff):
    survey = Grids(stock(payoff, sigma=[0.22, 0.21, 0.35], rho=0.2)._model, Settings()).survey
    assert [axis.anchors[1:-1].tolist() for axis in survey.axes] == [[94, 100, 103]] * 3
    assert not survey.oblique


@settings(max_examples=10)
@given(st.floats(0.01, 1.5), st.floats(0.02, 5), st.floats(-1.5, 1.5), st.floats(0.02, 0.9))
def test_a_digital_under_any_limit_is_a_call_spread(sigma, maturity, moneyness, width):
    deviation = sigma * maturity**0.5
    strike = 100 * math.exp(0.03 * maturity + moneyness * min(deviation, 1))
    ramp = width * min(deviation, 1) * strike
    low, high = (call(100, level, sigma, 0.03, maturity) for level in (strike - ramp, strike))
    problem = stock(f"x > {strike!r}", Box(-1 / ramp, 1 / ramp), sigma=sigma, maturity=maturity)
    assert_within_the_bar(problem, (low - high) / ramp)


@pytest.mark.parametrize("name", ["digital", "up_and_out_always", "knock_in_always", "phoenix_2d", "heston_digital"])
def test_the_error_is_of_second_order(name):
    problem = CASES[name][0].problem()
    chosen = Settings()
    chosen.time.dates = 1
    grids = Grids(problem._model, chosen)
    refinements = np.array([2, 4, 8])
    prices = [found.price for found in grids.solve([grids.ladder.rung(int(k)) for k in refinements], AS_STATED)]
    order = -np.polyfit(np.log(refinements[1:]), np.log(np.abs(np.diff(prices))), 1)[0]
    assert order == pytest.approx(2, abs=0.3)


@pytest.mark.parametrize(
    "problem",
    [
        lambda: stock("pos(x - 100)", Box(-1, 0.999)),
        lambda: stock("pos(x - 100)", Cash(Box(-500, 500))),
        lambda: stock("-log(x)", Box(-50, 50)),
        lambda: stock("1e-5 * x^2", Box(-50, 50)),
        lambda: stock("x^3", Leverage(Box(0, 2))),
        lambda: stock(0, Box(-1, 1), Pay("0.3 * x", 4)),
        lambda: stock("pos(x - 100)", Box(-1, 1), dynamics=BlackScholes(0.07, 0.3, dividend=-0.01)),
        lambda: stock("pos(min(x) - 100)", Box(0, 0.45), **PAIR),
    ],
)
def test_a_claim_with_no_finite_price_is_refused(problem):
    with pytest.raises(NoFinitePriceError, match="Widen the constraint"):
        price(problem())


def test_growth_past_a_barrier_that_is_watched_always_does_not_count():
    capped, by_rebate = (
        price(stock("pos(x - 100)", Box(0, 0.6), KnockOut("x >= 120", "always", pays))) for pays in ("x - 100", 20)
    )
    assert capped.price == pytest.approx(by_rebate.price, abs=by_rebate.error)
