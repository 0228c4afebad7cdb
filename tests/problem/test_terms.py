"""Calendars, payment dates, values by date, dividends and quanto, as a problem reads and stores them."""

import dataclasses
import datetime
import json
import math
import pickle
import runpy

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ROOT, cbsde, claim, shipped

from cbsde_pl import (
    BlackScholes,
    Curve,
    DifferentialRates,
    Dividends,
    Exercise,
    Fix,
    InputError,
    IssuerCall,
    KnockIn,
    KnockOut,
    Pay,
    Quanto,
    Schedule,
)
from cbsde_pl.formulas.business_days import ROLLS, BusinessDays
from cbsde_pl.problem.description import describe
from cbsde_pl.problem.events.base import through_events
from cbsde_pl.problem.levels import levels_in, shifted
from cbsde_pl.problem.problem import model_of
from cbsde_pl.problem.spec import build_problem
from cbsde_pl.report.term_sheet import term_sheet
from cbsde_pl.storage.identity import changed_functions, fingerprint

DATES = {"valuation_date": "2027-01-04", "maturity": "2027-12-31", "day_count": "act/365", "calendar": "XNYS"}


def note(*events, **changes):
    return claim(**{"payoff": 0, "constraint": None, "x0": 100, "events": events} | DATES | changes)


def column(problem, name):
    return [row[name] for row in term_sheet(problem)[:-1]]


def cash(problem, t):
    model = model_of(problem)
    return float(through_events(model.events_at(t), t, model.x0[None], model.payoff).cash)


def test_dates_roll_over_holidays_and_weekends():
    def days(*arguments, **changes):
        return [day[5:] for day in column(note(Pay(1, Schedule(*arguments)), **changes), "date")]

    # 31 May 2027 is Memorial Day, and 26 March is Good Friday.
    assert days("monthly", "2027-03-31", "2027-07-31", "following") == ["03-31", "04-30", "06-01", "06-30", "08-02"]
    assert days("2M", "2027-03-31", "2027-07-31", "Modified Following") == ["03-31", "05-28", "07-30"]
    assert days("monthly", "2027-02-26", "2027-04-30", "preceding", True) == ["02-26", "03-31", "04-30"]
    week = ("daily", "2027-03-24", "2027-03-31")
    assert days(*week) == ["03-24", "03-25", "03-29", "03-30", "03-31"]
    assert days(*week, calendar="nyse + XLON") == ["03-24", "03-25", "03-30", "03-31"]
    assert days(*week, calendar=["XNYS", datetime.date(2027, 3, 25), "30 Mar 2027"]) == ["03-24", "03-29", "03-31"]
    assert note(maturity="2027-04-05", valuation_date="2027-03-22", day_count="bus/252").maturity == 9 / 252


def test_an_end_between_regular_dates_is_kept_and_pointed_out():
    problem = note(Pay(1, Schedule("quarterly", "2027-03-15", "2027-08-02")))
    assert column(problem, "date") == ["2027-03-15", "2027-06-15", "2027-08-02"]
    assert "short last period" in model_of(problem).cautions()[0]


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.dates(datetime.date(2027, 1, 1), datetime.date(2029, 1, 1)), st.sampled_from([*ROLLS]), st.integers(0, 30))
def test_rolls_and_lags_agree_with_the_count_of_business_days(day, roll, lag):
    business = BusinessDays.of(["XNYS", "XJPX"])
    moved = business.rolled(day, roll)
    assert business.is_open(moved)
    assert business.between(min(day, moved) + datetime.timedelta(1), max(day, moved)) <= 0
    assert moved.month == day.month or "modified" not in roll
    assert business.between(moved, business.after(moved, lag)) == lag


def test_schedules_are_those_of_quantlib():
    pytest.importorskip("QuantLib")
    assert runpy.run_path(str(ROOT / "scripts" / "studies" / "calendars.py"))["disagreements"](1000) == []


def test_a_later_payment_is_discounted_at_the_lending_rate_and_the_spread():
    driver = DifferentialRates(Curve(["2027-07-02", "2Y"], [0.03, 0.05]), spread=0.01)
    problem = note(Pay(10, ["2027-07-01"], lag=2), driver=driver, payoff=100, paid="2028-01-31")
    assert column(problem, "paid_date") == ["2027-07-06"]
    assert cash(problem, 178 / 365) == pytest.approx(10 * math.exp(-(0.04 + 4 * 0.06) / 365), rel=1e-12)
    model = model_of(problem)
    assert float(model.payoff(model.x0[None])) == pytest.approx(100 * math.exp(-0.06 * 31 / 365), rel=1e-12)
    moved = model.with_rate_shift(0.02)
    assert float(moved.payoff(model.x0[None])) == pytest.approx(100 * math.exp(-0.08 * 31 / 365), rel=1e-12)


