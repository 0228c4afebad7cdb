"""Curves and tables as they are quoted: their kinds, their times and their units."""

import dataclasses
import datetime
import itertools
import math

import openpyxl
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import claim, shipped

from cbsde_pl import AccuracyWarning, BlackScholes, Curve, DifferentialRates, Diffusion, Heston, InputError
from cbsde_pl.problem.description import describe
from cbsde_pl.problem.spec import build_problem
from cbsde_pl.report.understood import understood_lines

DATED = {"valuation_date": "2026-12-18", "day_count": "act/365"}


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "c.csv").write_text(text)
        return tmp_path / "c.csv"

    return save


def discount(problem, t):
    return math.exp(-problem._model.driver.rates(0, t)[0] * t)


def variance(problem, t):
    sigma = problem._model.dynamics.schedules[1]
    return float(sigma.shares(0, t) @ sigma.values[:, 0] ** 2) * t


@given(st.lists(st.tuples(st.floats(0.05, 2), st.floats(0.01, 0.4)), min_size=1, max_size=6))
@settings(max_examples=25)
def test_a_quoted_curve_has_the_forward_values_that_its_quotes_came_from(pieces):
    spans, values = torch.tensor(pieces, dtype=torch.float64).T
    times, totals, variances = spans.cumsum(0), (spans * values).cumsum(0), (spans * values**2).cumsum(0)
    for curve in (
        Curve.from_zero_rates(times, totals / times),
        Curve.from_discount_factors(times, (-totals).exp()),
        Curve.from_implied_vols(times, (variances / times).sqrt()),
    ):
        assert curve.values.tolist() == pytest.approx(values.tolist(), rel=1e-8)


@pytest.mark.parametrize(
    ("text", "kind"),
    [
        ("t,discount_factor\n0,1\n0.5,0.9851119396\n1,0.9607894392\n", "discount factors"),
        ("Tenor;DF\n1Y;0,9607894392\n6M;0,9851119396\n", "discount factors"),
        ("EUR curve\n\nMonths,Zero rate (%)\n6,3\n12,4\n", "zero rates"),
        ("Term,EUR ZeroRate [bp]\n6 months,300\n1 year,400\n", "zero rates"),
        ("Date,tenor,Spot rate (%)\n2026-12-18,6M,3%\n2026-12-18,1Y,4%\n", "zero rates"),
        ("t,fwd_rate\n0.5,3%\n1,5%\n", "forward rates"),
    ],
)
def test_a_header_says_what_its_column_holds(text, kind, saved):
    problem = claim(driver=DifferentialRates(saved(text)))
    assert [discount(problem, t) for t in (0.5, 1)] == pytest.approx([math.exp(-0.015), math.exp(-0.04)])
    assert [(label, line.startswith(kind)) for label, line in understood_lines(problem)] == [("driver.lend", True)]
    assert problem._model.cautions() == []


def test_quoted_curves_in_yaml_and_in_a_workbook(tmp_path, saved):
    book = openpyxl.Workbook()
    for row in (["Expiry", "ATM vol"], [datetime.date(2027, 3, 1), 0.3], [datetime.date(2027, 12, 18), 0.25]):
        book.active.append(row)
    book.save(tmp_path / "vols.xlsx")
    dated = [f"problem.{key}={value}" for key, value in DATED.items()]
    for sigma in (
        tmp_path / "vols.xlsx",
        "{type: implied_vols, times: [2027-03-01, 1Y], vols: [30%, 25%]}",
        f"{{type: implied_vols, file: {saved('days,vol' + chr(10) + '73,0.3' + chr(10) + '365,0.25')}}}",
    ):
        problem = shipped("earnings", f"problem.dynamics.sigma={sigma}", *dated)
        assert [variance(problem, t) for t in (0.2, 1)] == pytest.approx([0.018, 0.0625])
        assert describe(build_problem(describe(problem))) == describe(problem)


def test_a_dated_curve_drops_its_past_and_follows_the_valuation_date():
    days = ["2026-06-18", "18-Dec-27", "18.12.2028"]
    problem = claim(driver=DifferentialRates(Curve(days, [0.09, 0.03, 0.05])), **DATED)
    assert (problem.driver.lend.times.tolist(), discount(problem, 1)) == ([1, 731 / 365], math.exp(-0.03))
    later = dataclasses.replace(problem, valuation_date="2027-12-18")
    assert discount(later, 1) == math.exp(-0.05)
    assert discount(claim(driver=problem.driver), 1) == math.exp(-0.03)
    factors = Curve.from_discount_factors(days[:2], [1, math.exp(-0.04 * 548 / 365)])
    assert discount(claim(driver=DifferentialRates(factors), **DATED), 1) == pytest.approx(math.exp(-0.04))
    heston = claim("x[0]", None, dynamics=Heston(0, 1, 0.04, 0.5, 0, Curve(days, [1, 0.02, 0])), x0=[1, 0.04], **DATED)
    assert heston._model.dynamics.yields.mean(0.5).item() == 0.02


