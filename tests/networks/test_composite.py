"""A network behind events."""

import pytest
import torch
from support import TINY, claim

from cbsde_pl import Box, Pay, load, solve
from cbsde_pl.networks.composite import Composite
from cbsde_pl.networks.perceptron import Perceptron
from cbsde_pl.sampling.coordinates import Coordinates


def test_value_and_gradient_are_cut_where_the_value_is():
    network = Perceptron(Coordinates.unscaled(torch.tensor([False]), torch.zeros(1).double()), 2, "silu")
    network.tilt.fill_(1.0)
    x, events = torch.tensor([[0.5], [2.5], [9.0]]).double(), claim(events=[Pay(-1, [0.5])])._model.events
    for value, right, slopes in (
        (Composite(network, events, 0.5).truncated(2.0), [-0.5, 1.5, 2], [1, 1, 0]),
        (Composite(network.truncated(2.0), events, 0.5), [-0.5, 1, 1], [1, 0, 0]),
    ):
        found, gradient = value.value_and_gradient(x)
        assert value.value(x).tolist() == found.tolist() == right
        assert gradient[:, 0].tolist() == slopes


def test_a_loaded_run_is_cut_as_its_solve_was(tmp_path):
    problem = claim("0.9", Box(-5, 5), events=[Pay(0.5, [0.5])])
    solution = solve(problem, 1, out=tmp_path, settings=TINY | {"facelift.truncate": 1})
    assert [each.value(0.5, [1.0]).item() for each in (solution, load(tmp_path))] == pytest.approx([1, 1])
