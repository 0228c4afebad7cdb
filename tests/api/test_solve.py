"""Prices and hedges with default settings, against independent answers."""

import math
import warnings

import numpy as np
import pytest
import torch
from scipy.stats import norm
from support import TINY, call, claim, shipped

from cbsde_pl import (
    AccuracyWarning,
    Ball,
    BlackScholes,
    Box,
    DifferentialRates,
    Diffusion,
    ExtrapolationWarning,
    InputError,
    L1Ball,
    NoFinitePriceError,
    TrainingError,
    load,
    reference,
    solve,
)
from cbsde_pl.grid.pricing import Grids
from cbsde_pl.grid.values import values_at
from cbsde_pl.settings import Settings

pytestmark = pytest.mark.filterwarnings("error::cbsde_pl.AccuracyWarning")


def assert_bounded(solution, truth, tolerance):
    bound, stderr = solution.result["lower_bound"], solution.result["lower_bound_stderr"]
    assert truth * (1 - tolerance) - 3 * stderr < bound < truth + 3 * stderr


@pytest.mark.parametrize(
    ("name", "price", "tolerance"),
    [("ladder_1d", 0.65717, 5e-4), ("no_short", 0.14482, 1.4e-4), ("bergman", 2.95846, 2.9e-3)],
)
def test_shipped_prices(name, price, tolerance):
    solution = solve(shipped(name))
    assert solution.price == pytest.approx(price, abs=tolerance)
    assert_bounded(solution, price, 2e-3)


def test_digital(digital_run):
    solution = load(digital_run)
    assert solution.price == pytest.approx(75.292, rel=1e-3)
    assert_bounded(solution, 75.292, 2e-3)


@pytest.fixture(scope="module")
def coupon():
    return solve(shipped("coupon_1d"))


def test_the_inner_facelifts_make_the_coupons_price(coupon):
    assert coupon.price == pytest.approx(1.33505, abs=1e-3)
    assert_bounded(coupon, 1.33505, 5e-3)
    assert coupon.result["continuous_gap"] == pytest.approx(1.3431 - 1.33505, rel=0.2)
    assert solve(shipped("coupon_1d"), settings={"facelift.inner": False}).price == pytest.approx(1.226, abs=1e-3)


@pytest.fixture(scope="module")
def grids():
    return Grids(shipped("coupon_1d")._model, Settings())


@pytest.mark.parametrize("t", [0.1, 0.5, 0.75, 0.95])
def test_value_and_delta_over_the_central_states(coupon, grids, t):
    x = np.exp(0.025 * t + 0.3 * math.sqrt(t) * norm.ppf(np.linspace(0.05, 0.95, 200)))
    value, delta = values_at(grids, [t])[0].value_and_gradient(torch.from_numpy(x[:, None]))
    assert np.abs(coupon.value(t, x[:, None]).numpy() - value.numpy()).max() < 1e-3
    errors = np.abs(coupon.delta(t, x[:, None])[:, 0].numpy() - delta[:, 0].numpy())
    assert errors.mean() < 3e-3
    assert errors.max() < 0.03  # where the lift ends, delta has a corner that the ramps round off


@pytest.mark.slow
def test_few_and_uneven_dates_get_sub_steps():
    problem, dates = shipped("coupon_1d"), [0.15, 0.7]
    solution = solve(problem, dates=dates)
    assert solution.dates == [0, 0.15, 0.7, 1]
    assert len(solution.times) == 21
    assert solution.price == pytest.approx(reference(problem, dates).price, abs=1e-3)


UNSEEN = {
    "a week, a million, spot 5000": lambda: claim(
        "1e6*(x > 5100)", Box(-2000, 2000), dynamics=BlackScholes(0.1, 0.15), x0=[5000], maturity=1 / 52
    ),
    "five years, a cent": lambda: claim(
        "0.01*clip(x/100 - 1, 0, 1)",
        Box(-2e-5, 5e-5),
        dynamics=BlackScholes(0.12, 0.5),
        driver=DifferentialRates(0.03, 0.08),
        x0=[100],
        maturity=5,
    ),
    "slopes that creep past the limit": lambda: claim("x > 1.2", Box(-1, 1), driver=None),
    "a put that is hedged down to 0": lambda: claim("pos(1 - x)", driver=DifferentialRates(0.05, 0.07)),
    "a drift of many deviations": lambda: claim(
        "clip(x - 1.6, 0, 0.1)",
        Box(-0.3, 0.3),
        dynamics=BlackScholes(0.3, 0.05),
        driver=DifferentialRates(0.1, 0.12),
        maturity=5,
    ),
    "local volatility": lambda: claim(
        "20*(x < 90)",
        Box(-0.4, 1),
        dynamics=Diffusion(lambda t, x: 0.08 * x, lambda t, x: 2 * (1 + t) * x.sqrt()),
        driver=DifferentialRates(0.02, 0.06),
        x0=[100],
    ),
}


