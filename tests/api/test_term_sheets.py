"""Claims with events, from the solve to the hedge, the Greeks and the reserve."""

import warnings

import pytest
import torch
from cases import CASES
from support import TINY, cbsde, claim, rows, shipped

from cbsde_pl import AccuracyWarning, Box, Fix, InputError, KnockOut, load, reference, solve
from cbsde_pl.report.summary import reserve_lines

pytestmark = pytest.mark.filterwarnings("error::cbsde_pl.AccuracyWarning", "ignore::cbsde_pl.ExtrapolationWarning")


@pytest.fixture(scope="module")
def knock_in(tmp_path_factory):
    problem = shipped("reverse_convertible", "problem.parameters.dates=2", "problem.parameters.limit=1.5")
    return solve(problem, out=tmp_path_factory.mktemp("knock_in") / "run", substeps=2)


def test_the_small_scale_of_a_flag_does_not_make_a_delta_count_as_0(knock_in):
    assert not any("shares" in entry for entry in knock_in.result["delta_errors"])


def test_memory_reaches_the_value_the_stored_run_and_eval(knock_in, tmp_path):
    assert knock_in.price == pytest.approx(reference(knock_in.problem).price, rel=5e-4)
    again = load(knock_in.directory)
    values = again.value(0.5, [[90.0], [90.0]], hit=[False, True]).tolist()
    hit = reference(
        claim(
            "min(x, 100)",
            None,
            dynamics=knock_in.problem.dynamics,
            driver=knock_in.problem.driver,
            x0=[90],
            maturity=0.5,
        )
    )
    assert values[1] == pytest.approx(hit.price, abs=0.05)
    assert values[0] > values[1] + 5
    assert again.delta(0.5, [[90.0]], hit=1).tolist() == [[pytest.approx(hit.delta[0], abs=0.01)]]
    (tmp_path / "points.csv").write_text("t,Hit,x1\n0.5,0,90\n0.5,1,90\n")
    table = rows(cbsde("eval", knock_in.directory, tmp_path / "points.csv").out)
    assert [float(row["value"]) for row in table] == pytest.approx(values)
    (tmp_path / "points.csv").write_text("t,x1\n0.5,90\n")
    assert "no column hit" in cbsde("eval", knock_in.directory, tmp_path / "points.csv").err
    with pytest.raises(InputError, match="Did you mean hit"):
        again.value(0.5, [[90.0]], hid=1)


@pytest.mark.slow
def test_the_backtest_compare_and_report_follow_the_memory(knock_in, tmp_path):
    summary = knock_in.backtest(500, 50, out=tmp_path / "trades.csv")
    assert summary["learned"]["shortfall_mean"] < summary["clipped"]["shortfall_mean"] / 2
    assert {row["hit"] for row in rows((tmp_path / "trades.csv").read_text())} == {"0", "1"}
    found = cbsde("compare", knock_in.directory, "--json").json
    free = shipped("reverse_convertible", "problem.parameters.dates=2", "problem.constraint=none")
    assert found["unconstrained"] == pytest.approx(reference(free).price, rel=2e-4)
    assert sum(entry["reserve"] for entry in found["by_date"]) == pytest.approx(found["reserve"])
    (shift,) = found["shifts"]
    moved = shipped(
        "reverse_convertible",
        "problem.parameters.dates=2",
        "problem.constraint=none",
        f"problem.parameters.barrier={shift['shifted']}",
    )
    assert reference(moved).price == pytest.approx(knock_in.price, abs=0.02 * found["reserve"])
    assert "<tr><th>barrier</th><td>70</td>" in knock_in.report().read_text()


def test_a_level_in_percent_is_shifted_and_large_amounts_are_written_out():
    solution = solve(claim("2e6 * (x > 90%)", Box(-1e7, 1e7)), 1, settings=TINY)
    (shift,) = solution.compare()["shifts"]
    assert shift["value"] == 0.9
    assert shift["shifted"] == pytest.approx(0.8, abs=0.01)
    assert "e+06" not in str(solution)
    large = solution.compare() | {"shifts": [{"level": "strike", "value": 9e4, "shift": 1e4, "shifted": 1e5}]}
    assert ("shift of strike", "+10000, from 90000 to 100000") in reserve_lines(large)


@pytest.mark.slow
def test_beyond_a_barrier_watched_always_the_claim_is_worth_its_rebate(tmp_path):
    problem = claim("1", Box(-3, 3), events=[KnockOut("x < 0.7 or x > 1.4", "always", 0.1)])
    solve(problem, 4, out=tmp_path / "run", settings=TINY)
    solution, dead = load(tmp_path / "run"), [[0.65], [1.45]]
    for t in (0.5, 0.6):
        assert solution.value(t, dead).tolist() == pytest.approx([0.1, 0.1])
        assert not solution.delta(t, dead).any()
        assert solution.value(t, [[1.0]]) > 0.5
    (tmp_path / "points.csv").write_text("t,x1\n0.6,1.45\n")
    assert rows(cbsde("eval", tmp_path / "run", tmp_path / "points.csv").out)[0]["value"] == "0.1"


