"""Value, delta, gamma and theta along the paths, with default settings, against independent answers."""

import math

import numpy as np
import pytest
import torch
from hedges import CLAIMS, hedge_errors
from scipy.stats import norm
from support import claim, shipped

from cbsde_pl import AccuracyWarning, Box, load, solve
from cbsde_pl.error_bar.delta_error import NestedSimulation
from cbsde_pl.sampling.random import Stream

pytestmark = pytest.mark.filterwarnings("error::cbsde_pl.AccuracyWarning", "ignore::cbsde_pl.ExtrapolationWarning")
SMALL = {"sampling.points": 512, "check.paths": 64, "check.tolerance": 1}


def assert_hedged(name, solution, delta, value):
    deltas, values = hedge_errors(name, solution)
    assert max(*deltas[:4], deltas[4] / 2, deltas[5] / 2) < delta
    assert max(*values[:4], values[4] / 2, values[5] / 2) < value
    return deltas


def assert_estimated(solution, deltas):
    """At t = 0 there is one point, whose error may be anything down to 0."""
    for estimate, truth in zip(solution.result["delta_errors"][1:], deltas[1:4], strict=True):
        assert truth / 2 < estimate["error"] < 2 * truth


def test_the_digitals_hedge(digital_run):
    assert_hedged("digital", load(digital_run), 0.005, 0.05)


@pytest.mark.parametrize(
    ("name", "delta", "value"),
    [
        pytest.param("worst_of_3d", 0.02, 0.15, marks=pytest.mark.slow),
        pytest.param("coupon_2d", 0.025, 0.25, marks=pytest.mark.benchmark),
    ],
)
def test_claims_that_are_no_sum_of_one_asset_claims(name, delta, value):
    solution = solve(shipped(name) if name == "worst_of_3d" else CLAIMS[name].problem())
    assert_estimated(solution, assert_hedged(name, solution, delta, value))
    x = torch.tensor([[85.0, 90.0, 95.0][: solution.problem.dim]], dtype=torch.float64)
    bumps = 2 * torch.eye(x.shape[1], dtype=torch.float64)
    if name == "worst_of_3d":
        exact = (CLAIMS[name].exact(0.5, x + bumps, 0) - CLAIMS[name].exact(0.5, x - bumps, 0))[:, 1:] / 4
        assert (solution.gamma(0.5, x)[0] - exact).norm() < 0.1 * exact.norm()


@pytest.mark.parametrize("t", [0, 0.11, 0.25, 0.4, 0.45])
def test_the_digitals_gamma_and_theta_are_those_of_five_call_spreads(digital_run, t):
    solution, left = load(digital_run), 0.5 - t
    x = 100 * np.exp(0.01 * t + 0.2 * math.sqrt(max(t, 0.05)) * norm.ppf(np.linspace(0.005, 0.995, 400)))
    d1 = (np.log(x / [[80], [100]]) + 0.05 * left) / (0.2 * math.sqrt(left))
    gamma = [5, -5] @ norm.pdf(d1) / (x * 0.2 * math.sqrt(left))
    strikes = [400, -500] @ norm.cdf(d1 - 0.2 * math.sqrt(left))
    theta = -0.02 * x**2 * gamma - 0.03 * math.exp(-0.03 * left) * strikes
    assert np.abs(solution.gamma(t, x)[:, 0, 0].numpy() - gamma).max() < 0.03 * np.abs(gamma).max()
    assert np.abs(solution.theta(t, x).numpy() - theta).max() < 0.03 * np.abs(theta).max()


def test_the_digitals_greeks_at_the_start(digital_run):
    solution = load(digital_run)
    assert solution.gamma(0, [100.0]).item() == pytest.approx(-0.10860, rel=0.005)
    assert solution.theta(0, [100.0]).item() == pytest.approx(18.127, rel=0.005)
    assert solution.gamma(0, torch.ones(0, 1)).shape == (0, 1, 1)


@pytest.mark.slow
def test_a_starved_run_knows_the_error_of_its_delta():
    with pytest.warns(AccuracyWarning, match="Delta is about .* off"):
        solution = solve(shipped("worst_of_3d"), 4, 1, settings={"optim.budget": 0.01, "sampling.points": 512})
    deltas = hedge_errors("worst_of_3d", solution)[0]
    assert max(deltas[:4]) > 0.05
    assert_estimated(solution, deltas)


def test_a_flat_value_does_not_warn_of_its_delta_whose_error_is_in_shares():
    solution = solve(claim("x > 1", Box(-1, 0)), 2, 1, settings=SMALL | {"optim.budget": 0.2})
    assert solution.result["delta_errors"][0]["shares"] < 1e-3
    assert "shares at t = 0," in str(solution)


def test_an_error_far_larger_than_delta_is_told_in_shares(digital_run, monkeypatch):
    """At t = 0, a delta of 0.1 is 3 shares off. Later, one of 2 is 1% off."""

    def squares(self, t, points, stream):
        return torch.tensor([0.02, 0, 0, 2, 75] if t else [3, 0, 0, 0.1, 75]).double().square()

    monkeypatch.setattr(NestedSimulation, "_at", squares)
    run = load(digital_run)._run
    entries, warning = NestedSimulation(run.model, run.surface, None, 1).errors(Stream("unused"))
    assert warning.startswith("Delta is about 3 shares off along the paths at t = 0.")
    assert entries[1] == {"t": 0.125, "error": pytest.approx(0.01), "noise": 0}


def test_an_error_that_a_few_points_carry_is_measured_on_more_and_warns(digital_run, monkeypatch):
    """Late on, delta is 13% off, but 256 points cannot tell that from nothing."""

    def squares(self, t, points, stream):
        error = 0.13 if t > 0.4 else 0.01
        return torch.tensor([error**2, 1e-6, error**2 * (256 / points) ** 0.5, 1, 75]).double()

    monkeypatch.setattr(NestedSimulation, "_at", squares)
    run = load(digital_run)._run
    warning = NestedSimulation(run.model, run.surface, None, 1).errors(Stream("unused"))[1]
    assert warning.startswith("Delta is about 13.0% off along the paths at t = 0.45.")


def test_an_easy_claim_needs_no_second_round_and_no_hidden_layers(digital_run):
    solution = load(digital_run)
    assert {stage["rounds"] for stage in solution.result["stages"].values() if "rounds" in stage} == {1}
    assert not solution._run.surface.after[0].uses_hidden
