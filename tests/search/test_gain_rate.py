"""Telling a lift that the equation calls for from one that a network's error suggests."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import claim

from cbsde_pl import Ball, BlackScholes, Box, DifferentialRates, Diffusion
from cbsde_pl.config.schema import make_settings
from cbsde_pl.networks.ramps import RampNetwork
from cbsde_pl.sampling.random import Stream
from cbsde_pl.scheme.discretisation import discretise
from cbsde_pl.search.gain_rate import gain_rate
from cbsde_pl.search.network_search import NetworkSearch
from cbsde_pl.search.objective import Moves


def rates(problem, x, u):
    x, u = (torch.tensor([point], dtype=torch.float64).expand(2000, -1) for point in (x, u))
    return gain_rate(problem._model, 0.5, x, u, torch.full_like(x[:, 0], 0.2), torch.zeros_like(x), Stream("gain"))


points = st.lists(st.integers(3, 30).map(lambda n: n / 10), min_size=2, max_size=2)


@given(points, points, st.sampled_from([0.05, 0.09]))
def test_black_scholes_assets_in_a_box_gain_nothing(x, u, borrow):
    problem = claim(0, Box(-0.3, 0.8), x0=[1, 1], driver=DifferentialRates(0.05, borrow))
    assert rates(problem, x, u).abs().max() < 1e-6


def test_a_coupon_gains_by_its_rise_over_the_move():
    problem = claim(0, driver=DifferentialRates(0.05, running="4*clip(x - 0.8, 0, 0.2)"))
    assert rates(problem, [0.7], [0.9]).numpy() == pytest.approx(0.4, abs=1e-6)
    assert rates(problem, [0.9], [0.7]).numpy() == pytest.approx(-0.4, abs=1e-6)


@pytest.mark.parametrize("growth", [0.4, -0.4])
def test_a_drift_gains_as_it_stretches_the_move(growth):
    problem = claim(0, dynamics=Diffusion(lambda t, x: growth * x, 0.3), driver=None)
    assert rates(problem, [1.0], [1.2]).numpy() == pytest.approx(growth * 0.5 * 0.2, abs=1e-6)


def test_noise_that_turns_the_move_gains_on_a_ball():
    # Itô's formula for |v|, with v = (0.2, 0.2) and dvᵢ = 0.3·vᵢ·dBᵢ.
    problem = claim(0, Ball(1), x0=[1, 1], dynamics=BlackScholes(0.0, 0.3), driver=None)
    assert rates(problem, [1.0, 1.0], [1.2, 1.2]).mean() == pytest.approx(0.09 / 4 * 0.2 * 2**0.5, rel=0.15)


def test_a_far_gain_is_penalised_except_along_the_way_to_a_cliff():
    problem, stream = claim(0, x0=[1, 1], driver=DifferentialRates(0.05, running="5*(x[0] > 2.5)")), Stream("pairs")
    distribution = discretise(problem._model, make_settings({}), torch.device("cpu")).distribution
    assert distribution.normal_axes().tolist() == [False, True]
    frame, x = distribution.coordinates(1.0), distribution.sample(1.0, 4096, stream)
    network = RampNetwork(frame, 4, 4)
    network.region.cover(x, frame(x))
    network.error.fill_(0.01)
    start = frame.origin[None]
    far = frame.decode(3.5 * torch.eye(2).double()) - start
    plain, penalised = (
        Moves.start(NetworkSearch(network, problem.constraint, stream, 1, axes).objective, start).costs(
            far[None], start
        )[0]
        for axes in (None, distribution.normal_axes())
    )
    assert penalised[0] == plain[0]
    assert penalised[1] > plain[1] + 0.1
