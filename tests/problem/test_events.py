"""Term sheets as they are written, and their prices on a grid."""

import math

import numpy as np
import pytest
import torch
from cases import CASES
from scipy.integrate import quad
from scipy.signal import fftconvolve
from scipy.stats import norm
from support import call, claim, shipped

from cbsde_pl import (
    AccuracyWarning,
    Box,
    Cash,
    DifferentialRates,
    Exercise,
    Fix,
    InputError,
    KnockOut,
    NoFinitePriceError,
    Pay,
    reference,
    solve,
)
from cbsde_pl.grid.limits import Limits
from cbsde_pl.problem.description import describe
from cbsde_pl.problem.events.base import before_events, through_events
from cbsde_pl.problem.spec import build_problem

DATED = ("problem.valuation_date=2026-12-18", "problem.day_count=act/365", "problem.maturity=2027-08-31")


def times(at, *overrides):
    return shipped("digital", *overrides, f"problem.events=[{{type: pay, amount: 1, at: {at}}}]")._model.event_times


@pytest.mark.parametrize(
    ("name", "overrides", "price"),
    [
        ("capped_put", (), 2.55945),
        ("up_and_out", (), 3.13160),
        ("up_and_out", ("problem.constraint=none",), 2.56046),
        ("phoenix_1d", (), 96.448),
        pytest.param("reverse_convertible", (), 90.979, marks=pytest.mark.slow),
    ],
)
def test_finite_differences_follow_the_events(name, overrides, price):
    assert reference(shipped(name, *overrides)).price == pytest.approx(price, rel=3e-4)


def _down_and_out_call():
    return call(1, 1) - 0.9 ** (2 * 0.05 / 0.3**2 - 1) * call(0.81, 1)


def _touch_under_cash():
    """At T it is worth (1 + 3·log(x/1.25))⁺, and after that it all but obeys the limit. The density is by images."""
    nu, level = 0.05 - 0.3**2 / 2, math.log(1.25)
    mirrored = math.exp(2 * nu * level / 0.3**2)
    alive = quad(
        lambda w: (1 + 3 * (w - level)) * (norm.pdf(w, nu, 0.3) - mirrored * norm.pdf(w - 2 * level, nu, 0.3)),
        level - 1 / 3,
        level,
    )
    hit = quad(lambda t: math.exp(-0.05 * t) * level / t * norm.pdf(level, nu * t, 0.3 * t**0.5), 0, 1)
    return math.exp(-0.05) * alive[0] + hit[0]


WATCHED = {
    "reflected": (lambda: CASES["up_and_out_always"].problem(), lambda: 2.53647),
    "no short sales": (
        lambda: claim("pos(x - 1)", Box(0, math.inf), events=[KnockOut("x < 0.9", "always")]),
        _down_and_out_call,
    ),
    "a high rebate": (
        lambda: claim("0", Cash(Box(-3, 3)), events=[KnockOut("x > 1.25", "always", 1)]),
        _touch_under_cash,
    ),
}


