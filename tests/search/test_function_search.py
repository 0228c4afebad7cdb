"""The facelift search against brute force and against facelifts known in closed form."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import claim

from cbsde_pl import Ball, BlackScholes, Box, Diffusion, L1Ball
from cbsde_pl.grid.limits import Limits
from cbsde_pl.sampling.distribution import TrainingDistribution
from cbsde_pl.sampling.random import Stream
from cbsde_pl.scheme.discretisation import discretise
from cbsde_pl.search.exact import ExactFacelift
from cbsde_pl.settings import Settings

INF = float("inf")


class Ellipse:
    """A user's constraint: Σ (pᵢ/aᵢ)² ≤ 1."""

    def __init__(self, axes):
        self.axes = torch.tensor(axes, dtype=torch.float64)

    def support(self, y):
        return (y * self.axes).norm(dim=1)

    def project(self, p):
        weight = p.new_zeros(len(p), 1)
        for _ in range(12):  # Newton's method on the multiplier
            scaled = p * self.axes / (self.axes**2 + weight)
            size = scaled.norm(dim=1, keepdim=True).clamp_min(1e-300)
            slope = (scaled**2 / (self.axes**2 + weight)).sum(1, keepdim=True).clamp_min(1e-300)
            weight = (weight + (size - 1) * size**2 / slope).clamp_min(0)
        return p * self.axes**2 / (self.axes**2 + weight)


def searched(payoff, constraint, dim, count=512, **changes):
    """Points of the training distribution, the facelift found there, and the model."""
    changes = {"x0": [1.0] * dim, "dynamics": BlackScholes(0.07, 0.3, 0.3 if dim > 1 else None)} | changes
    model, stream = claim(payoff, constraint, **changes)._model, Stream("test")
    distribution = TrainingDistribution(model, 1.0, stream)
    exact = ExactFacelift.of_payoff(
        model, model.constraint, distribution.coordinates(1.0), distribution.sample(1.0, 4096, stream)
    )
    x = distribution.sample(1.0, count, stream)
    return x, exact.values(x, stream), model


def brute_force(model, x, nodes):
    """The best of a grid of moves from each point, which includes no move along each axis."""
    side = torch.linspace(0, 1, nodes, dtype=torch.float64) ** 1.5 * 2.5
    moves = torch.cartesian_prod(*[torch.cat([-side[1:], side])] * model.dim)
    ends = ((point + moves).clamp_min(1e-9) for point in x)
    return torch.stack(
        [(model.payoff(u) - model.constraint.support(u - p)).max() for p, u in zip(x, ends, strict=True)]
    )


PAYOFFS = {
    "basket spread": "3*clip(0.7*x[0] + 0.3*x[-1] + 0.2*x[1] - 1.3, 0, 0.2)",
    "basket digital": "0.5*(0.7*x[0] + 0.3*x[-1] + 0.2*x[1] > 1.4)",
    "basket put digital": "0.5*(0.7*x[0] + 0.3*x[-1] + 0.2*x[1] < 0.7)",
    "exchange digital": "0.4*(x[0] - x[1] > 0.2)",
    "best-of spread": "4*clip(max(x) - 1.3, 0, 0.15)",
    "worst-of spread": "2*clip(min(x) - 0.9, 0, 0.4)",
    "worst-of digital": "0.6*(min(x) > 1.1)",
    "mixed corner": "0.5*(x[0] > 1.2)*(x[1] < 0.8)",
    "island": "0.5*(norm(x - 1.3) < 0.15)",
    "product digital": "0.5*(prod(x) > 1.6)",
    "butterflies": "mean(5*pos(0.1 - abs(x - 1.2)))",
}


def constraints(dim):
    return {
        "box": Box([-0.5, -1.0, -0.7][:dim], [0.8, 0.6, 1.0][:dim]),
        "no short": Box(0, 0.8),
        "half open": Box(-0.6, [INF, 0.7, 0.7][:dim]),
        "ball": Ball(0.9),
        "l1": L1Ball(1.2),
        "ellipse": Ellipse([0.6, 1.3, 0.9][:dim]),
    }


#: Every payoff meets every constraint, in two or in three dimensions by turns.
CASES = [(2 + (i + j) % 2, name, kind) for i, name in enumerate(PAYOFFS) for j, kind in enumerate(constraints(2))]


@pytest.mark.parametrize(("dim", "name", "kind"), [*CASES, (3, "exchange digital", "no short")])
def test_finds_at_least_what_brute_force_finds(dim, name, kind):
    x, found, model = searched(PAYOFFS[name], constraints(dim)[kind], dim)
    missed = (brute_force(model, x[:48], 100 if dim == 2 else 17) - found[:48]).clamp_min(0)
    assert missed.mean() < 2e-4
    assert missed.max() < 5e-3


WEIGHTS = torch.linspace(0.4, 1.6, 10, dtype=torch.float64) / 10
#: Each constraint, and its gauge at the weights: a unit of basket costs 1/gauge by the cheapest move.
BASKET = [
    (Box(-0.2, 0.2), WEIGHTS.max() / 0.2),
    (Ball(0.4), WEIGHTS.norm() / 0.4),
    (L1Ball(1.5), WEIGHTS.sum() / 1.5),
]


@pytest.mark.parametrize(("constraint", "gauge"), BASKET)
def test_basket_digital_in_ten_dimensions(constraint, gauge):
    x, found, _ = searched(lambda x: 0.5 * (x @ WEIGHTS > 1.2), constraint, 10)
    exact = (0.5 - (1.2 - x @ WEIGHTS).clamp_min(0) / gauge).clamp_min(0)
    assert (found - exact).max() < 1e-9
    assert (exact - found).mean() < 2e-4