def test_a_run_with_events_resumes_to_the_last_bit(tmp_path):
    problem, settings = (
        shipped("phoenix_1d", "problem.maturity=0.5"),
        TINY | {"check.enabled": True, "check.paths": 64, "check.tolerance": 1},
    )
    with warnings.catch_warnings(action="ignore"):
        first = solve(problem, out=tmp_path, settings=settings)
        (tmp_path / "result.json").unlink()
        (tmp_path / "checkpoints" / "facelift_00001.ckpt").unlink()
        assert solve(problem, out=tmp_path, settings=settings).price == first.price


def test_events_that_are_python_functions_are_asked_for_where_they_matter(tmp_path):
    events = [
        Fix("high", 0, lambda x, high: torch.maximum(high, 1.0 * (x[:, 0] > 1.2)), [0.5]),
        KnockOut(lambda t, x: x[:, 0] < 0.8, [0.5]),
    ]
    problem = claim(lambda x, high: 1 - high, None, events=events)
    solution = solve(problem, 1, out=tmp_path, settings=TINY)
    assert load(tmp_path).value(0.7, [[1.0]], high=1) == solution.value(0.7, [[1.0]], high=1)
    assert load(tmp_path, problem).value(0.5, [[0.7]]).item() == 0
    with pytest.raises(InputError, match="problem=problem"):
        load(tmp_path).value(0.5, [[0.7]])


@pytest.mark.slow
def test_the_papers_method_takes_events_and_cash():
    paper = {
        "preset": "paper",
        "network.width": 32,
        "optim.budget": 0.003,
        "facelift.rounds": 0,
        "optim.learning_rate": 0.02,
        "optim.batch_size": 256,
        "optim.validation_points": 512,
        "check.paths": 512,
    }
    problem = shipped("cash_digital", "problem.events=[{type: knock_out, when: x > 120, at: [0.25], pays: 20}]")
    with pytest.warns(AccuracyWarning):  # at this budget its own price is far off, and the run must say so
        solution = solve(problem, 1, settings=paper)
    assert abs(solution.price - reference(problem, 1).price) < 2 * solution.error


@pytest.mark.parametrize(
    "name",
    [
        *(pytest.param(name, marks=pytest.mark.slow) for name in ("capped_put", "up_and_out", "phoenix_1d")),
        *(pytest.param(name, marks=pytest.mark.benchmark) for name in ("reverse_convertible", "american_put")),
    ],
)
def test_shipped_term_sheets(name):
    case = CASES[name]
    solution = solve(case.problem())
    assert solution.price == pytest.approx(case.price, rel=case.allowed)
    assert abs(solution.price - case.price) < 2 * solution.error + 1e-5 * case.price


def test_the_greeks_and_the_shift_of_a_digital(digital_run):
    greeks = cbsde("greeks", digital_run, "--json").json
    right = {"delta": 1.9509, "gamma": -0.10860, "theta": 18.127, "vega": -108.60, "rho": 59.900, "limit": -17.964}
    assert {name: torch.tensor(greeks[name]).item() for name in right} == pytest.approx(right, rel=0.01)
    assert greeks["dividend"] == pytest.approx([-0.5 * 100 * 1.9509], rel=0.01)
    assert greeks["left_out"] == {"correlation": "There is one asset."}
    printed = cbsde("greeks", digital_run, "--paths", 64).out
    assert "vega" in printed and "noise alone" in printed


def test_a_run_has_one_delta_whose_noise_holds_its_gap_to_a_second_estimate():
    solution = solve(shipped("digital"), 1, 4, settings=TINY | {"network.ramps": 12})
    greeks = solution.greeks(64)
    assert greeks["delta"] == solution.result["delta"] == pytest.approx(solution.delta(0, [100.0])[0].tolist())
    assert 1e-4 < abs(greeks["delta"][0] - 1.9509) < 2 * greeks["noise"]["delta"][0]


@pytest.mark.slow
def test_the_free_solve_is_as_quiet_as_the_solve_was(capfd):
    for progress in (False, True):
        solution = solve(claim("x > 1", events=[KnockOut("x > 2", [1])]), 1, settings=TINY, progress=progress)
        capfd.readouterr()
        solution.backtest(8, 2)
        assert bool(capfd.readouterr().err) == progress


@pytest.mark.slow
def test_greeks_under_two_rates_a_coupon_and_inner_facelifts():
    def problem(sigma=0.3, rate=0.05, limit=1.0):
        return shipped(
            "coupon_1d",
            f"problem.dynamics.sigma={sigma}",
            f"problem.driver.lend={rate}",
            f"problem.driver.borrow={rate + 0.03}",
            f"problem.parameters.limit={limit}",
            "time.dates=4",
        )

    greeks = solve(problem()).greeks(8192)
    for name, key, middle in (("vega", "sigma", 0.3), ("rho", "rate", 0.05), ("limit", "limit", 1.0)):
        up, down = (reference(problem(**{key: middle + step})).price for step in (0.01, -0.01))
        assert torch.tensor(greeks[name]).item() == pytest.approx((up - down) / 0.02, rel=0.03), name
