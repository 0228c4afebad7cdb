"""What a stage's fit is judged by."""

from types import SimpleNamespace

import pytest
import torch
from support import shipped

from cbsde_pl.networks.ramps import RampNetwork
from cbsde_pl.sampling.distribution import TrainingDistribution
from cbsde_pl.sampling.random import Stream
from cbsde_pl.training.stages.regression import Regression, Targets


def test_a_slope_between_the_values_of_a_flag_does_not_widen_the_tolerance():
    distribution = TrainingDistribution(shipped("reverse_convertible")._model, 1.0, Stream("flag"))
    network = RampNetwork(distribution.coordinates(0.5), 4, 4, distribution.discrete)
    network.tilt.copy_(torch.tensor([2.0, 1e4]))
    x = distribution.sample(0.5, 64, Stream("points"))
    ranks = SimpleNamespace(mean=lambda values: float(values.mean()), size=1)
    context = SimpleNamespace(ranks=ranks, distribution=distribution, flat_share=0.01)
    fresh = Targets(x, lambda _: network.value(x))
    fit = Regression(context, "flag", network, None, [], None, (fresh, fresh), 1e-3, None, None)
    assert fit._measure().allowed == pytest.approx(2e-3, rel=0.02)