@pytest.mark.parametrize("constraint", [Box(-0.3, 0.3), Ball(0.7), L1Ball(1.0)])
@pytest.mark.parametrize("sign", [1, -1])
def test_all_or_nothing_digital_in_ten_dimensions(constraint, sign):
    x, found, _ = searched(lambda x: 0.6 * (sign * (x - 1) > 0).all(1).double(), constraint, 10)
    exact = (0.6 - constraint.support((sign * (1 - x)).clamp_min(0))).clamp_min(0)
    assert (found - exact).max() < 1e-9
    assert (exact - found).mean() < 2e-4


def test_a_cliff_far_outside_the_sample_is_found():
    x, found, _ = searched("100*(x > 50)", Box(-1, 1), 1)
    assert torch.allclose(found, 50 + x[:, 0], atol=0.01)


def test_a_put_is_searched_down_to_zero_and_no_further():
    x, found, _ = searched("pos(1 - x)", Box(-0.5, 0.5), 1)
    assert torch.allclose(found, (1 - 0.5 * x[:, 0]).clamp_min(0), atol=1e-6)


heights = st.lists(st.floats(0, 1), min_size=3, max_size=8)
limit = st.sampled_from([0.0, 0.3, 1.0, 4.0, INF])


def zigzag(values):
    knots = torch.linspace(0.5, 1.8, len(values), dtype=torch.float64)
    steps = torch.tensor(values, dtype=torch.float64).diff()
    return lambda x: values[0] + ((x - knots[:-1]) / knots.diff()).clamp(0, 1) @ steps


@given(heights, limit, limit)
@settings(max_examples=25)
def test_the_facelift_dominates_has_its_slope_in_c_and_is_idempotent(values, down, up):
    x, found, model = searched(zigzag(values), Box(-down, up), 1, count=256)
    x, order = x[:, 0].sort()
    found = found[order]
    assert (found >= model.payoff(x[:, None]) - 1e-12).all()
    assert (found.diff() <= up * x.diff() + 2e-4).all()
    assert (found.diff() >= -down * x.diff() - 2e-4).all()
    assert torch.allclose(grid_facelift(x, found, down, up), found, atol=2e-4)
    u = torch.cat([x, torch.linspace(0.5, 1.8, len(values), dtype=torch.float64)])[:, None]
    brute = (model.payoff(u) - model.constraint.support(u[None] - x[:, None, None])).amax(1)
    assert torch.allclose(found, brute, atol=2e-4)


def grid_facelift(x, phi, down, up):
    rates, lifted = {(0, -1): down, (0, 1): up}, phi.clone()
    Limits({move: rate for move, rate in rates.items() if rate < torch.inf}, margin=0).lift(
        lifted.numpy(), 0, 0, x.numpy()
    )
    return lifted


@given(st.lists(st.floats(-1, 1), min_size=2, max_size=30), limit, limit)
def test_the_grid_facelift_is_the_maximum_over_all_nodes(values, down, up):
    phi = torch.tensor(values, dtype=torch.float64)
    x = torch.linspace(1, 2, len(phi), dtype=torch.float64) ** 2
    brute = (phi - Box(-down, up).support((x - x[:, None])[..., None])).amax(1)
    assert torch.allclose(grid_facelift(x, phi, down, up), brute)


@pytest.mark.parametrize(("dim", "count", "sign", "limit"), [(6, 5, 1, 0.5), (8, 3, -1, 2.0), (12, 6, 1, 1.0)])
def test_k_of_n_assets_beyond_a_level(dim, count, sign, limit):
    x, found, _ = searched(lambda x: ((sign * (x - 0.9) > 0).sum(1) >= count).double(), Box(-limit, limit), dim)
    cheapest = (sign * (0.9 - x)).clamp_min(0).sort(1).values[:, :count].sum(1)
    assert ((1 - limit * cheapest).clamp_min(0) - found).abs().max() < 2e-3


def test_the_near_side_of_a_small_hill():
    changes = {"dynamics": Diffusion(0, 0.5), "driver": None, "x0": [0] * 6}
    x, found, _ = searched("clip(1 - 5 * (norm(x) - 0.6), 0, 1)", Ball(0.8), 6, **changes)
    assert ((1 - 0.8 * (x.norm(dim=1) - 0.6).relu()).relu() - found).abs().max() < 1e-3


def test_two_baskets_that_must_both_move():
    x, found, _ = searched("(mean(x[:5]) > 0.95) * (mean(x[5:]) < 1.1)", Box(-0.5, 0.5), 10, count=2048)
    distance = (0.95 - x[:, :5]).sum(1).clamp_min(0) + (x[:, 5:] - 1.1).sum(1).clamp_min(0)
    assert ((1 - 0.5 * distance).clamp_min(0) - found).abs().mean() < 2e-4


@pytest.mark.parametrize(
    "problem",
    [
        lambda: claim(
            "clip(1 - 5 * (norm(x) - 0.6), 0, 1)", Ball(0.8), dynamics=Diffusion(0, 0.5), driver="-0.05*y", x0=[0] * 6
        ),
        lambda: claim("sum(x > 1.05) >= 10", Box(-1, 1), dynamics=BlackScholes(0.02, 0.3, 0.4), x0=[1] * 20),
    ],
    ids=["a bump", "10 of 20"],
)
def test_a_bounded_claim_is_not_refused(problem):
    assert 0.1 < discretise(problem()._model, Settings(), torch.device("cpu")).size < 1
