"""The bid, the parameter that meets a target, and ladders."""

import csv
import dataclasses
import math

import pytest
from scipy.stats import norm
from support import call, claim, shipped

import cbsde_pl.api.pricing
import cbsde_pl.api.targeting
from cbsde_pl import AccuracyWarning, Exercise, InputError, IssuerCall, KnockOut, price, solve_for


def digital_price(spot, sigma=0.2, limit=5.0, side=1):
    """Its facelift is a call spread, which for a buyer lies above the strike."""
    low = 100 - 100 / limit * (side > 0)
    return limit * (call(spot, low, sigma, 0.03, 0.5) - call(spot, low + 100 / limit, sigma, 0.03, 0.5))


@pytest.fixture
def prices(monkeypatch):
    """The problems that are priced."""
    priced, original = [], cbsde_pl.api.pricing._priced
    monkeypatch.setattr(cbsde_pl.api.pricing, "_priced", lambda *given: priced.append(given[0]) or original(*given))
    return priced


def test_the_bid_and_its_greeks_are_those_of_the_spread_above_the_strike():
    quote = price(shipped("digital"), side="bid")
    greeks, cost = quote.greeks(), quote.compare()
    assert quote.price == pytest.approx(digital_price(100, side=-1), abs=quote.error)
    assert quote.delta[0] == pytest.approx(
        (digital_price(100.1, side=-1) - digital_price(99.9, side=-1)) / 0.2, rel=1e-3
    )
    vega = (digital_price(100, 0.201, side=-1) - digital_price(100, 0.199, side=-1)) / 0.002
    assert greeks["vega"][0] == pytest.approx(vega, rel=2e-3)
    assert [cost["unconstrained"], cost["reserve"]] == pytest.approx([50.645, 50.645 - 27.398], abs=2e-3)
    assert str(quote).startswith("bid")


@pytest.mark.parametrize("event", [Exercise("pos(1 - x)", 6), IssuerCall(0.1, 6)], ids=["exercise", "call"])
def test_with_a_free_hedge_and_one_rate_the_bid_is_the_offer_whoever_chooses(event):
    problem = claim("pos(1 - x)", None, events=[event])
    assert price(problem, side="bid").price == pytest.approx(price(problem).price, rel=1e-5)


def test_a_side_that_is_unknown_or_has_no_meaning_is_refused():
    with pytest.raises(InputError, match="side is 'ask'"):
        price(shipped("digital"), side="ask")
    with pytest.raises(InputError, match="For a bid use Cash"):
        price(shipped("leveraged_call"), side="bid")


@pytest.mark.parametrize(("name", "target", "side"), [("strike", 20, 1), ("limit", 60, 1), ("limit", 35, -1)])
def test_solve_for_meets_a_target_in_eight_prices(name, target, side, prices):
    value, quote = solve_for(shipped("digital"), name, target, side="offer" if side > 0 else "bid")
    spread = 5 * (call(100, value - 20, 0.2, 0.03, 0.5) - call(100, value, 0.2, 0.03, 0.5)) if name == "strike" else 0
    assert (spread or digital_price(100, limit=value, side=side)) == pytest.approx(target, abs=2e-3)
    assert (quote.price, len(prices) <= 8) == (pytest.approx(target, abs=quote.error), True)


def test_solve_for_follows_a_price_that_levels_off_and_warns_of_a_change_of_sign():
    problem = claim("pos(x - strike) + fee", None, parameters={"strike": 1, "fee": 0.01})
    assert call(1, solve_for(problem, "strike", 0.01 * math.exp(-0.05) + 1e-4).value) == pytest.approx(1e-4, rel=2e-3)
    with pytest.warns(AccuracyWarning, match="whose sign"):
        assert solve_for(problem, "fee", 0).value == pytest.approx(-call(1, 1) * math.exp(0.05), rel=1e-4)


def test_solve_for_says_when_no_value_reaches_the_target(prices):
    with pytest.raises(InputError, match=r"No value of limit .* of 45\. From 5 to .* between 50\.6.* and 75\.29"):
        solve_for(shipped("digital"), "limit", 45)
    assert len(prices) == 8
    with pytest.raises(InputError, match=r"no parameter strke.*strike"):
        solve_for(shipped("digital"), "strke", 45)


def test_a_ladder_has_the_closed_forms_and_takes_one_price_for_each_volatility(prices, tmp_path):
    ladder = price(shipped("digital")).ladder(spot=[-0.2, -0.1, 0, 0.1], vol=[-0.02, 0, 0.02])
    assert (len(ladder), len(prices)) == (12, 3)
    for row in ladder:
        spot, sigma = 100 * (1 + row["spot"]), 0.2 + row["vol"]
        delta = (digital_price(spot + 0.01, sigma) - digital_price(spot - 0.01, sigma)) / 0.02
        assert row["price"] == pytest.approx(digital_price(spot, sigma), abs=row["error"])
        assert [*row["delta"], row["limit_use"]] == pytest.approx([delta, delta / 5], rel=1e-3)
    ladder.to_csv(tmp_path / "ladder.csv")
    rows = list(csv.DictReader((tmp_path / "ladder.csv").read_text().splitlines()))
    assert [float(row["price"]) for row in rows] == [row["price"] for row in ladder]


def test_a_ladder_prices_again_beyond_the_grid_and_on_a_barrier():
    short = claim("pos(x - 1)", None, maturity=0.01)
    assert [row["price"] for row in price(short).ladder([0.5])] == pytest.approx(
        [call(1.5, 1, maturity=0.01)], rel=1e-5
    )
    barrier = dataclasses.replace(short, maturity=1, events=[KnockOut("x <= 0.9", "always", 0.02)])
    with pytest.warns(AccuracyWarning, match="already knocked out"):
        past, on = price(barrier).ladder([-0.2, -0.1])
    assert [past["price"], on["price"], *past["delta"], *on["delta"]] == pytest.approx([0.02, 0.02, 0, 0], abs=1e-9)


def test_a_bids_ladder_on_two_assets_moves_both_spots():
    problem = claim("(x[0] > 1) * (x[1] > 1)", None, x0=[1, 1], names=["A", "B"])
    ladder = price(problem, side="bid").ladder([0.1])
    assert ladder[0]["price"] == pytest.approx(math.exp(-0.05) * norm.cdf((math.log(1.1) + 0.005) / 0.3) ** 2, rel=2e-4)
    assert "delta B" in str(ladder)


@pytest.mark.parametrize(
    "shifts", [{"spot": [-10, 10]}, {"spot": [0.9, 1.1]}, {"vol": [1]}, {"vol": [-0.5]}, {"spot": []}]
)
def test_shifts_in_another_unit_are_refused(shifts):
    with pytest.raises(InputError, match=r"fractions|positive"):
        price(shipped("digital")).ladder(**shifts)
