"""Net limits, lists of limits, cash and leverage, against linear programs and closed forms."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog, minimize
from support import claim, shipped

from cbsde_pl import (
    Ball,
    Box,
    Cash,
    DifferentialRates,
    Diffusion,
    InputError,
    L1Ball,
    Leverage,
    Net,
    NoFinitePriceError,
    facelift,
    reference,
    solve,
)
from cbsde_pl.problem.constraints.binding import as_constraint
from cbsde_pl.problem.description import describe
from cbsde_pl.problem.spec import build_problem


def drawn(seed, gross):
    """A list of limits, and its inequalities A·(p⁺, p⁻) ≤ b."""
    rng = np.random.default_rng(seed)
    dim = int(rng.integers(2, 6))
    lower, upper = -rng.uniform(0, 2, dim) * (rng.random(dim) < 0.8), rng.uniform(0.5, 2, dim)
    weights, (low, high, radius) = rng.uniform(-0.5, 1.5, dim).round(1) + (np.arange(dim) == 0), rng.uniform(0.3, 2, 3)
    limits = [Box(lower, upper), Net(-low, high, weights), *[L1Ball(radius)] * gross]
    rows = [np.r_[weights, -weights], np.r_[-weights, weights], *[np.ones(2 * dim)] * gross]
    program = {
        "A_ub": np.array(rows),
        "b_ub": [high, low, radius][: len(rows)],
        "bounds": [(0, u) for u in np.r_[upper, -lower]],
    }
    return as_constraint(limits, dim), program, torch.from_numpy(rng.normal(size=(6, dim)) * 2)


@pytest.mark.parametrize("gross", [False, True])
@settings(max_examples=6, deadline=None)
@given(seed=st.integers(0, 10**6))
def test_the_support_and_the_projection_of_a_list(gross, seed):
    constraint, program, points = drawn(seed, gross)
    exact = [-linprog(-np.r_[y, -y], **program).fun for y in points.numpy()]
    assert constraint.support(points).tolist() == pytest.approx(exact, abs=1e-4)
    nearest = constraint.project(points)
    assert (program["A_ub"] @ np.c_[nearest.relu(), (-nearest).relu()].T <= np.c_[program["b_ub"]] + 1e-7).all()
    # No point of the set lies further along p − project(p) than project(p) does.
    for normal, p in zip((points - nearest).numpy(), nearest.numpy(), strict=True):
        assert -linprog(-np.r_[normal, -normal], **program).fun == pytest.approx(normal @ p, abs=1e-5)


def test_a_ball_within_a_box():
    constraint, y = as_constraint([Box(-0.5, 1), Ball(1.2)], 3), np.array([3.0, -1.0, 0.5])
    inside = {"type": "ineq", "fun": lambda p: 1.44 - p @ p}
    exact = -minimize(lambda p: -p @ y, np.zeros(3), bounds=[(-0.5, 1)] * 3, constraints=inside).fun
    assert constraint.support(torch.from_numpy(y)[None]).item() == pytest.approx(exact, rel=1e-4)


def test_a_net_limit_alone_allows_moves_along_its_weights_only():
    moves = torch.tensor([[0.1, 0.2], [-0.3, -0.6], [0.1, 0.1]], dtype=torch.float64)
    assert Net(-2, 5, [1, 2]).support(moves).tolist() == pytest.approx([0.5, 0.6, math.inf])
    long_only = as_constraint([Box(0, math.inf), Net(0, 1)], 2)
    assert long_only.support(moves).tolist() == pytest.approx([0.2, 0, 0.1])


@pytest.mark.parametrize(
    ("name", "overrides", "price"),
    [
        ("cash_digital", (), 74.224),
        ("leveraged_call", (), 12.82095),
        ("leveraged_call", ("problem.parameters.limit=2",), 26.81232),
    ],
)
def test_finite_differences_take_cash_and_leverage(name, overrides, price):
    assert reference(shipped(name, *overrides)).price == pytest.approx(price, rel=1e-4)


def test_the_hedge_obeys_a_limit_in_wealth_and_the_backtest_too():
    solution, x = solve(shipped("leveraged_call"), 4, 1), torch.linspace(60, 150, 200).double()[:, None]
    leverage = solution.delta(0.45, x)[:, 0] * x[:, 0] / solution.value(0.45, x)
    assert 4.99 < leverage.max() <= 5 + 1e-9
    summary = solution.backtest(200, 50)
    assert summary["learned"]["limit_binds"] > 0.2
    assert summary["learned"]["shortfall_mean"] < summary["clipped"]["shortfall_mean"] / 3


@pytest.mark.parametrize("limit", [Cash(Box(-0.6, 0.6)), Leverage(Box(-1.5, 1.5))], ids=["cash", "leverage"])
@pytest.mark.slow
def test_inner_facelifts_in_cash_and_in_wealth(limit):
    problem = claim(constraint=limit, driver=DifferentialRates(0.05, 0.08, running="5 * clip(x - 1, 0, 0.2)"))
    solution = solve(problem)
    assert solution.price == pytest.approx(reference(problem).price, rel=1e-3)
    assert solution.price > 1.02 * reference(problem, settings={"facelift.inner": False}).price


@pytest.mark.parametrize("limit", [Cash(Box(-500, 500)), Leverage(Box(-5, 0.9))], ids=["cash", "leverage"])
def test_a_call_has_no_price_under(limit):
    with pytest.raises(NoFinitePriceError):
        solve(claim("pos(x - 1)", limit))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: solve(claim("clip(x - 1, -0.1, 1)", Leverage(Box(-3, 3)))), "can be negative"),
        (lambda: claim(constraint=[Box(-1, 1), Cash(Box(-1, 1))]), "mixes cash with shares"),
        (lambda: claim(constraint=Cash(Leverage(Box(-1, 1)))), "not around each other"),
        (lambda: claim(constraint=Cash(Box(-1, 1)), dynamics=Diffusion(0, 1)), "positive prices"),
        (lambda: claim("x[0]", [Net(-1, 1), Net(-1, 1, [1, 2, 0])], x0=[1] * 3), "unbounded"),
        (lambda: claim("x[0]", Net(-1, 1, [1, 2, 3]), x0=[1, 1]), "weights has 3 entries"),
        (lambda: Net(1, 2), "does not contain 0"),
        (lambda: shipped("heston_digital", "problem.constraint.upper=[1, 1]"), "traded coordinates only"),
    ],
)
def test_bad_limits_are_named(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_a_description_rebuilds_the_limits():
    spec = describe(claim("min(x) > 1", [Cash(Box(-1, 2)), Cash([Net(-1, 1, [1, 0.5])])], x0=[1, 1]))
    assert describe(build_problem(spec)) == spec


@pytest.mark.parametrize(
    ("limit", "exact"),
    [
        (Cash(Box(-2, 2)), lambda x: (1 + 2 * x.log()).clamp(0, 1)),
        (Leverage(Box(-2, 2)), lambda x: x.square().clamp_max(1)),
    ],
    ids=["cash", "leverage"],
)
@pytest.mark.slow
def test_the_penalty_method_takes_the_limit(limit, exact):
    settings = {"facelift.rounds": 0, "optim.budget": 0.08, "optim.batch_size": 256}
    lifted, x = facelift("x > 1", limit, 0.4, 1.6, method="penalty", settings=settings), torch.linspace(0.45, 1.55, 99)
    assert (lifted.value(x) - exact(x)).abs().mean() < 0.02
