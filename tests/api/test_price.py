"""``price``, its quote and its command."""

import dataclasses
import math
import subprocess
import sys

import numpy as np
import pytest
from audit_extremes import untouched
from grid_cases import haug, window
from scipy.stats import norm
from support import TINY, cbsde, claim, shipped

from cbsde_pl import (
    AccuracyWarning,
    BlackScholes,
    DifferentialRates,
    Fix,
    InputError,
    IssuerCall,
    KnockOut,
    Pay,
    price,
    solve,
)
from cbsde_pl.report import progress


def assert_greeks(greeks, **right):
    for name, value in right.items():
        found, error, value = np.array(greeks[name]), np.array(greeks["noise"][name]), np.array(value)
        assert (np.abs(found - value) <= error + 1e-4 * np.abs(value)).all(), name  # the right values are rounded
        assert (error <= 0.01 * np.abs(value).max()).all(), name


def test_a_digitals_quote():
    quote = price(shipped("digital"))
    assert (quote.method, quote.price, quote.delta) == (
        "grid",
        pytest.approx(75.292, abs=quote.error),
        [pytest.approx(1.9509, rel=1e-4)],
    )
    assert "75.29" in repr(quote)
    assert "1 continuous coordinate" in str(quote)
    greeks = quote.greeks()
    assert_greeks(greeks, delta=[1.9509], gamma=[[-0.1086]], theta=18.127, vega=[-108.6], rho=59.9, limit=-17.964)
    assert greeks["left_out"] == {"correlation": "There is one asset."}
    cost = quote.compare()
    assert cost["unconstrained"] == pytest.approx(50.645, abs=cost["unconstrained_error"])
    assert cost["by_date"][-1] == {"t": 0.5, "reserve": pytest.approx(cost["reserve"])}
    moved = shipped("digital", "problem.constraint=none", f"problem.parameters.strike={cost['shifts'][0]['shifted']}")
    assert price(moved).price == pytest.approx(quote.price, rel=5e-4)


def test_the_greeks_of_barriers_that_are_watched_always():
    assert_greeks(price(haug(100, 3)).greeks(), vega=[5.7424])
    beside = price(haug(95.1, 0)).greeks()
    assert_greeks(beside, delta=[0.9253], rho=0.4022)
    assert beside["vega"] == pytest.approx([0.0339], abs=1e-4)


@pytest.mark.slow
def test_the_greeks_of_a_window_are_differences_of_prices():
    def at(sigma=0.25, rate=0.05, spot=100):
        changes = {
            "dynamics": BlackScholes(0.07, sigma, dividend=0.02),
            "driver": DifferentialRates(rate),
            "x0": [spot],
        }
        return price(dataclasses.replace(window(), **changes)).price

    delta, vega = (at(spot=100.1) - at(spot=99.9)) / 0.2, (at(sigma=0.252) - at(sigma=0.248)) / 0.004
    assert_greeks(price(window()).greeks(), delta=[delta], vega=[vega], rho=(at(rate=0.052) - at(rate=0.048)) / 0.004)


def test_the_greeks_of_an_exchange_option():
    problem = claim("pos(x[0] - x[1])", None, dynamics=BlackScholes(0.07, [0.3, 0.2], 0.5), x0=[1, 1])
    sigma = math.sqrt(0.07)
    up, density = norm.cdf(sigma / 2), norm.pdf(sigma / 2)
    assert_greeks(
        price(problem, 1, tolerance=0.002).greeks(),
        delta=[up, up - 1],
        gamma=density / sigma * np.array([[1, -1], [-1, 1]]),
        theta=-density * sigma / 2,
        vega=[density * 0.2 / sigma, density * 0.05 / sigma],
        dividend=[-up, 1 - up],
        correlation=-density * 0.06 / sigma * (1 - np.eye(2)),
    )


def test_time_does_not_matter_to_an_option_that_is_exercised_now():
    quote = price(shipped("american_put", "problem.x0=25"))
    assert (quote.price, *quote.delta, quote.greeks()["theta"]) == pytest.approx((15, -1, 0), abs=1e-6)


def test_a_claim_that_is_knocked_out_today_is_worth_its_rebate():
    with pytest.warns(AccuracyWarning, match="already knocked out"):
        quote = price(claim(events=[KnockOut("x <= 1", "always", 3)]))
    assert (quote.price, quote.delta) == (3, [0])


def test_a_delta_at_a_jump_warns():
    with pytest.warns(AccuracyWarning, match="Delta is uncertain"):
        price(claim(constraint=None, events=[Pay("x > 1", [0])]))


def test_a_tolerance_is_met_or_warned_of():
    assert price(shipped("digital"), tolerance=1e-7).error < 1e-7 * 75.3
    with pytest.warns(AccuracyWarning, match="cap on the work"):
        price(shipped("digital"), tolerance=1e-15)


