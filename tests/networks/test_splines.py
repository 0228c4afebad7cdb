import torch
from hypothesis import given
from hypothesis import strategies as st

from cbsde_pl.networks.splines import Ramps
from cbsde_pl.sampling.random import Stream


def placed(count, seed):
    ramps, stream = Ramps(count), Stream(seed)
    ramps.place(stream.normal(2000) * (1 + stream.uniform(2000)))
    return ramps, stream


@given(st.integers(2, 60), st.integers(0, 99))
def test_ramps_rise_from_0_to_1_and_the_table_gives_their_weighted_sum(count, seed):
    ramps, stream = placed(count, seed)
    line = torch.linspace(-12, 12, 500, dtype=torch.float64)[:, None]
    basis = ramps.basis(line)
    assert torch.allclose(basis[[0, -1]], line.new_tensor([[0], [1]]))
    assert basis.diff(dim=0).min() > -1e-12
    lines, weights = 3 * stream.normal(40, 3), stream.normal(3, count)
    assert torch.allclose(ramps(lines, weights), ramps.basis(lines) @ weights.flatten())


def test_a_cubic_is_reproduced_without_ripple():
    line = torch.linspace(-2, 2, 400, dtype=torch.float64)[:, None]
    design = torch.cat([placed(20, 0)[0].basis(line), torch.ones_like(line)], dim=1)
    assert (design @ torch.linalg.pinv(design) @ line**3 - line**3).abs().max() < 1e-8