@pytest.mark.parametrize("name", UNSEEN)
@pytest.mark.slow
def test_other_scales_and_dynamics_against_finite_differences(name):
    problem = UNSEEN[name]()
    assert solve(problem).price == pytest.approx(reference(problem).price, rel=1e-3)


@pytest.mark.parametrize(
    ("running", "limit", "rate", "sigma", "maturity"),
    [("5*(x > 2)", 1, 0.05, 0.1, 1), ("x > 1.7", 0.5, 0.05, 0.2, 1), ("0.5*(x > 1.5)", 0.5, 0.1, 0.05, 4)],
    ids=["seven deviations away", "at the edge of the training points", "where only the drift leads"],
)
@pytest.mark.slow
def test_a_distant_coupon_is_found(running, limit, rate, sigma, maturity):
    driver = DifferentialRates(rate, running=running)
    problem = claim(0, Box(-limit, limit), dynamics=BlackScholes(rate, sigma), driver=driver, maturity=maturity)
    assert solve(problem).price == pytest.approx(reference(problem).price, rel=3e-3)


@pytest.mark.slow
def test_an_exchange_option_on_correlated_assets():
    dynamics = BlackScholes([0.1, 0.02], [0.3, 0.2], correlation=0.6)
    solution = solve(claim("pos(x[0] - x[1])", None, dynamics=dynamics, x0=[110, 100]), dates=4, substeps=1)
    sigma = math.sqrt(0.09 + 0.04 - 2 * 0.6 * 0.06)  # Margrabe's formula
    d1 = math.log(1.1) / sigma + sigma / 2
    assert solution.price == pytest.approx(call(110, 100, sigma, rate=0), rel=1e-3)
    assert solution.result["delta"] == pytest.approx([norm.cdf(d1), -norm.cdf(d1 - sigma)], abs=0.01)


@pytest.mark.parametrize("constraint", [Box(-1, 1), L1Ball(2)], ids=["box", "L1 ball"])
@pytest.mark.slow
def test_a_limit_that_the_hedge_just_reaches_costs_nothing(constraint):
    """The slope lies at the limit over long ranges, where any fitting error looks like a lift."""
    solution = solve(claim("pos(x[0] - x[1])", constraint, x0=[1, 1]), dates=8, substeps=1)
    assert solution.price == pytest.approx(call(1, 1, 0.3 * math.sqrt(2), rate=0), rel=1e-3)


@pytest.mark.slow
def test_a_basket_digital_under_a_ball_is_a_problem_in_one_dimension():
    vol = [[0.3, 0, 0], [0.1, 0.2, 0], [-0.1, 0.1, 0.25]]
    weights = torch.tensor([2.0, -1.0, 2.0], dtype=torch.float64) / 3
    problem = claim(lambda x: x @ weights > 0.2, Ball(1.5), dynamics=Diffusion(0, vol), driver="-0.04*y", x0=[0] * 3)
    sigma = float((weights @ torch.tensor(vol, dtype=torch.float64)).norm())
    ramp = [(-k) * norm.cdf(-k / sigma) + sigma * norm.pdf(k / sigma) for k in (0.2 - 1 / 1.5, 0.2)]
    assert solve(problem, dates=2, substeps=1).price == pytest.approx(
        math.exp(-0.04) * 1.5 * (ramp[0] - ramp[1]), abs=1e-3
    )


@pytest.mark.slow
def test_the_penalised_price_rises_towards_the_constrained_one():
    problem = shipped("penalised_1d", "problem.parameters.weight=0.3")
    price = solve(problem).price
    assert price == pytest.approx(reference(problem).price, abs=1e-3)
    assert 0.57314 < price < reference(shipped("penalised_1d", "problem.parameters.weight=3")).price < 0.65717


@pytest.mark.parametrize(
    "problem",
    [
        lambda: claim("pos(x - 1)"),
        lambda: claim(lambda x: (x[:, 0].float() - 1).relu()),
        lambda: claim("pos(x - 30)", Box(-0.99, 0.99)),
        lambda: claim("-log(x)", Box(-100, 100)),
        lambda: claim("log(1 + x)", Box(-1, 0)),
        lambda: claim("pos(sum(x) - 3)", Ball(1.7), x0=[1] * 3),
        lambda: claim("pos(x - 1)", Box(-1, 1), driver=DifferentialRates(0.05, running="0.1*x")),
        lambda: claim("pos(x - 1)", Box(-1, 1), driver=None),
    ],
)
def test_no_finite_price(problem):
    with pytest.raises(NoFinitePriceError, match="No finite price"):
        solve(problem())