_AVERAGES = [Fix(name, 0, f"{name} + x[{i}] / 2", 2) for i, name in enumerate("ab")]
UNSUITABLE = {
    "has 4 coordinates": lambda: claim("mean(x)", None, x0=[1] * 4),
    "ties the assets together": lambda: shipped("ball_2d"),
    "have 4 continuous coordinates": lambda: claim("a * b", None, x0=[1, 1], events=_AVERAGES),
    "follows no axis": lambda: claim("mean(x) > 1", x0=[1, 1], events=[KnockOut("mean(x) < 0.8", "always")]),
    "more than grid.memory": lambda: claim("mean(x)", None, x0=[1] * 3, settings={"grid.memory": 0.001}),
}


@pytest.mark.parametrize("reason", UNSUITABLE)
def test_the_grid_says_why_it_does_not_take_a_problem(reason):
    with pytest.raises(InputError, match=reason):
        price(UNSUITABLE[reason](), method="grid")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::cbsde_pl.AccuracyWarning")
def test_the_networks_take_what_the_grid_does_not():
    quote = price(UNSUITABLE["has 4 coordinates"](), 1, settings=TINY, progress=False)
    assert (quote.method, quote.price) == ("network", pytest.approx(1, abs=0.02))
    assert "has 4 coordinates" in quote.reason


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: price("digital"), "Problem.from_config"),
        (lambda: price(claim(), method="gird"), "Did you mean grid"),
        (lambda: price(claim(constraint=None)).compare(), "no constraint"),
    ],
)
def test_bad_calls_are_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_the_command_gives_greeks_and_the_reserve_and_shows_late_progress(monkeypatch):
    assert cbsde("price", "digital").err == ""
    monkeypatch.setattr(progress, "_PATIENCE", 0)
    outcome = cbsde("price", "digital", "time.dates=1", "--greeks", "--level", "strike", "--json")
    assert outcome.json["greeks"]["vega"] == pytest.approx([-108.6], rel=1e-3)
    assert outcome.json["compare"]["reserve"] == pytest.approx(24.647, rel=1e-3)
    assert "price on the grid, 100%" in outcome.err
    assert cbsde("price").status == 2


def test_the_command_imports_nothing_that_trains_or_draws():
    program = "import sys; from cbsde_pl.cli.main import main; main(['price', 'digital']); print(*sys.modules)"
    printed = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout.split()
    assert "75.2916" in printed
    assert not {"pytorch_lightning", "torchmetrics", "tensorboard", "matplotlib"} & {*printed}


def test_check_shows_the_grid_beside_a_run(digital_run):
    assert cbsde("check", digital_run, "--paths", 64, "--json").json["grid"]["price"] == pytest.approx(75.292, abs=1e-3)


@pytest.mark.slow
def test_grid_and_networks_agree_on_two_assets_where_inner_facelifts_bind():
    ramp = "clip(4 * (min(x) - 0.8), 0, 0.8)"
    problem = dataclasses.replace(
        claim(ramp, x0=[1, 1]),
        dynamics=BlackScholes(0.07, [0.3, 0.2], 0.4),
        driver=DifferentialRates(0.05, running=ramp),
    )
    grid, at_maturity = (price(problem, 2, settings={"facelift.inner": inner}) for inner in (True, False))
    solution = solve(problem, 2, substeps=3, settings={"sampling.points": 2048}, progress=False)
    assert grid.price - at_maturity.price > 20 * (grid.error + solution.error)
    assert abs(solution.price - grid.price) < 2 * (grid.error + solution.error)
    assert solution.result["delta"] == pytest.approx(grid.delta, abs=0.02)


def test_the_chances_of_ending_are_those_of_the_barrier():
    found = price(claim(constraint=None, events=[KnockOut("x > 1", [0.5])])).endings()
    first, noise = norm.cdf(0.005 / 0.3 * 0.5**0.5), found["noise"]["chance"]
    assert found["dates"] == [
        {"t": t, "chance": pytest.approx(p, abs=3 * noise)} for t, p in ((0.5, first), (1, 1 - first))
    ]
    assert found["expected_life"] == pytest.approx(1 - first / 2, abs=3 * found["noise"]["expected_life"])
    watched = price(claim(constraint=None, events=[KnockOut("x < 0.8", "always")])).endings()
    alive = untouched(lambda w: 1, math.log(0.8), 0.005, 0.3, 1)
    assert watched["dates"][-1]["chance"] == pytest.approx(alive, abs=0.012)  # the last step's touches end at T too


def test_the_issuer_calls_where_the_claim_is_worth_more_than_the_call():
    found = price(claim("x", None, events=[IssuerCall(1.1, [0.5])])).endings()
    assert found["dates"][0] == {
        "t": 0.5,
        "chance": pytest.approx(norm.sf((math.log(1.1) - 0.0025) / 0.045**0.5), abs=0.01),
    }
    assert price(shipped("american_put", "problem.x0=25")).endings()["expected_life"] == 0
    assert "ends at 3 " in cbsde("price", "phoenix_1d", "--endings").out


def test_the_edge_of_a_call_between_nodes_does_not_blur_the_greeks():
    def at(sigma):
        return price(
            shipped(
                "callable_3d",
                "problem.dim=1",
                *(f"problem.dynamics.{key}" for key in (f"sigma={sigma}", "dividend=0.005", "correlation=0")),
            )
        )

    assert_greeks(at(0.23).greeks(), vega=[(at(0.231).price - at(0.229).price) / 0.002])
