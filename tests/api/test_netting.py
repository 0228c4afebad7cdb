"""Books under one limit: against right prices, against their trades without a limit, and against proven bounds."""

import dataclasses
import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm
from support import claim, shipped

from cbsde_pl import (
    BlackScholes,
    Box,
    DifferentialRates,
    Dividends,
    Exercise,
    Fix,
    InputError,
    IssuerCall,
    KnockIn,
    KnockOut,
    Pay,
    Problem,
    load,
    netted,
    price,
    solve,
)
from cbsde_pl.problem.description import describe, stored_memory
from cbsde_pl.problem.problem import model_of
from cbsde_pl.problem.spec import build_problem
from cbsde_pl.storage.identity import changed_functions, fingerprint


def digital(strike, maturity=0.5, *overrides):
    return shipped("digital", f"problem.parameters.strike={strike}", f"problem.maturity={maturity}", *overrides)


def note(coupon, barrier, level, quarters):
    events = [Pay(f"{coupon} * (x > {barrier})", "quarterly"), KnockOut(f"x > {level}", "quarterly", 100)]
    terms = {"maturity": quarters / 4, "events": events, "payoff": f"where(x > {barrier}, 100, x)"}
    return dataclasses.replace(shipped("phoenix_1d"), **terms)


def trade(payoff, maturity, *events, running=None, limit=None, **terms):
    market = BlackScholes(0.07, 0.25, dividend=0.01, cash_dividends=Dividends([0.3], [1.5]))
    driver = DifferentialRates(0.04, running=running)
    return Problem(market, driver, payoff, limit, 100, maturity, events=events, **terms)


KINDS = {
    "american": lambda: trade("pos(x - 90)", 0.6, Exercise("pos(x - 90)", "always")),
    "bermudan": lambda: trade("pos(105 - x)", 0.75, Exercise("pos(105 - x)", 6)),
    "callable": lambda: trade("where(x > 70, 100, x)", 1.5, Pay("2 * (x > 70)", 6, lag=5), IssuerCall(100, 6), lag=3),
    "knock_out": lambda: trade("pos(x - 100)", 0.5, KnockOut("x > 125", "always", 2)),
    "knock_in": lambda: trade("hit * pos(100 - x)", 0.8, KnockIn("hit", "x < 80", "always")),
    "dated_in": lambda: trade(lambda x, hit: hit * (100 - x[:, 0]).relu(), 0.7, KnockIn("hit", "x < 85", 8)),
    "asian": lambda: trade("pos(total / 6 - 100)", 0.5, Fix("total", 0, "total + x", 6)),
    "accrual": lambda: trade(1, 0.5, KnockOut("x > 110", 4), running="5 * (x > 95)"),
}


@pytest.mark.parametrize(
    ("trades", "quantities", "right"),
    [
        ([(100,)], [-1], -27.398),
        ([(100,), (105,)], None, 158.959),
        ([(100,), (105,)], [1, -1], 56.847),
        ([(100,), (105, 0.25)], None, 157.773),
    ],
)
def test_books_of_digitals_have_their_right_prices(trades, quantities, right):
    assert price(netted([digital(*terms) for terms in trades], quantities)).price == pytest.approx(right, rel=3e-5)


def test_three_notes_share_a_limit():
    book = netted([note(2, 70, 100, 12), note(1.5, 60, 105, 8), note(2.5, 75, 95, 8)])
    assert price(book).price == pytest.approx(297.192, rel=3e-5)
    assert price(dataclasses.replace(book, constraint=None)).price == pytest.approx(289.340, rel=3e-5)


@pytest.mark.parametrize(
    "quantities",
    [
        {"american": -2, "bermudan": 1},
        {"callable": -1, "bermudan": -1, "dated_in": 3},
        {"knock_out": -1, "knock_in": 2},
        {"asian": 1, "accrual": -2, "callable": 1},
    ],
    ids=" ".join,
)
def test_without_a_limit_a_book_is_the_sum_of_its_trades_and_each_is_its_own_marginal_cost(quantities):
    trades = {name: KINDS[name]() for name in quantities}
    alone, quote = {name: price(problem).price for name, problem in trades.items()}, price(netted(trades, quantities))
    assert quote.price == pytest.approx(sum(quantities[name] * alone[name] for name in alone), abs=2e-3)
    if "dated_in" in quantities:
        assert {cost["name"]: cost["marginal_cost"] for cost in quote.marginal_costs()} == pytest.approx(
            alone, abs=2e-3
        )


