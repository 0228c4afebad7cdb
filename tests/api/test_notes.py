"""Issuer calls, knock-ins, dividends, quanto and later payments, against closed forms and known prices."""

import math

import numpy as np
import pytest
import torch
from scipy.stats import norm
from support import call, cbsde, claim, rows, shipped

from cbsde_pl import (
    BlackScholes,
    Box,
    DifferentialRates,
    Dividends,
    IssuerCall,
    KnockIn,
    KnockOut,
    Pay,
    Quanto,
    Schedule,
    load,
    price,
    solve,
)
from cbsde_pl.backtest.trading import fresh_scenarios, trade
from cbsde_pl.problem.problem import model_of
from cbsde_pl.sampling.distribution import TrainingDistribution
from cbsde_pl.sampling.random import Stream

pytestmark = pytest.mark.filterwarnings("ignore::cbsde_pl.ExtrapolationWarning")


def quanto_calls():
    """A call at half a year that is paid at 1, and one at 1 that is paid at 1.5."""
    market, funding = (
        BlackScholes(0.07, 0.25, None, 0.01, quanto=Quanto(0.06, 0.2, 0.5)),
        DifferentialRates(0.02, spread=0.03),
    )
    events = [Pay("pos(x - 100)", [0.5], paid=[1])]
    return claim("pos(x - 100)", None, dynamics=market, driver=funding, x0=100, events=events, paid=1.5)


def quanto_figures():
    def worth(sigma=0.25, rate=0.05):
        growth = 0.06 - 0.01 - 0.5 * sigma * 0.2
        return sum(call(100, 100, sigma, growth, t) * math.exp(growth * t - rate * (t + 0.5)) for t in (0.5, 1))

    return worth(), (worth(sigma=0.2501) - worth(sigma=0.2499)) / 2e-4, (worth(rate=0.0501) - worth(rate=0.0499)) / 2e-4


def down_and_in(at="always", start=0):
    return claim("hit * pos(x - 100)", None, x0=100, events=[KnockIn("hit", "x <= 85", at, start)])


def down_and_in_price(spot=100):
    return (85 / spot) ** (2 * 0.05 / 0.3**2 - 1) * call(85**2 / spot, 100)


def callable_bond():
    """The issuer may pay 100 at half a year, in place of the share at 1: a share less a call on it."""
    return claim("x", None, x0=100, events=[IssuerCall(100, [0.5])])


def test_the_grid_prices_quanto_spread_and_later_payments_with_their_greeks():
    quote, (worth, vega, rho) = price(quanto_calls(), progress=False), quanto_figures()
    greeks = quote.greeks()
    assert quote.price == pytest.approx(worth, rel=2e-5)
    assert [greeks["vega"][0], greeks["rho"]] == pytest.approx([vega, rho], rel=1e-3)


@pytest.mark.parametrize(
    ("make", "known"),
    [
        (callable_bond, 100 - call(100, 100, maturity=0.5)),
        (down_and_in, down_and_in_price()),
        (lambda: down_and_in(start=1), call(100, 100)),
        (lambda: shipped("snowball"), 105.594),
        (lambda: shipped("cliquet"), 2.49016),  # by convolving the four returns' laws
        (lambda: shipped("digital", "problem.dynamics.cash_dividends={times: [0.1, 0.35], amounts: 2}"), 66.391),
    ],
)
def test_the_grid_meets_known_prices(make, known):
    assert price(make(), progress=False).price == pytest.approx(known, rel=1e-4)


def test_a_barrier_is_watched_within_its_window_only():
    """From half a year on it is an ordinary down-and-out call, which is averaged over the spot then."""
    scores, weights = np.polynomial.legendre.leggauss(200)
    deviation, mean = 0.3 * 0.5**0.5, (0.05 - 0.045) / 2
    low = (math.log(0.85) - mean) / deviation
    scores, weights = low + (scores + 1) * 5, weights * 5
    spots = 100 * np.exp(mean + deviation * scores)
    later = [
        call(s, 100, maturity=0.5) - (85 / s) ** (0.1 / 0.09 - 1) * call(85**2 / s, 100, maturity=0.5) for s in spots
    ]
    known = math.exp(-0.025) * (weights * norm.pdf(scores)) @ later
    window = Schedule("always", start=0.5)
    out = claim("pos(x - 100)", None, x0=100, events=[KnockOut("x <= 85", window)])
    assert price(out, progress=False).price == pytest.approx(known, rel=1e-4)
    assert price(down_and_in(window), progress=False).price == pytest.approx(call(100, 100) - known, abs=1e-3)


