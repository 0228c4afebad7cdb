"""SOAP and least squares."""

import copy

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


def _descend(weights, optimisers, steps):
    for _ in range(steps):
        for optimiser in optimisers:
            optimiser.zero_grad()
        sum((w.cumsum(-1) - torch.arange(w.numel()).view_as(w).sin()).pow(4).sum() for w in weights).backward()
        for optimiser in optimisers:
            optimiser.step()


def _weights():
    stream = Stream("weights")
    return [stream.normal(*shape).requires_grad_() for shape in ((5, 3), (5, 5), (1, 6), (4,), (7,))]


def test_parameters_that_step_together_move_as_each_would_alone():
    together, alone = _weights(), _weights()
    start = [w.detach().clone() for w in together]
    for weights, optimisers in ((together, [Soap(together, 0.01)]), (alone, [Soap([w], 0.01) for w in alone])):
        for optimiser in optimisers:  # past the first bases, whose null spaces are set by rounding
            optimiser.param_groups[0]["lr"] = 0.0
        for seed in range(10):
            for k, w in enumerate(weights):
                w.grad = Stream(seed, k).normal(*w.shape)
            for optimiser in optimisers:
                optimiser.step()
        for optimiser in optimisers:
            optimiser.param_groups[0]["lr"] = 0.01
            for state in optimiser.state.values():
                state["variance"].fill_(1.0)
        _descend(weights, optimisers, 40)
    for ours, theirs, first in zip(together, alone, start, strict=True):
        assert (ours - theirs).norm() < 1e-6 * (ours - first).norm()


def test_soap_goes_on_from_its_state_to_the_last_bit():
    weights = _weights()
    _descend(weights, [optimiser := Soap(weights, 0.01)], 12)
    copies = [w.detach().clone().requires_grad_() for w in weights]
    (resumed := Soap(copies, 0.01)).load_state_dict(copy.deepcopy(optimiser.state_dict()))
    _descend(weights, [optimiser], 25)
    _descend(copies, [resumed], 25)
    assert all(map(torch.equal, weights, copies))
