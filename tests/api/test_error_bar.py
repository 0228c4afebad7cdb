"""The error bar, the tolerance and the continuous constraint, and the problems that are easy to get wrong."""

import dataclasses
import warnings

import pytest
from audit_problems import generate
from cases import CASES
from support import TINY, cbsde, claim, shipped

from cbsde_pl import AccuracyWarning, Box, Diffusion, InputError, load, reference, solve
from cbsde_pl.search.function_search import FunctionSearch

# The hedge has tests of its own.
pytestmark = pytest.mark.filterwarnings("error::cbsde_pl.AccuracyWarning", "ignore:Delta is about")
#: `scripts/studies/audit.py --cases` runs these and the others of their kinds.
SLOW = (
    "far_call",
    "cash_digital",
    "cir_bond",
    "fast_reversion",
    "earnings_formula",
    "narrow_accrual",
    "leveraged_put",
    "short_fee",
)


@pytest.mark.parametrize(
    "name",
    [
        *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW),
        pytest.param("heston_digital", marks=pytest.mark.benchmark),
    ],
)
def test_a_known_price_lies_within_twice_the_bar(name):
    case = CASES[name]
    solution = solve(case.problem())
    assert solution.price == pytest.approx(case.price, rel=case.allowed)
    assert abs(solution.price - case.price) < 2 * solution.error + 1e-5 * case.price  # which has five digits


@pytest.mark.slow
def test_the_generator_agrees_with_finite_differences():
    drawn = [problem for problem in map(generate, range(4)) if problem.problem.dim == 1]
    assert len(drawn) > 1
    for _, problem, price, _ in drawn:
        assert reference(problem).price == pytest.approx(price, rel=5e-4)


def test_the_bar_is_printed_and_stored_with_its_parts(digital_run):
    solution = load(digital_run)
    assert solution.result["error_parts"].keys() == {"fit", "search", "time_steps"}
    assert solution.error == pytest.approx(sum(solution.result["error_parts"].values()))
    assert abs(solution.price - 75.29198) < solution.error < 0.02
    assert f"{solution.price:.6g} ± 0.00" in cbsde("train", "--resume", digital_run).out


def test_poor_networks_are_corrected_and_the_value_follows():
    starved = {"network.ramps": 4, "network.width": 1, "sampling.points": 64, "optim.budget": 0.01}
    solution = solve(shipped("digital"), 2, 1, settings=starved | {"facelift.inner": False})
    assert abs(solution.price - 75.292) < solution.error < abs(solution.result["backward_price"] - 75.292)
    assert solution.value(0, [[100.0]]).item() == pytest.approx(solution.price)


@pytest.mark.slow
def test_a_search_that_stops_short_shows_in_the_bar(monkeypatch):
    def careless(search, x):
        moves = search.rough(x)
        moves.v[moves.v[:, 0] > 5] = 0
        return moves.under(dataclasses.replace(search.objective))

    monkeypatch.setattr(FunctionSearch, "__call__", careless)
    with pytest.warns(AccuracyWarning) as notes:
        solution = solve(shipped("digital"), 1, 4, settings={"facelift.inner": False})
    assert any("search.effort" in str(note.message) for note in notes)
    assert solution.result["backward_price"] < 70
    assert abs(solution.price - 75.292) < solution.error


def test_only_a_claim_of_both_signs_is_judged_by_its_scale():
    few = {"check.paths": 64, "check.tolerance": 1e-3}
    assert abs(solve(claim("x - exp(0.05)", None), 2, 1, settings=few).price) < 1e-4
    with pytest.warns(AccuracyWarning, match="tolerance of 0.1%"):
        solve(claim("pos(x - 3)", None), 2, 1, settings=few)


@pytest.mark.slow
def test_a_tolerance_is_met_and_the_run_resumes(tmp_path):
    problem = claim("pos(x - 0.3)", None, dynamics=Diffusion("-2 * x", 1), driver=None, x0=[1])
    with warnings.catch_warnings(action="ignore"):
        solution = solve(problem, 1, 1, out=tmp_path, tolerance=1e-3)
        assert abs(solution.price - reference(problem).price) < solution.error < 1e-3 * solution.price
        (tmp_path / "result.json").unlink()
        assert solve(problem, 1, 1, out=tmp_path, tolerance=1e-3).price == solution.price


@pytest.mark.slow
def test_a_tolerance_that_cannot_be_met_says_so():
    with pytest.warns(AccuracyWarning, match="cap of 3 refinements"):
        solution = solve(claim(), 1, 1, tolerance=1e-9, settings={"sampling.points": 256, "check.paths": 64})
    assert solution.result["solves"] == 4
    with pytest.raises(InputError, match="check.enabled"):
        solve(claim(), tolerance=1e-3, settings=TINY)


@pytest.mark.slow
def test_the_continuous_constraint():
    solution = solve(shipped("coupon_1d"), dates="continuous")
    assert abs(solution.price - 1.34315) < solution.error + 2e-5 < 7e-4
    assert solution.value(0, [[1.0]]).item() == pytest.approx(solution.price)
    assert solution.check(1024)["warning"] is None
    assert reference(shipped("coupon_1d"), "continuous").price == pytest.approx(1.34315, abs=1e-4)
    assert solve(claim("x > 1", Box(-2, 2)), dates="continuous").result["solves"] == 1