def test_local_volatilities_by_tenor_and_by_date(saved):
    x = torch.tensor([[1.0]], dtype=torch.float64)
    for text in (
        "Expiry,spot,Local vol (%)\n1Y,0.5,40\n1Y,2,40\n73D,0.5,20\n73D,2,20\n",
        "Date,0.5,2\n01/03/2027,0.2,0.2\n18/12/2027,0.4,0.4\n",
    ):
        model = claim(dynamics=Diffusion(0, saved(text)), **DATED)._model
        assert model.dynamics.vol_at(0.6, x).item() == pytest.approx(0.3)


def test_years_that_were_said_to_be_years_are_stored_as_such():
    problem = claim(driver=DifferentialRates(Curve(["30Y", "60Y"], [0.03, 0.04])))
    assert discount(build_problem(describe(problem)), 1) == math.exp(-0.03)


@pytest.mark.parametrize(
    ("key", "text", "message"),
    [
        ("sigma", "t,vol\n30,0.15\n182,0.3\n365,0.4\n", "look like days.*30D"),
        ("sigma", "t,vol\n7,0.15\n14,0.3\n30,0.4\n", "look like days"),
        ("sigma", "t,vol\n1,0.15\n7,0.3\n30,0.4\n90,0.4\n", "look like days"),
        ("lend", "t,zero_rate\n46400,0.03\n46800,0.04\n", "spreadsheet's numbers for dates"),
        ("vol", "t,0.5,2\n0,0.2,0.2\n30,0.2,0.2\n365,0.3,0.3\n", "look like days"),
        ("lend", "t,implied_vol\n1,0.2\n", "is a rate, but its curve holds implied volatilities"),
        ("sigma", "t,df\n1,0.97\n", "is a volatility, but its curve holds discount factors"),
        ("vol", "t,x,implied_vol\n1,0.5,0.2\n1,2,0.2\n", "needs local ones"),
        ("vol", "t,,1,2\n1,0.2,0.2,0.2\n", "no spot"),
        ("sigma", "t,iv\n6M,0.4\n1Y,0.2\n", "at 1Y has no more total variance.*6M"),
        ("lend", "t,df\n1,97\n", "price of 1"),
        ("lend", "t,zero rate (annual)\n1,0.03\n", "compounded"),
        ("lend", "date,rate\n2028-01-01,0.03\n", "needs problem.valuation_date"),
        ("lend", "t,rate\n12M,0.03\n1Y,0.04\n", "twice"),
        ("lend", "t,rate\nsoon,0.03\n", "row 2.*no time"),
        ("lend", "when,rate\n1,0.03\n", "no column of times"),
    ],
)
def test_a_table_that_would_be_misread_is_refused(key, text, message, saved):
    parts = {
        "sigma": lambda path: {"dynamics": BlackScholes(0, path)},
        "vol": lambda path: {"dynamics": Diffusion(0, path)},
        "lend": lambda path: {"driver": DifferentialRates(path)},
    }
    with pytest.raises(InputError, match=message):
        claim(**parts[key](saved(text)))


def test_scattered_local_volatilities_are_refused_before_they_fill_the_memory(saved):
    rows = "".join(f"{k / 40_000},{0.5 + k / 40_000},0.2\n" for k in range(40_000))
    with pytest.raises(InputError, match="40,000 times and 40,000 spots"):
        Diffusion(0, saved("t,x,vol\n" + rows))


def test_an_unknown_header_warns_when_it_is_read_and_with_the_result(saved):
    with pytest.warns(AccuracyWarning, match="'Par rate' is not known"):
        problem = claim(driver=DifferentialRates(saved("t,Par rate\n1,0.03\n")))
    assert ["Par rate" in note for note in problem._model.cautions()] == [True]


@pytest.mark.parametrize(
    ("times", "doubted"),
    [
        ([1, 2, 5, 10, 30], False),
        (range(1, 151), False),
        ([1, 2, 999], False),
        ([1, math.inf], False),
        ([1, 3, 6, 12], True),
    ],
)
def test_whole_years_pass_and_what_may_be_months_warns(times, doubted):
    curve = Curve(times, list(itertools.repeat(0.03, len(times))))
    assert ["months" in note for note in claim(driver=DifferentialRates(curve))._model.cautions()] == [True] * doubted
