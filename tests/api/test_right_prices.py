"""Solves of the kinds that take minutes as they are shipped, on fewer dates, against independent prices."""

import math

import numpy as np
import pytest
from scipy.stats import norm
from ssvi import NOTE
from support import TINY, claim, shipped

from cbsde_pl import Box, Fix, LocalVolatility, Pay, load, price, reference, solve

pytestmark = pytest.mark.filterwarnings("ignore::cbsde_pl.ExtrapolationWarning")


def assert_priced(solution, right, allowed):
    assert solution.price == pytest.approx(right, rel=allowed)
    assert abs(solution.price - right) < 2 * solution.error


@pytest.mark.slow
def test_a_coupon_on_ten_assets_costs_what_it_does_on_one():
    assert_priced(solve(shipped("coupon_10d"), 3, 2), reference(shipped("coupon_1d"), 3).price, 1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Delta is about")  # on so few steps
def test_a_limited_digital_under_heston():
    assert_priced(solve(shipped("heston_digital"), 1, 6), 69.244, 2e-3)


@pytest.mark.slow
def test_a_call_on_a_geometric_average():
    times, fixing = np.array([1, 2, 3]) / 3, Fix("growth", 0, "growth + log(x) / 3", 3)
    mean, deviation = (0.05 - 0.045) * times.mean(), 0.3 * np.minimum.outer(times, times).mean() ** 0.5
    forward, score = math.exp(mean + deviation**2 / 2), mean / deviation
    right = math.exp(-0.05) * (forward * norm.cdf(score + deviation) - norm.cdf(score))
    assert_priced(solve(claim("pos(exp(growth) - 1)", None, events=[fixing]), 1, 1), right, 2e-3)


@pytest.mark.slow
def test_a_smile_has_the_grids_vega_by_expiry():
    problem = claim("pos(x - 100)", None, dynamics=LocalVolatility(0.07, NOTE[0].surface()), x0=100, maturity=0.5)
    found, right = solve(problem, 1, 4, settings={"check.enabled": False}).greeks(8192), price(problem).greeks()
    assert found["vega_expiries"] == right["vega_expiries"]
    for name in ("vega", "vega_by_expiry"):
        assert np.ravel(found[name]) == pytest.approx(np.ravel(right[name]), abs=0.05 * right["vega"][0])


@pytest.mark.parametrize("assets", [1, 2])
def test_a_coupons_facelift_is_searched_and_is_the_same_once_stored(assets, tmp_path):
    """The claim is all but its coupon of 1, so beside the edge it is a ramp whose slope is the limit."""
    problem = claim("0", Box(-5, 5), x0=[1] * assets, events=[Pay("min(x) > 1", [0.5])])
    solution, x = solve(problem, 1, out=tmp_path, settings=TINY | {"optim.budget": 0.01}), [[0.9, 1.2][:assets]]
    assert "rounds" not in solution.result["stages"]["facelift_00001"]
    for each in (solution, load(tmp_path)):
        assert each.value(0.5, x).item() == pytest.approx(0.5, abs=1e-3)
        assert each.delta(0.5, x)[0].tolist() == pytest.approx([5, 0][:assets], abs=0.01)


def test_an_edge_that_no_formula_shows_gets_a_fitted_facelift():
    problem = claim("0", Box(-5, 5), x0=[1, 1], events=[Pay(lambda x: (x.amin(1) > 1).double(), [0.5])])
    stages = solve(problem, 1, settings=TINY | {"optim.budget": 0.01}).result["stages"]
    assert stages["facelift_00001"]["rounds"] and stages["facelift_00001"]["lift"] > 0.05
