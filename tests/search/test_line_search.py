"""The search on one asset before some events, against brute force."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import claim

from cbsde_pl import Box, Cash, Fix, KnockOut, Leverage, Pay
from cbsde_pl.networks.composite import Composite
from cbsde_pl.networks.ramps import RampNetwork
from cbsde_pl.sampling.distribution import TrainingDistribution
from cbsde_pl.sampling.random import Stream
from cbsde_pl.search.event_search import search_of


@pytest.mark.parametrize("unit", [lambda box: box, Cash, Leverage], ids=["shares", "cash", "wealth"])
@settings(max_examples=5)
@given(st.floats(0.6, 1.5), st.floats(0.6, 1.5), st.floats(0.5, 8), st.sampled_from([0.7, 5, torch.inf]))
def test_every_point_gets_its_best_move(unit, coupon, barrier, short, long):
    events = [
        Pay(f"0.1 + (1 + hit) * (x > {coupon})", [0.5]),
        KnockOut(f"x > {barrier}", [0.5]),
        Pay(1, [0.5]),
        Fix("hit", 0, "x < 1", [0.25]),
    ]
    model, stream = claim("0", unit(Box(-short, long)), events=events)._model, Stream("line")
    distribution = TrainingDistribution(model, 1.0, stream)
    x, frame = distribution.sample(0.4, 512, stream), distribution.coordinates(0.5)
    value = Composite(RampNetwork(frame, 4, 4, distribution.discrete).successor(frame, x), model.events_at(0.5), 0.5)
    x, limit = x[value.contains(x)][:40], model.constraint
    ends = x[:, None].repeat(1, 4, 1)
    ends[..., 0] = x.new_tensor([coupon + 1e-9, coupon, barrier + 1e-9, barrier])
    ends = torch.cat([ends, x[:, None]], dim=1)
    heights, moves = value.value(ends.flatten(0, 1)), (limit.chart(ends) - limit.chart(x)[:, None]).flatten(0, 1)
    best = (heights - limit.charge(heights, limit.support(moves))).view(len(x), -1).amax(1)
    assert search_of(value, limit, stream, 1)(x).value().tolist() == pytest.approx(best.tolist(), abs=1e-3)