@pytest.mark.slow
@settings(max_examples=12)
@given(
    st.lists(st.tuples(st.integers(85, 115), st.sampled_from([0.25, 0.5]), st.integers(-2, 2)), min_size=2, max_size=3)
)
def test_a_book_costs_at_least_its_free_price_and_at_most_its_trades_with_the_limit_split(terms):
    quantities, share = [quantity for *_, quantity in terms], f"problem.parameters.limit={5 / len(terms)}"
    quote = price(book := netted([digital(*entry[:2]) for entry in terms], quantities))
    split = [price(netted([digital(strike, maturity, share)], [quantity])) for strike, maturity, quantity in terms]
    free = price(dataclasses.replace(book, constraint=None))
    assert free.price - 0.01 <= quote.price <= sum(each.price for each in split) + 0.01
    assert price(book, side="bid").price <= free.price + 0.01


def test_marginal_costs_are_the_slopes_of_the_price_in_the_quantities():
    trades, quantities = (
        [digital(100, 0.5, "problem.driver.borrow=0.06"), digital(105, 0.25, "problem.driver.borrow=0.06")],
        np.array([2, -1]),
    )
    costs = price(netted(trades, quantities), 1).marginal_costs()
    up, down = (price(netted(trades, quantities + np.array([0, step])), 1).price for step in (0.02, -0.02))
    assert costs[1]["marginal_cost"] == pytest.approx((up - down) / 0.04, abs=0.02)