@pytest.mark.parametrize("name", WATCHED)
def test_a_barrier_watched_always_is_a_boundary_of_the_grid(name):
    problem, right = WATCHED[name]
    inner = name != "a high rebate"  # whose closed form leaves out a slight lift beside the barrier
    assert reference(problem(), settings={"facelift.inner": inner}).price == pytest.approx(right(), rel=5e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", WATCHED)
def test_what_stands_in_for_such_a_barrier_on_dates_converges_at_first_order(name):
    problem, right = WATCHED[name]
    fine, coarse = (_on_dates(problem()._model, count) for count in (48, 24))
    assert 2 * fine - coarse == pytest.approx(right(), rel=5e-4)


def _on_dates(model, count):
    """By exact transitions on a fine grid in log x, for one lognormal asset."""
    dates, x0 = [model.maturity * k / count for k in range(count + 1)], float(model.x0)
    model, limits, h = model.watched(dates), Limits.of(model), model.maturity / count
    sigma, rate = float(model.dynamics.sigma), model.driver.lend
    w = np.arange(-30000, 30001) * sigma / 6000
    x, kernel = x0 * np.exp(w), norm.pdf(w[24000:-24000], -(rate - sigma**2 / 2) * h, sigma * h**0.5)
    value = model.bare_payoff(torch.from_numpy(x[:, None])).numpy()
    for t in reversed(dates):
        later = lambda u, value=value: torch.from_numpy(np.interp(u[:, 0].numpy(), x, value))  # noqa: E731
        value = before_events(model.events_at(t), t, later)(torch.from_numpy(x[:, None])).numpy()
        limits.lift(value, 0, 0, x)
        if t:
            value = fftconvolve(np.pad(value, 6000, "edge"), kernel / kernel.sum(), "valid") * math.exp(-rate * h)
    return value[30000]


def test_events_at_one_time_happen_in_their_order():
    events = [
        Pay("1 + count", [0.5]),
        Fix("count", 0, lambda x, count: count + 1, [0.5]),
        KnockOut("x > 2", [0.5], "10 * count"),
        Exercise("3 - x", [0.5]),
        Pay(0.25, [0.5]),
    ]
    model, x = claim(events=events)._model, torch.tensor([[0.5, 1], [1.9, 1], [3, 1]], dtype=torch.float64)
    later = lambda u: u[:, 1] / 2  # noqa: E731
    assert before_events(model.events, 0.5, later)(x).tolist() == [4.5, 3.25, 22]
    cash, ended, after = through_events(model.events, 0.5, x, later)
    assert (cash.tolist(), ended.tolist(), after[:, 1].tolist()) == ([4.5, 2.25, 22], [True, False, True], [2, 2, 2])


def test_counts_frequencies_and_dates():
    assert times(2) == [0.25, 0.5]
    assert times("quarterly", "problem.maturity=0.6") == pytest.approx([0.1, 0.35, 0.6])
    assert [round(365 * t) for t in times("Quarterly", *DATED)] == [
        72,
        164,
        256,
    ]  # the ends of February, May and August
    assert len(times("daily", *DATED)) == 182
    assert times("[2026-06-01, 2026-12-18, 18 Jan 2027]", *DATED) == [31 / 365]
    assert times("2027-02-18", *DATED, "problem.day_count=30/360") == pytest.approx([1 / 6])


def test_a_description_rebuilds_the_term_sheet():
    for problem in (
        shipped("reverse_convertible"),
        shipped("phoenix_2d", *DATED),
        claim(events=[Pay(1, torch.tensor([0.5]))]),
    ):
        again = build_problem(describe(problem))
        assert describe(again) == describe(problem)
        assert again._model.event_times == problem._model.event_times


@pytest.mark.parametrize("limit", [None, Box(-0.1, 0.1)])
def test_a_claim_that_is_already_knocked_out_says_so(limit):
    problem = claim("1", limit, events=[KnockOut("x > 0.9", [0, 0.5], pays=0.07)])
    with pytest.warns(AccuracyWarning, match="already knocked out"):
        solution, grid = solve(problem, 1, 1), reference(problem, 1)
    assert (solution.price, grid.price, solution.result["delta"]) == (pytest.approx(0.07), pytest.approx(0.07), [0])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: claim(events=[Pay(1, [0.5, 1.5])]), r"events\[0\].at has the time 1.5"),
        (lambda: claim(events=[Pay(1, 0.5)]), r"write \[0.5\]"),
        (lambda: claim(events=[Pay(1, "always")]), "cannot happen always"),
        (lambda: claim(events=[Pay(1, "quaterly")]), "Did you mean quarterly"),
        (lambda: claim(events=[Pay(1, 20_000)]), "limit of 10,000"),
        (lambda: claim("hitt", events=[Fix("hit", 0, 1, 2)]), "Did you mean hit"),
        (lambda: claim(events=[Fix("max", 0, 1, 2)]), "clashes"),
        (lambda: claim(events=[Fix("a", 0, 1, 2)] * 2), "clashes"),
        (lambda: claim(events=[Fix(f"m{i}", 0, 1, 2) for i in range(9)]), "limit is 8"),
        (lambda: claim(events=[Pay(1, 2)] * 65), "limit is 64"),
        (lambda: claim(events=Pay(1, 2)), "must be a list"),
        (lambda: claim("x[0]", x0=[1, 1], events=[KnockOut("x > 1", 2)]), "one value per asset"),
        (lambda: times("[01/02/2027]", *DATED), "ambiguous.*YYYY-MM-DD"),
        (lambda: times("[2027-02-30]", *DATED), "not a day"),
        (lambda: times("[2027-02-03]"), "needs problem.valuation_date"),
        (lambda: times(2, DATED[0]), "day_count must be one of"),
    ],
)
def test_bad_term_sheets_are_named(make, message):
    with pytest.raises(InputError, match=message):
        make()


@pytest.mark.parametrize("event", [Pay("pos(x - 1)", [0.5]), Exercise("x", 4), KnockOut("x > 2", [0.5], "x")], ids=repr)
def test_an_amount_that_no_capital_covers_is_refused(event):
    with pytest.raises(NoFinitePriceError):
        solve(claim(constraint=Box(-0.5, 0.5), events=[event]))


def test_a_running_payoff_need_not_be_finite_at_the_start_or_at_maturity():
    model = claim(0, driver=DifferentialRates(0.05, running="x / sqrt(t * (1 - t))"))._model
    assert model.payments(model.x0[None]).isfinite().all()