def test_values_and_payments_keep_to_their_dates_as_the_trade_ages():
    dates = ["2027-09-01", "2027-03-01", "2027-06-01"]
    paid = ["2027-09-03", "2027-03-03", "2027-06-03"]
    for amount in ("c", lambda x, c: c + 0 * x[:, 0]):
        problem = note(Pay(amount, dates, paid, values={"c": [3, 1, "200%"]}), driver=None)
        assert [cash(problem, t) for t in model_of(problem).event_times] == [1, 2, 3]
        later = dataclasses.replace(problem, valuation_date="2027-03-03")
        assert [cash(later, t) for t in model_of(later).event_times] == [2, 3]
        assert column(later, "paid_date") == ["2027-06-03", "2027-09-03"]
    assert cash(claim(events=[Pay("c", [0.75, 0.25], values={"c": [2, 1]})]), 0.25) == 1


def test_a_live_trade_owes_what_is_fixed_and_not_yet_paid():
    def owed(amount, today, **terms):
        coupons = Pay(amount, Schedule("quarterly", "2027-03-01"), lag=3, **terms)
        return cash(note(KnockOut("x > 0", [0]), coupons, valuation_date=today), 0.0)

    assert owed(2, "2027-06-02") == pytest.approx(2 * math.exp(-0.05 * 2 / 365))
    assert owed(2, "2027-06-04") == 0
    assert owed("x / 50", "2027-06-01") == pytest.approx(2 * math.exp(-0.05 * 3 / 365))
    assert owed("x / 50", "2027-06-03", owed=1.5) == pytest.approx(1.5 * math.exp(-0.05 / 365))
    with pytest.raises(InputError, match="fixed on 2027-06-01.*2027-06-04.*owed"):
        owed("x / 50", "2027-06-02")
    counted_back = note(Pay(2, "quarterly", lag=3), valuation_date="2027-07-01")
    assert "nothing is taken to be owed from 2027-06-30" in model_of(counted_back).cautions()[0]


def test_a_barrier_shift_moves_a_whole_step_down():
    problem = note(KnockOut("x > level", ["6M", "9M"], 100, values={"level": [110, 105]}))
    assert levels_in(problem) == ["level"]
    assert column(shifted(problem, "level", 2), "values") == [{"level": 220}, {"level": 210}]


def test_dividends_from_a_file_lower_the_forwards(tmp_path):
    file = tmp_path / "dividends.csv"
    file.write_text(
        "Pay Date,Ex-Date,Amount\n2026-12-20,2026-12-01,9\n2027-04-20,2027-04-01,2\n2028-04-20,2028-04-01,9\n"
    )
    rows = term_sheet(note(dynamics=BlackScholes(0.07, 0.2, cash_dividends=[None, file]), x0=[100, 100]))
    assert [(row["date"], row["terms"]) for row in rows[:-1]] == [("2027-04-01", "[0, 2]")]
    grown = 100 * math.exp(0.05 * 361 / 365)
    assert rows[-1]["forwards"] == pytest.approx([grown, grown - 2 * math.exp(0.05 * 274 / 365)])
    for text, message in (("t,yield\n0.5,2", "percentages"), ("ticker,t,amount\nA,0.5,2\nB,0.6,1", "several assets")):
        file.write_text(text)
        with pytest.raises(InputError, match=message):
            Dividends.from_csv(file)


@pytest.mark.parametrize("changes", [{}, {"valuation_date": "2027-06-02"}, {"day_count": "bus/252"}])
def test_a_description_gives_the_same_problem_again(changes):
    quarters = Schedule("quarterly", "2027-03-01", roll="following")
    problem = note(
        KnockIn("hit", "min(x) < 70", Schedule("always", "2027-02-01", "2027-10-01")),
        Pay("c * (min(x) > 80)", quarters, lag=3, values={"c": [1, 2, 3, 4]}, owed=2),
        Fix("n", 0, "n + k", 2, values={"k": [1, 5]}),
        KnockOut("max(x) > 150", "always", 5, paid="2028-01-05"),
        IssuerCall("p", quarters, paid="2027-12-31", values={"p": [100, 101, 102, 103]}),
        Exercise(60, Schedule("always", end="2027-03-01"), lag=2),
        dynamics=BlackScholes(0.07, 0.2, 0.5, 0, [Dividends(["2027-05-03"], 1), None], [None, Quanto(0.01, 0.1, 0.3)]),
        driver=DifferentialRates(0.03, spread=0.01),
        payoff="where(hit, min(x), 100) + n",
        x0=[100, 100],
        lag=3,
        **changes,
    )
    stored = json.loads(json.dumps(describe(problem)))
    for again in (build_problem(stored), pickle.loads(pickle.dumps(problem))):
        assert describe(again) == stored
        assert changed_functions(fingerprint(problem), fingerprint(again)) == []


