"""SOAP and least squares."""

import torch
from support import shipped

from cbsde_pl.networks.least_squares import LeastSquares
from cbsde_pl.networks.ramps import RampNetwork
from cbsde_pl.networks.soap import Soap
from cbsde_pl.sampling.distribution import TrainingDistribution
from cbsde_pl.sampling.random import Stream
from cbsde_pl.search.exact import main_directions


def test_soap_beats_adam_on_an_ill_conditioned_regression():
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(256, 8, generator=generator) * torch.logspace(0, -2, 8) @ torch.randn(8, 8, generator=generator)
    truth, errors = torch.randn(8, 4, generator=generator), []
    for kind in (Soap, torch.optim.Adam):
        weights = torch.zeros(8, 4, requires_grad=True)
        optimiser = kind([weights], lr=0.03)
        for _ in range(300):
            optimiser.zero_grad()
            (x @ (weights - truth)).square().mean().backward()
            optimiser.step()
        errors.append((weights - truth).norm())
    assert errors[0] < errors[1] / 3


def test_least_squares_is_stable_for_a_wide_network_on_repeated_points():
    """At t = 0 a quarter of the points are x0 itself, so rounding errors in the Gram matrix do not average out."""
    stream = Stream("wide")
    distribution = TrainingDistribution(shipped("ladder_50d")._model, 1.0, stream)
    x = distribution.sample(0.0, 4096, stream)
    network = RampNetwork(distribution.coordinates(0.0), 48, 20)
    network.initialise(stream, x, main_directions(lambda u: u.mean(1).sin(), x, network.coordinates.unit))
    target = x.mean(1).sin()
    LeastSquares(network, x, lambda sums: sums).fit(target, turn=True)
    assert (network.value(x) - target).std() < 0.05 * target.std()