@pytest.mark.slow
def test_many_options_and_notes_on_many_dates():
    random, market = np.random.default_rng(0), dataclasses.replace(shipped("phoenix_1d"), constraint=None)
    strikes, days = random.uniform(70, 130, 200).round(1), random.integers(1, 73, 200) * 10
    options = [
        dataclasses.replace(market, payoff=f"10 * (x > {strike})", maturity=day / 365, events=())
        for strike, day in zip(strikes, days, strict=True)
    ]
    notes = [dataclasses.replace(note(2, 62 + k, 96 + k, 4 + k // 2), constraint=None) for k in range(10)]
    quote, years = price(netted(options + notes)), days / 365
    chances = norm.cdf((np.log(100 / strikes) + (0.01 - 0.045) * years) / (0.3 * np.sqrt(years)))
    right = 10 * np.exp(-0.03 * years) @ chances + sum(price(each).price for each in notes)
    assert abs(quote.price - right) < quote.error < 1e-4 * right


def test_a_book_is_made_again_from_its_description():
    dated = {
        "valuation_date": "2027-01-04",
        "day_count": "30/360",
        "calendar": "XNYS",
        "parameters": {"level": 103},
        "limit": Box(-3, 3),
    }
    trades = {
        "note": trade(100, "2027-12-17", KnockOut("x > level and t > 2027-06-01", "monthly", 100, lag=2), **dated),
        "put": trade("ended * pos(level - x)", "6M", KnockIn("ended", "x < 90", 4), Exercise(1, 2), **dated),
        "accrual": trade(0, 0.25, running="x > level", **dated),
    }
    book = netted({"old": netted(trades, [1, -2, 3]), "new": trades["put"]}, {"new": 1, "old": -1})
    again = build_problem(spec := describe(book))
    assert [(terms["name"], terms["quantity"]) for terms in again.trades][1::2] == [("old: put", 2), ("new", 1)]
    assert describe(again) == spec == describe(pickle.loads(pickle.dumps(book)))
    assert changed_functions(fingerprint(book), fingerprint(again)) == []
    assert tuple(stored_memory(spec)) == model_of(book).memory
    assert len(set(model_of(book).memory)) == 5


@pytest.mark.parametrize(
    ("override", "named"),
    [
        ("problem.parameters.limit=4", "constraint.lower"),
        ("problem.dynamics.sigma=0.21", "dynamics.sigma"),
        ("problem.x0=101", "x0"),
        ("problem.driver.borrow=0.04", "driver.borrow"),
        ("problem.valuation_date=2027-01-04 problem.day_count=act/365", "valuation_date"),
        ("problem.constraint=none", "constraint"),
    ],
)
def test_trades_on_different_markets_or_limits_are_refused(override, named):
    with pytest.raises(InputError, match=f"trade 1 has .* as {named}.*but trade 2"):
        netted([digital(100), digital(100, 0.5, *override.split())])


def test_markets_are_compared_by_their_functions_and_parameters_too():
    def funded(driver, rate=0.05):
        return claim(driver=driver, parameters={"rate": rate})

    with pytest.raises(InputError, match=r"parameters\.rate"):
        netted([funded("-rate * y"), funded("-rate * y", 0.06)])
    with pytest.raises(InputError, match="Python objects"):
        netted([funded(lambda t, x, y, z: -0.05 * y), funded(lambda t, x, y, z: -0.06 * y)])
    with pytest.raises(InputError, match="`running` of DifferentialRates"):
        netted([funded("x - rate * y")] * 2)


def test_a_limit_that_is_continuous_for_one_trade_is_so_for_the_book():
    coupon = shipped("coupon_1d", "time.dates=continuous")
    nothing = dataclasses.replace(shipped("coupon_1d"), maturity=1.5, quantity=0)
    assert price(netted([nothing, coupon])).price == pytest.approx(1.3431, abs=2e-4)


def test_bad_books_are_refused():
    one = digital(100)
    for arguments, cause in [
        (([],), "an entry for each trade"),
        (([one, "digital"],), "needs a Problem"),
        (([one, one], [1]), "1 quantities for 2 trades"),
        (([one], [math.nan]), "quantities"),
        (({"a": one}, {"b": 1}), "other names"),
        (([one] * 1001,), "limit for netting is 1,000"),
        (([note(2, 70, 100, 2)] * 13,), "limit for netting is 12"),
    ]:
        with pytest.raises(InputError, match=cause):
            netted(*arguments)


def on_a_pair(i, j, limit, assets=range(4)):
    """A half-year note on the worse of two of four assets, stated on a market of ``assets``."""
    worst, sigmas = f"min(x[{[*assets].index(i)}], x[{[*assets].index(j)}])", [0.2 + 0.03 * k for k in assets]
    events = [Pay(f"2 * ({worst} > 80)", "quarterly"), KnockOut(f"{worst} > 100", "quarterly", 100)]
    market = BlackScholes(0.07, sigmas, 0.6), DifferentialRates(0.03)
    return Problem(*market, f"where({worst} > 80, 100, {worst})", limit, [100] * len(sigmas), 0.5, events=events)


@pytest.mark.slow
def test_notes_on_overlapping_pairs_of_four_assets_add_up_without_a_limit_and_are_bounded_with_one():
    shares = {(0, 1): [3, 1.5], (1, 2): [1.5, 1.5], (2, 3): [1.5, 3]}
    free = [price(on_a_pair(*pair, None, pair)).price for pair in shares]
    split = [price(on_a_pair(*pair, Box([-n for n in own], own), pair), 1).price for pair, own in shares.items()]
    unlimited, limited = (price(netted([on_a_pair(*p, limit) for p in shares]), 1) for limit in (None, Box(-3, 3)))
    assert unlimited.price == pytest.approx(sum(free), abs=2 * unlimited.error)
    assert [cost["marginal_cost"] for cost in unlimited.marginal_costs()] == pytest.approx(free, abs=0.1)
    assert sum(free) < limited.price - limited.error < limited.price + limited.error < sum(split)


@pytest.mark.slow
def test_a_whole_solve_has_the_grids_price_and_marginal_costs_under_two_rates():
    first, second = (digital(*terms, "problem.driver.borrow=0.06") for terms in [(100, 0.5), (105, 0.25)])
    book = netted([first, dataclasses.replace(second, events=[IssuerCall(50, [0.1])])], [1, -1])
    right, found = price(book), price(book, method="network")
    assert found.price == pytest.approx(right.price, abs=2 * found.error)
    for cost, known in zip(found.marginal_costs(), right.marginal_costs(), strict=True):
        assert cost["marginal_cost"] == pytest.approx(known["marginal_cost"], abs=2 * cost["error"])


@pytest.mark.slow
def test_the_networks_learn_what_a_book_is_worth_after_either_side_has_ended_a_trade(tmp_path):
    market = {
        "dynamics": BlackScholes(0.07, 0.25, dividend=0.01),
        "constraint": Box(-2, 2),
        "settings": {"time.dates": 1},
    }
    trades = [
        trade("where(x > 70, 100, x)", 1, Pay("2 * (x > 70)", 4), IssuerCall(100, [0.5, 0.75])),
        trade("pos(105 - x)", 0.75, Exercise("pos(105 - x)", 3)),
        trade("10 * (x > 103)", 1),
    ]
    book = netted([dataclasses.replace(each, **market) for each in trades], [1, -1, 1])
    right, quote, solved = price(book), price(book, method="network"), solve(book, out=tmp_path / "run")
    assert [quote.price, solved.price] == pytest.approx([right.price] * 2, abs=2 * max(quote.error, solved.error))
    # Once the note is called and the put exercised, the digital is left.
    left = price(dataclasses.replace(trades[2], maturity=0.4, **market))
    stored = load(tmp_path / "run")
    assert float(stored.value(0.6, [100], ended_1=1, ended_2=1)) == pytest.approx(left.price, abs=0.05)
    assert stored.greeks()["vega"] == pytest.approx(right.greeks()["vega"], rel=0.03)
