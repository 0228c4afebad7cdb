"""The training points and their transitions."""

import math

import pytest
import torch
from support import claim

from cbsde_pl import Diffusion
from cbsde_pl.sampling.distribution import TrainingDistribution
from cbsde_pl.sampling.random import Stream
from cbsde_pl.sampling.transitions import Branches


def test_every_corner_that_a_search_can_reach_holds_training_points():
    stream = Stream("corners")
    distribution = TrainingDistribution(claim(0, x0=[1] * 3)._model, 1.0, stream)
    s = distribution.coordinates(0.5)(distribution.buffered(0.5, distribution.sample(0.5, 8192, stream), stream))
    outer = s[(s.abs() > 2.8).all(1)]
    counts = (outer > 0).unique(dim=0, return_counts=True)[1]
    assert len(counts) == 8
    assert counts.min() >= 10


def test_the_branch_rule_is_exact_for_a_cubic():
    model, x = claim("x[0]", dynamics=Diffusion(0, 1), driver=None, x0=[0] * 4)._model, Stream(3).normal(20, 4)
    mean = Branches(model, x, 4, Stream(4), centred=True).mean(lambda u: u.sum(1) ** 3, 0.0, 0.5, 1)
    assert torch.allclose(mean, x.sum(1) ** 3 + 3 * x.sum(1) * 4 * 0.5, atol=1e-8)


@pytest.mark.parametrize(("dim", "pairs", "noise"), [(1, 12, 1e-4), (3, 9, 0.1), (3, 128, 0.02)])
def test_every_branch_rule_is_unbiased(dim, pairs, noise):
    model, x = claim("x[0]", dynamics=Diffusion(0, 1), driver=None, x0=[0] * dim)._model, torch.zeros(64, dim).double()
    # The points of one call share their frames, so only whole calls are independent.
    rules = [Branches(model, x, pairs, Stream(call), centred=True) for call in range(100)]
    errors = torch.stack([rule.mean(lambda u: u[:, 0].cos(), 0.0, 1.0, 1) for rule in rules]) - math.exp(-0.5)
    assert errors.std() < noise
    assert errors.mean().abs() < 4 * errors.mean(1).std() / len(rules) ** 0.5 + 1e-6
