"""Dates and tenors in term sheets, and the lines that show how they were read."""

import dataclasses
import datetime
import pickle

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import TINY, cbsde, claim, shipped, words

from cbsde_pl import AccuracyWarning, Fix, InputError, KnockOut, Pay, Problem, Schedule, load
from cbsde_pl.config.loading import Config
from cbsde_pl.config.schema import merged_settings
from cbsde_pl.problem.description import describe
from cbsde_pl.problem.events.base import through_events
from cbsde_pl.problem.spec import build_problem
from cbsde_pl.report.understood import understood_lines

DATED = ("problem.valuation_date=2026-12-18", "problem.day_count=act/365", "problem.maturity=2027-08-31")


def sheet(events, start="2027-03-24", end="2027-06-30", day_count="30/360", **more):
    return claim("0", None, events=events, valuation_date=start, maturity=end, day_count=day_count, **more)


def paid(problem):
    """All that it pays if the market stands still. Its stored form must pay the same."""
    totals = []
    for model in (problem._model, build_problem(describe(problem))._model):
        x, total = model.x0[None], 0.0
        for t in model.event_times:
            cash, ends, x = through_events(model.events_at(t), t, x, model.bare_payoff)
            total += cash.item()
            if ends:
                break
        totals.append(total)
    assert totals[0] == totals[1]
    return totals[0]


def taken(at, **more):
    return dict(understood_lines(sheet([Pay(1, at)], **more)))["events[0]"].removeprefix("Pay on ")


def test_a_date_after_the_valuation_date_is_not_past_though_its_time_is_0():
    assert paid(sheet([Pay(1, ["2027-03-30", "2027-03-31", "2027-06-30"])], "2027-03-30")) == 2
    assert paid(sheet([Pay(1, ["2027-03-29"])], "2027-03-27", day_count="bus/252")) == 1


@given(st.dates(datetime.date(2026, 1, 1), datetime.date(2029, 1, 1)), st.sampled_from(["30/360", "bus/252"]))
@settings(max_examples=12)
def test_every_date_happens_once_whatever_the_day_count(start, day_count):
    days = [start + datetime.timedelta(k) for k in range(1, 36)]
    events = [Pay(1, days), Pay(100, "daily")]
    assert paid(sheet(events, start, days[-1], day_count)) == 35 + 100 * 25


def test_events_whose_dates_share_a_time_happen_in_the_order_of_their_dates():
    both = ["2027-03-31", "2027-04-01"]
    assert paid(sheet([Pay(1, "daily")], end="2027-04-02")) == 7
    assert paid(sheet([Pay("n", both), Fix("n", 1, "10 * n", both)])) == 11
    assert paid(sheet([KnockOut("1", both[1:], pays=5), Pay(1, both)])) == 6
    assert paid(sheet([Pay("1 * (t < 2027-04-01) + 10 * (t > 2027-03-31) + 100 * (t == 2027-04-01)", both)])) == 111


@pytest.mark.parametrize(
    "day", ["2027-05-31", "'2027-05-31'", "31-May-27", "31 May 2027", "5/31/2027", "31.05.2027", "first"]
)
def test_a_date_in_a_formula_is_that_date(day):
    events = [Pay(f"t >= {day}", ["2027-04-30", "2027-05-31", "2027-06-30"])]
    problem = sheet(events, day_count="act/360", parameters={"first": datetime.date(2027, 5, 31)})
    assert paid(problem) == paid(pickle.loads(pickle.dumps(problem))) == 2
    assert dict(understood_lines(problem))["events[0].amount"] == f"2027-05-31 is t = {68 / 360:.6g}"


def test_arithmetic_that_is_no_date_stays_arithmetic():
    assert paid(claim(events=[Pay("2027 - 5 - 31 + 1/2/10 + 100-10-5", 1)])) == 2076.05
    assert [shipped("digital", f"problem.maturity={text}").maturity for text in ("1/12", "1/26", "27/12")] == [
        1 / 12,
        1 / 26,
        2.25,
    ]
    with pytest.warns(AccuracyWarning, match="read as a fraction"):
        assert shipped("digital", "problem.maturity=12/30").maturity == 0.4


def test_schedules():
    april = {"start": "2027-03-30", "end": "2027-04-30", "day_count": "act/365"}
    assert taken("monthly", **april) == "2027-04-30 (1 in all)"
    assert taken(Schedule("monthly", roll="end_of_month"), **april) == "2027-03-31, 2027-04-30 (2 in all)"
    forward = Schedule("2M", start="2026-12-31")
    assert taken(forward) == "2027-04-30, 2027-06-30 (2 in all, and 2 dropped as past)"
    assert taken(Schedule("weekly", "2027-04-02", "3W")) == "2027-04-02, 2027-04-09, 2027-04-14 (3 in all)"
    assert taken(Schedule("monthly", end="2027-05-07")) == "2027-04-07, 2027-05-07 (2 in all)"
    assert claim(events=[Pay(1, Schedule("quarterly", start="6M"))])._model.event_times == [0.5, 0.75, 1]