def test_the_fingerprint_sees_a_dividend():
    first, second = (note(dynamics=BlackScholes(0.07, 0.2, cash_dividends=Dividends([0.5], d))) for d in (1, 2))
    assert changed_functions(fingerprint(first), fingerprint(second))


def test_a_choice_outside_its_window_is_not_open():
    model = model_of(claim(events=[IssuerCall(1, Schedule("always", 0.25, 0.5))]))
    taken = [
        bool(model.events[0].happen(t, model.x0[None], lambda x: x[:, 0] + torch.inf).ends) for t in (0.2, 0.5, 0.6)
    ]
    assert taken == [False, True, False]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: note(Pay("c", "quarterly", values={"c": [1, 2, 3]})), "3 entries for 4 dates"),
        (lambda: note(Pay(1, "quarterly", values={"c": [1, 2, 3, 4]})), "does not use"),
        (lambda: note(Pay("c", 1, values={"c": [1]}), parameters={"c": 2}), "of its own"),
        (lambda: note(KnockOut("x > c", "always", values={"c": [1]})), "no dates for values"),
        (lambda: note(Pay(1, ["3M", "6M"], paid=["7M"])), "1 entries for 2 fixings"),
        (lambda: note(Pay(1, ["2027-06-01"], paid=["2027-05-31"])), "before its fixing"),
        (lambda: note(KnockOut("x > 120", "always", paid="6M")), "before its fixing"),
        (lambda: note(paid="2027-12-30"), "before its fixing"),
        (lambda: note(lag=-1), "before its fixing"),
        (lambda: note(lag=3 / 365), "whole business days"),
        (lambda: note(lag="1W"), "number of business days"),
        (lambda: note(lag=1, paid="2Y"), "both paid and lag"),
        (lambda: note(lag=1, driver="-0.05 * y"), "states no rate"),
        (lambda: note(paid="2Y", driver=DifferentialRates(Curve([1], [0.03]))), "is paid at t = 2"),
        (lambda: note(calendar="XNYZ"), "unknown calendar.*XNYS"),
        (lambda: note(Pay(1, "daily"), valuation_date="2101-01-04", maturity="1Y"), "covers the years.*2102"),
        (lambda: claim(calendar="XNYS"), "needs dates"),
        (lambda: note(Pay(1, "daily"), maturity=1), "needs business days"),
        (lambda: note(Pay(1, Schedule("monthly", roll="following")), maturity="2027-12-25"), "Make 2027-12-27"),
        (lambda: note(KnockOut("x > 120", Schedule("always", "6M", "3M"))), "not before its end"),
        (lambda: note(Pay(1, Schedule("always", "6M"))), "cannot happen always"),
        (lambda: KnockIn("hit", "x < 60", 4, start=60), "Give 1 if"),
        (lambda: note(dynamics=BlackScholes(0, 0.2, cash_dividends=Dividends([0.5], 100))), "not less than the spot"),
        (lambda: note(dynamics=BlackScholes(0, 0.2, cash_dividends=[Dividends([0.5], 1)] * 2)), "2 entries for 1"),
        (lambda: note(dynamics=BlackScholes(0, 0.2, cash_dividends=Dividends([46465], 1))), "spreadsheet"),
        (lambda: Dividends([0.25, 0.5], [1, 2, 3]), "2 times and 3 amounts"),
        (lambda: shipped("digital", "problem.dynamics.cash_dividends={times: [3M], amounts: [2%]}"), "For a yield"),
        (lambda: note(dynamics=BlackScholes(0, 0.2, quanto=Quanto(0, 0.1, 0)), driver=None), "Use DifferentialRates"),
        (lambda: Quanto(0.01, 0.1, 30), "between -1 and 1"),
    ],
)
def test_bad_terms_are_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_show_prints_dates_levels_payments_and_forwards():
    shown = cbsde("show", "korean_step_down")
    assert (shown.status, shown.err) == (0, "")
    assert "2028-07-21  knock_out  if min(x / [410, 6200]) >= 0.85 for 100 + 9" in shown.out
    assert len(shown.out.splitlines()) < 50
    last = cbsde("show", "swiss_convertible", "--json").json["rows"][-1]
    growth = (0.005 - 0.03, 0.04 - 0.005 - 0.15 * 0.28 * 0.08)
    assert last["forwards"] == pytest.approx(
        [x * math.exp(g * 367 / 365) for x, g in zip((84, 230), growth, strict=True)]
    )
    assert last["paid_date"] == "2028-01-24"
