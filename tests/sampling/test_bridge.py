"""The chance of a touch between two points, against closed forms and against the same paths in short steps."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm
from support import claim

from cbsde_pl import BlackScholes, Diffusion, KnockIn, KnockOut
from cbsde_pl.errors import UnsuitableError
from cbsde_pl.problem.problem import model_of
from cbsde_pl.sampling.bridge import Bridge
from cbsde_pl.sampling.random import Stream


def bridge_of(when, dim=1, dynamics=None, rho=0.6):
    events = [KnockOut(when, "always"), KnockIn("hit", "min(x) < 1", [0.5])]
    model = model_of(
        claim("1", None, dynamics=dynamics or BlackScholes(0.03, 0.25, rho), x0=[100] * dim, events=events)
    )
    return Bridge(model, model.barriers[0])


def paths(bridge, steps, count):
    model, stream = bridge.model, Stream("paths")
    normals = torch.special.ndtri(stream.sobol(count, steps * model.noises)).view(count, steps, -1)
    states = [model.x0.repeat(count, 1)]
    for k in range(steps):
        states.append(model.dynamics.step(k / steps, states[-1], 1 / steps, normals[:, k] / math.sqrt(steps)))
    return states


def touched(bridge, states):
    h = 1 / (len(states) - 1)
    spared = [1 - bridge.chance(k * h, states[k], h, states[k + 1]) for k in range(len(states) - 1)]
    return float(1 - math.prod(spared).mean())


def first_passage(distance, drift, sigma, t=1.0):
    """The chance that a Brownian motion with that drift falls by ``distance``."""
    near, far = ((-distance + side * drift * t) / (sigma * math.sqrt(t)) for side in (-1, 1))
    return norm.cdf(near) + math.exp(-2 * drift * distance / sigma**2) * norm.cdf(far)


@pytest.mark.parametrize(
    ("when", "dim", "sigma", "t"),
    [
        ("x < 85", 1, 0.25, 1),
        ("not 85 / x < 1", 1, 0.25, 1),
        ("x <= 85 and t <= 0.5", 1, 0.25, 0.5),
        ("(hit == 0) * (x[1] < 85)", 2, 0.25, 1),
        ("exp(mean(log(x))) < 85", 4, 0.25 * 0.7**0.5, 1),
    ],
)
def test_a_flat_face_is_exact_in_long_steps(when, dim, sigma, t):
    bridge = bridge_of(when, dim)
    known = first_passage(math.log(100 / 85), 0.03 - 0.25**2 / 2, sigma, t)
    assert bridge.flat and touched(bridge, paths(bridge, 2, 2**13)) == pytest.approx(known, abs=1.5e-3)


def test_a_market_of_either_sign_is_compared_without_logs():
    bridge = bridge_of("x < 85", dynamics=Diffusion("3", "25"))
    assert touched(bridge, paths(bridge, 1, 2**12)) == pytest.approx(first_passage(15, 3, 25), abs=5e-4)


@pytest.mark.parametrize(
    ("when", "dim", "rho", "faces"),
    [
        ("100 * min(x / 100) < 85", 3, 0.9, 3),
        ("abs(x[0] - 100) > 25 or x[1] < 80", 2, 0.5, 3),
        ("mean(x) < 85", 3, 0.3, 1),
    ],
)
def test_several_faces_and_curved_ones_agree_with_short_steps(when, dim, rho, faces):
    bridge = bridge_of(when, dim, rho=rho)
    states = paths(bridge, 32, 2**13)
    assert bridge.margins(0.0, states[0]).shape[1] == faces
    assert touched(bridge, states[::8]) == pytest.approx(touched(bridge, states), abs=6e-3)


def test_the_time_and_the_depth_of_a_touch_are_those_of_fine_bridges():
    bridge, steps, count = bridge_of("x < 85"), 1000, 4000
    x, y = (torch.tensor([[spot, 0.0]]).double() for spot in (95, 90))
    passage, clock = bridge.passage(0.0, x, 1.0, y), torch.arange(1, steps + 1) / steps
    walks = Stream("walks").normal(count, steps).cumsum(1) / math.sqrt(steps)
    fine = passage.start + walks + clock * (passage.end - passage.start - walks[:, -1:]) - 0.5826 / math.sqrt(steps)
    first = clock[(fine < 0).int().argmax(1)][fine.amin(1) < 0]
    assert float(passage.shares()) == pytest.approx(float(first.mean()), abs=0.01)
    depths = passage.depths(Stream("depths").normal(count, 1))
    assert float(depths.mean()) == pytest.approx(float((-fine.amin(1)).relu().mean()), abs=0.02)


@pytest.mark.parametrize("when", [lambda x: x[:, 0] < 85, "sum(x < 85) == 2", "sum(x < 85) >= 2"])
def test_a_condition_that_shows_no_faces_is_refused(when):
    with pytest.raises(UnsuitableError):
        bridge_of(when, 2)


SIDES = st.sampled_from(
    ["x[0]", "min(x)", "max(x)", "mean(x)", "200 - min(x)", "2 * max(x[0], x[1]) - 100", "abs(x[1] - 10)"]
)
LEAVES = st.builds("{} {} {}".format, SIDES, st.sampled_from(["<", ">="]), st.integers(80, 120)) | st.just("hit == 0")
JOINS = st.sampled_from(["({}) and ({})", "({}) or ({})", "({}) * ({})", "(not {}) and ({})"])
CONDITIONS = st.recursive(
    LEAVES, lambda parts: st.builds(str.format, JOINS, parts.map("({})".format), parts), max_leaves=4
)


@settings(max_examples=15)
@given(CONDITIONS)
def test_a_path_that_stays_put_touches_exactly_where_the_condition_holds(when):
    bridge, stream = bridge_of(when, 2), Stream("states")
    x = torch.cat([100 * (0.2 * stream.normal(200, 2)).exp(), stream.uniform(200, 1).round()], dim=1)
    holds = bridge.event.happen(0.5, x, None).ends
    assert torch.equal(bridge.chance(0.5, x, 1e-12, x) > 0.5, holds)
