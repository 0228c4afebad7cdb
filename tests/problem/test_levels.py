"""The levels of a claim: which they are, how they move, and when they or other numbers are out of all proportion."""

import pytest
from support import TINY, claim, shipped

from cbsde_pl import (
    BlackScholes,
    Box,
    Curve,
    DifferentialRates,
    Diffusion,
    Fix,
    Heston,
    InputError,
    KnockOut,
    Leverage,
    Pay,
    solve,
)
from cbsde_pl.config.catalogue import shipped as configs
from cbsde_pl.problem.levels import levels_in, shifted, size_of


@pytest.mark.parametrize(
    ("text", "levels", "moved"),
    [
        ("x > 1 and t < 1", [1], "x > 2.0 and t < 1"),
        ("1 * (0.5 < t < 1) * (1 <= x[0] < 3)", [1, 3], "1 * (0.5 < t < 1) * (2.0 <= x[0] < 3)"),
        ("x > where(t < 1, 100%, 0.9)", [1, 0.9], "x > where(t < 1, 2.0, 0.9)"),
        ("x^1 * 1 > (1) - 0.1 * t", [1], "x^1 * 1 > (2.0) - 0.1 * t"),
        ("x > 1 * k and t > k", [1], "x > 2.0 * k and t > k"),
        ("x > k and t > k", ["k"], "x > k and t > (0.25)"),
    ],
)
def test_a_level_moves_where_the_state_meets_it_and_never_as_a_time(text, levels, moved):
    problem = claim("0", events=[Pay(text, 2)], parameters={"k": 0.25})
    assert levels_in(problem) == levels
    other = shifted(problem, levels[0], 2.0)
    assert (other.events[0].amount, size_of(other, "k")) == (moved, 0.5 if levels == ["k"] else 0.25)
    assert problem.events[0].amount == text


def test_a_date_is_no_level():
    events = [KnockOut("x >= 1.03 and t > first", "monthly")]
    dates = {"valuation_date": "2026-12-18", "day_count": "act/365", "maturity": "2027-06-18"}
    problem = claim("0", events=events, parameters={"first": "2027-03-01"}, **dates)
    assert levels_in(problem) == [1.03]
    assert shifted(problem, 1.03, 1.1)._model.event_times == problem._model.event_times


def _cautions(payoff="pos(x - 100)", **changes):
    return claim(payoff, None, **{"x0": [100.0]} | changes)._model.cautions()


AVERAGE = [Fix("average", 0, "average + x / 12", 12)]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"driver": DifferentialRates(3)}, "driver.lend is 3, which is 300%. Is a percent sign"),
        ({"driver": DifferentialRates(0.03, 5)}, "driver.borrow is 5"),
        ({"driver": DifferentialRates(Curve([0.5, 1], [3.1, 2.9]))}, "driver.lend is 3.1"),
        ({"driver": DifferentialRates(Curve([0.5, 1], [0.98, 0.95]))}, "discount_factor"),
        ({"driver": DifferentialRates(0.03, short_fee=2)}, "driver.short_fee is 2"),
        ({"dynamics": BlackScholes(0, 0.2, dividend=2)}, "dynamics.dividend is 2"),
        ({"dynamics": BlackScholes(0, 8), "maturity": 0.1}, "dynamics.sigma is 8"),
        ({"dynamics": Heston(0, 1, 4, 0.5, 0), "x0": [100, 0.04], "payoff": "x[0]"}, "dynamics.theta is 4"),
        ({"dynamics": Diffusion(0, "8 * x"), "maturity": 0.1}, "dynamics.vol / x is 8"),
        ({"dynamics": Diffusion(0, "where(t < 90, 0.2, 0.3) * x")}, "dynamics.vol: the time 90"),
        ({"payoff": "pos(x - 95%)", "dynamics": BlackScholes(0, 0.6), "maturity": 3}, "the level 0.95"),
        ({"maturity": 182}, "182D"),
        ({"payoff": "pos(x - 95%)"}, "the level 0.95 is out of all reach"),
        ({"payoff": "max(10 * (k - x), 0)", "parameters": {"k": 0.95}}, "the level 0.95"),
        ({"payoff": "pos(x - 95%)", "x0": [60_000]}, "the level 0.95"),
        ({"payoff": "pos(x - 95%)", "dynamics": Diffusion("0", "0.3 * x")}, "the level 0.95"),
        ({"payoff": "x > 95", "x0": [1]}, "the level 95"),
        ({"payoff": "pos(average - 95%)", "events": AVERAGE}, "the level 0.95"),
        ({"events": [KnockOut("x / 100 < 70", 4)]}, "events[0].when: in `x / 100 < 70`, the level 70"),
        ({"driver": DifferentialRates(0.03, running="x > 105%")}, "driver.running"),
        ({"events": [Pay("t > 90", 4)]}, "the time 90 is out of all reach"),
    ],
)
def test_a_number_out_of_all_proportion_is_pointed_out(changes, message):
    assert [message in note for note in _cautions(**changes)] == [True]


@pytest.mark.parametrize(
    "changes",
    [
        {"payoff": "pos(x - 20) + pos(x - 300)", "maturity": 0.02},
        {"payoff": "(abs(x - 113) < 0.05) + ((x - 90)^2 < 0.1)"},
        {"payoff": "x < 0.2", "x0": [1]},
        {"payoff": "log(max(x, 1e-8)) * (x < 1e9) * (x > 0)"},
        {"payoff": "pos(average - 100) + pos(x - average - 0.5)", "events": AVERAGE},
        {"payoff": "missed > 11", "events": [Fix("missed", 0, "missed + (x < 40)", 12)]},
        {"dynamics": BlackScholes(0.07, Curve([0.5, 0.503, 1], [0.3, 3, 0.3])), "driver": DifferentialRates(0.4)},
        {"dynamics": BlackScholes(0, 0.01), "driver": DifferentialRates(1e-4), "maturity": 365},
    ],
)
def test_an_unusual_claim_raises_no_alarm(changes):
    assert _cautions(**changes) == []


@pytest.mark.slow
def test_no_shipped_config_raises_an_alarm():
    assert {name: notes for name in configs("train") if (notes := shipped(name)._model.cautions())} == {}


@pytest.mark.parametrize(
    "changes",
    [
        {"events": [Pay("where(t < 0.6, -5, 1)", [0.5, 0.75])]},
        {"events": [Pay(lambda t, x: x[:, 0] * (-5 if t == 0.5 else 1), 4)]},
        {"events": [KnockOut("x > 1.2", "always", pays=-1)]},
        {"driver": DifferentialRates(0.05, running="-5 * (0.3 < t < 0.4)")},
    ],
)
def test_leverage_is_refused_for_a_claim_that_is_negative_at_any_time(changes):
    with pytest.raises(InputError, match="can be negative"):
        solve(claim(constraint=Leverage(Box(-2, 2)), **changes), 1, settings=TINY)