def test_a_call_with_exactly_enough_shares_has_its_usual_price():
    assert solve(claim("pos(x - 1)", Box(0, 1))).price == pytest.approx(call(1, 1), abs=2e-4)


@pytest.mark.slow
def test_a_starved_run_warns():
    starved = {
        "sampling.points": 32,
        "sampling.branches": 1,
        "network.ramps": 2,
        "network.width": 2,
        "optim.budget": 0.05,
    }
    with pytest.warns(AccuracyWarning, match="[Rr]aise .*sampling.points"):
        solution = solve(shipped("coupon_1d"), settings=starved)
    assert solution.result["warnings"]


def test_a_concave_driver_gives_an_estimate_and_no_bound():
    problem = claim("x", None, dynamics=Diffusion(0, 1), driver="-z^2/2")
    result = solve(problem, dates=4, substeps=1).result
    assert result["lower_bound"] is None
    assert [result["price"], result["forward_estimate"]] == pytest.approx([0.5, 0.5], abs=1e-3)


def test_too_few_sub_steps_for_a_stiff_driver_warn():
    with pytest.warns(AccuracyWarning, match="time.substeps"):
        solve(claim(driver="-3*y"), dates=2, settings=TINY)


def test_a_loss_that_turns_nan_names_the_stage_and_keeps_the_checkpoints(tmp_path):
    with warnings.catch_warnings(), pytest.raises(TrainingError, match="stage dbdp_00001"):
        warnings.simplefilter("ignore")
        problem = claim(driver="1e200 * (0.3 < t < 0.35)")
        solve(problem, dates=3, out=tmp_path, settings=TINY | {"dbdp.scheme": "euler", "optim.budget": 0.01})
    assert (tmp_path / "checkpoints" / "dbdp_00002.ckpt").exists()


def test_queries(coupon):
    assert coupon.value(0, [[1.0]]).item() == pytest.approx(coupon.price)
    assert coupon.value(0.3, np.ones((4, 1))).shape == (4,)
    assert coupon.delta(0.3, torch.ones(4, 1)).dtype == torch.float32
    assert coupon.value(0.3, torch.ones(0, 1)).shape == (0,)
    assert coupon.delta(0.52, torch.linspace(0.5, 2, 999)[:, None]).abs().max() <= 1
    assert coupon.value(np.float32(0.35), [1.0]) == coupon.value(0.35, [1.0])
    with pytest.warns(ExtrapolationWarning, match="1 of 2"):
        coupon.value(0.5, [[1.0], [40.0]])
    for t, x in ((1.0, [[1.0]]), (-0.1, [[1.0]]), (0, [[1.0, 2.0]]), (0, [[math.nan]])):
        with pytest.raises(InputError):
            coupon.delta(t, x)


def test_between_dates_the_value_runs_from_before_one_facelift_to_after_the_next(coupon):
    x = torch.tensor([[0.8]], dtype=torch.float64)
    lift = coupon.k_increments(x.expand(21, 1)[None])[0, 10]
    assert lift > 0.005
    middle = (coupon.value(0.5, x) - lift + coupon.value(0.55, x)) / 2
    halfway = 1 - ((0.5**0.5 + 0.45**0.5) / 2) ** 2  # in the root of the time left
    assert coupon.value(halfway, x).item() == pytest.approx(middle.item(), abs=1e-9)


def test_z_and_k_along_paths_satisfy_the_equation(coupon):
    model, h = coupon.problem._model, 0.05
    db = torch.randn(4000, 20, 1, dtype=torch.float64, generator=torch.Generator().manual_seed(0)) * math.sqrt(h)
    paths = torch.cat([torch.ones_like(db[:, :1]), (0.025 * h + 0.3 * db).cumsum(1).exp()], dim=1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ExtrapolationWarning)
        z, k, y = coupon.z_along(paths), coupon.k_increments(paths), torch.full((4000,), coupon.price).double()
    for i, t in enumerate(coupon.times[:-1]):
        y = y - k[:, i]
        drift = sum(model.driver(t, paths[:, j], y, z[:, i]) for j in (i, i + 1)) / 2
        y = y - drift * h + (z[:, i] * db[:, i]).sum(1)
    assert k.sum(1).mean() > 0.2
    assert (y - k[:, -1] - model.payoff(paths[:, -1])).mean().abs() < 3e-3
