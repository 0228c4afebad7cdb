"""A solve of claims with events that happen always, against closed forms and the grid."""

import pytest
from cases import CASES
from grid_cases import haug, window
from support import TINY, claim

from cbsde_pl import (
    AccuracyWarning,
    BlackScholes,
    Box,
    DifferentialRates,
    Exercise,
    ExtrapolationWarning,
    KnockIn,
    KnockOut,
    load,
    price,
    solve,
)
from cbsde_pl.api.refinement import switching_times

pytestmark = pytest.mark.filterwarnings("error::cbsde_pl.AccuracyWarning")


@pytest.mark.slow
def test_a_spot_beside_the_barrier_has_its_price_and_greeks():
    solution = solve(haug(95.1, 0))
    greeks = solution.greeks()
    assert solution.result["solves"] == 1
    assert solution.price == pytest.approx(0.092593, rel=1e-3)
    assert greeks["delta"] == pytest.approx([0.9253], rel=3e-3)
    assert [*greeks["vega"], greeks["rho"]] == pytest.approx([0.0339, 0.4022], abs=0.008)


@pytest.mark.benchmark
def test_the_vega_of_a_barrier_with_a_rebate(tmp_path):
    solve(haug(100, 3), out=tmp_path)
    solution = load(tmp_path)
    assert solution.price == pytest.approx(6.7924, rel=2e-4)
    assert solution.greeks()["vega"] == pytest.approx([5.7424], rel=0.02)


@pytest.mark.slow
def test_paths_are_pushed_back_from_a_barrier_under_a_limit():
    solution = solve(CASES["up_and_out_always"].problem())
    assert solution.price == pytest.approx(2.53647, rel=1e-3)


@pytest.mark.benchmark
@pytest.mark.parametrize("limit", [None, Box(-3, 3)])
def test_a_barrier_on_the_worst_of_two_has_the_price_and_the_delta_of_the_grid(limit):
    market, events = BlackScholes(0.07, [0.25, 0.3], 0.6, 0.02), [KnockIn("hit", "min(x) < 70", "always")]
    terms = {"dynamics": market, "driver": DifferentialRates(0.03), "x0": [100, 100], "events": events}
    problem = claim("where(hit, min(100, min(x)), 100)", limit, **terms)
    solution = solve(problem, 8 if limit else 4, 1, settings={"sampling.points": 2048, "optim.budget": 0.3})
    right = price(problem, method="grid", progress=False)
    assert abs(solution.price - right.price) < 2 * solution.error < 0.05
    assert solution.result["delta"] == pytest.approx(right.delta, rel=0.02)


@pytest.mark.slow
def test_a_time_inside_a_barriers_formula_is_a_date():
    solution = solve(window(), 4, settings={"check.paths": 2048})
    assert solution.dates[1] == pytest.approx(30 / 365, abs=1e-8)
    assert solution.price == pytest.approx(5.36336, rel=5e-4)


@pytest.mark.parametrize(("sign", "side"), [("<=", -1), (">=", 1)])
def test_the_date_of_a_switch_lies_where_the_exercise_pays_more(sign, side):
    (t,) = switching_times(claim(events=[Exercise(f"pos(x + 0.1 * (t {sign} 0.3) - 1)", "always")])._model)
    assert 0 < side * (t - 0.3) < 1e-8


def test_a_claim_that_is_knocked_out_today_trains_nothing(tmp_path):
    with pytest.warns(AccuracyWarning, match="already knocked out"):
        solution = solve(claim(events=[KnockOut("x <= 1.1", "always", "3 - x / 4")]), out=tmp_path)
    assert (solution.price, solution.error, solution.result["delta"]) == (2.75, 0, [-0.25])
    assert not list(tmp_path.glob("checkpoints/*"))
    assert load(tmp_path).value(0, [1.0]).item() == 2.75
    assert load(tmp_path).greeks(64)["vega"] == [0]
    with pytest.warns(ExtrapolationWarning):
        solution.value(0.5, [2.0])


@pytest.mark.slow
def test_vega_warns_where_the_barrier_is_still_moved():
    """A function does not show its level, so there is no bridge."""
    problem = claim(constraint=None, events=[KnockOut(lambda x: x[:, 0] < 0.8, "always")])
    solution = solve(problem, 4, settings=TINY | {"network.ramps": 16, "sampling.points": 64, "time.substeps": 1})
    with pytest.warns(AccuracyWarning, match="Vega and correlation may be far off"):
        solution.greeks(64)