def test_python_and_yaml_state_the_same_term_sheet():
    events = "[{type: pay, amount: 1, at: {every: quarterly, roll: eom}}, {type: pay, amount: 2, at: [6M, 18.01.2027]}]"
    read = shipped("digital", *DATED[:2], "problem.maturity=30-Sep-27", f"problem.events={events}")
    stated = [Pay("1", Schedule("3M", roll="end_of_month")), Pay("2", [datetime.datetime(2027, 1, 18), "6m"])]
    parts = (read.dynamics, read.driver, read.payoff, read.constraint, 100, datetime.date(2027, 9, 30), read.parameters)
    assert describe(Problem(*parts, stated, "2026-12-18", "Actual/365 (Fixed)")) == describe(read)
    assert [round(365 * t) for t in read._model.event_times] == [13, 31, 103, 182, 194, 286]
    assert "valuation_date" not in describe(read)  # as in the runs of earlier releases


def test_a_copy_of_a_problem_keeps_its_dates():
    problem = sheet([Pay(1, "monthly")], day_count="act/365")
    assert describe(dataclasses.replace(problem, x0=[1.0])) == describe(problem)
    later = dataclasses.replace(problem, valuation_date="2027-05-30")
    assert (later.maturity, later._model.event_times) == (31 / 365, [31 / 365])
    assert describe(claim("0", None, events=problem.events, maturity=problem.maturity)) == describe(problem)


def test_constraint_dates_and_parameters_may_be_dates():
    config = Config.read("digital").overridden([*DATED, "time.dates=[2026-12-01, 1M, 2027-03-01]"])
    assert config.settings().time.dates == [31 / 365, 0.2]
    problem = shipped("digital", *DATED)
    assert merged_settings(problem.settings, named={"time.dates": [datetime.date(2027, 3, 1)]}).time.dates == [0.2]
    events = "problem.events=[{type: pay, amount: 1, at: strike}]"
    changes = ("problem.parameters.strike=[2026-12-01, 2027-03-01]", "problem.payoff=1", events)
    assert shipped("digital", *DATED, *changes)._model.event_times == [0.2]


def _at(text):
    return f"problem.events=[{{type: pay, amount: 1, at: {text}}}]"


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["problem.events=[{type: pay, amount: t > 2023-12-01, at: 2}]"], "is a date.*valuation_date"),
        ([*DATED, "problem.events=[{type: pay, amount: t > 01/02/2027, at: 2}]"], "ambiguous"),
        ([*DATED, "problem.x0=2027-03-17"], "is a date"),
        (["problem.parameters.strike=2027-03-17"], "needs problem.valuation_date"),
        (["problem.maturity=12/27"], "a month and a year"),
        ([*DATED, "problem.maturity=6/30"], "a month and a year"),
        (["problem.maturity=03/2028"], "a month and a year"),
        (["problem.maturity=Dec-27"], "a month and a year"),
        (["problem.events=[{type: pay, amount: t > 12/27, at: 2}]"], "a month and a year"),
        ([_at("2027-03")], "a month and a year"),
        (["time.dates=[2027-03-17]"], "needs problem.valuation_date"),
        ([*DATED, "problem.maturity=46630"], "spreadsheet"),
        ([*DATED, _at("[30, 60]")], "for days write 30D"),
        ([_at("3M")], r"\[3M\].*every: 3M"),
        ([*DATED, _at("[2027-03-17, 17 Mar 2027]")], "twice"),
        ([*DATED, _at("[2027-09-01]")], "outside the claim's life up to 2027-08-31"),
        ([*DATED, _at("{every: monthly, start: 2027-01-15, roll: end_of_month}")], "not the last day of a month"),
        ([*DATED, _at("{every: monthly, start: 2028-01-15}")], "after its end"),
        ([*DATED, _at("{every: monthly, roll: nearest}")], "Give following, modified_following"),
        ([*DATED, _at("{every: daily, start: 1900-01-01}")], "limit of 10,000"),
    ],
)
def test_what_would_be_misread_as_a_time_is_refused(overrides, message):
    with pytest.raises(InputError, match=message):
        shipped("digital", *overrides)


def test_too_many_events_are_refused_before_any_is_made():
    spec = describe(claim()) | {"events": [{"type": "no such type"}] * 20_000}
    with pytest.raises(InputError, match="20000 events, and the limit is 64"):
        build_problem(spec)


def test_a_run_shows_what_it_understood_also_when_it_is_resumed_or_loaded(tmp_path):
    changes = (*DATED, _at("[2027-03-01]"), "problem.driver.lend={type: zero_rates, times: [1Y], rates: [3%]}")
    expected = {
        "valuation date": "2026-12-18, with years by act/365",
        "maturity": "2027-08-31, which is T = 0.70137",
        "events[0]": "Pay on 2027-03-01 (1 in all)",
        "driver.lend": "zero rates, continuously compounded: one time, 1Y",
    }
    quick = ("problem.driver.borrow=null", "problem.constraint=none", "time.dates=1", *words(TINY))
    text = cbsde("train", "digital", *changes, *quick, "--out", tmp_path).out
    (tmp_path / "result.json").unlink()
    assert cbsde("train", "--resume", tmp_path, "--json").json["understood"] == expected
    solution = load(tmp_path)
    assert all(line in text and line in str(solution) for line in expected.values())
    assert solution.value(0, torch.tensor([100.0])).item() == pytest.approx(solution.price)