def test_a_hedge_earns_cash_dividends_the_quanto_carry_and_the_spread():
    """A forward is hedged with a known number of shares, so all that is left is of the order of a step."""
    market = BlackScholes(0.07, 0.2, cash_dividends=Dividends([0.5], 5), quanto=Quanto(0.06, 0.2, 0.5))
    model = model_of(claim("x", None, dynamics=market, driver=DifferentialRates(0.02, spread=0.03), x0=100))

    def hedge(t, x):
        shares = math.exp((0.04 - 0.05) * (1 - t))
        return shares * (x[:, 0] - 5 * math.exp(-0.04 * (0.5 - t)) * (t < 0.5)), torch.full_like(x, shares)

    assert trade(model, hedge, fresh_scenarios(model, 50, 200, seed=0)).surplus.abs().max() < 0.02


@pytest.mark.slow
def test_the_networks_give_the_greeks_of_quanto_and_later_payments():
    solution, (worth, vega, rho) = solve(quanto_calls(), dates=1, progress=False), quanto_figures()
    greeks = solution.greeks()
    assert solution.price == pytest.approx(worth, rel=7e-4)
    assert [greeks["vega"][0], greeks["rho"]] == pytest.approx([vega, rho], rel=0.01)


@pytest.mark.slow
def test_a_game_is_solved_stored_traded_and_reported(tmp_path):
    market = BlackScholes(0.07, 0.3, cash_dividends=Dividends([0.25], 4))
    events = [KnockIn("hit", "x < 80", 2), Pay("c", 2, lag=3, values={"c": [4, 5]}), IssuerCall(100, [0.5], lag=3)]
    problem = claim("where(hit, min(x, 100), 100)", Box(-2, 2), dynamics=market, x0=100, events=events)
    solution, quote = solve(problem, dates=1, out=tmp_path / "run", progress=False), price(problem, 1, progress=False)
    assert solution.price == pytest.approx(quote.price, rel=7e-4)
    assert solution.result["lower_bound"] is None and solution.error > 0
    assert cbsde("train", "--resume", tmp_path / "run", "--json").json["price"] == solution.price
    assert load(tmp_path / "run").compare()["reserve"] == pytest.approx(quote.compare()["reserve"], abs=0.07)
    prices, trades = tmp_path / "prices.csv", tmp_path / "trades.csv"
    paths = {"up": (100, 116, 140, 140), "down": (100, 86, 85, 90)}
    lines = [f"{name},{t},{x}" for name, path in paths.items() for t, x in zip((0, 0.25, 0.5, 1), path, strict=True)]
    prices.write_text("\n".join(["path,t,x1", *lines]))
    assert cbsde("backtest", tmp_path / "run", "--prices", prices, "--out", trades).status == 0
    up, down = ([row for row in rows(trades.read_text()) if row["path"] == name] for name in paths)
    assert float(up[2]["holding1"]) == 0 < float(down[2]["holding1"])
    shares, start = float(up[0]["holding1"]), float(up[0]["wealth"])
    assert float(up[1]["wealth"]) == pytest.approx((start - 100 * shares) * math.exp(0.05 / 4) + shares * (116 + 4))
    assert float(up[1]["x1"]) == 116
    assert "IssuerCall" in solution.report(tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_what_is_owed_today_is_no_exercise_to_theta():
    solution = solve(claim("pos(x - 100)", None, x0=100, events=[Pay(5, [0])]), dates=1, progress=False)
    known = (call(100, 100, maturity=0.999) - call(100, 100, maturity=1.001)) / 0.002
    assert solution.greeks()["theta"] == pytest.approx(known, rel=0.02)


def test_training_points_have_both_values_of_a_flag_that_is_set_always():
    points = TrainingDistribution(model_of(down_and_in()), 1.6, Stream("law")).sample(0.5, 256, Stream("points"))
    assert points[:, 1].unique().tolist() == [0, 1]


@pytest.mark.benchmark
def test_the_networks_watch_a_knock_in_always_under_a_limit():
    problem = shipped("reverse_convertible", "problem.events=[{type: knock_in, name: hit, when: x < 70, at: always}]")
    assert solve(problem, dates=24, progress=False).price == pytest.approx(90.146, rel=7e-4)
