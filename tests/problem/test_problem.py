"""Constraints, dynamics, drivers, and the refusal of problems that make no sense."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import claim

from cbsde_pl import Ball, BlackScholes, Box, DifferentialRates, Diffusion, InputError, L1Ball, Penalised
from cbsde_pl.problem.description import describe
from cbsde_pl.problem.spec import build_problem
from cbsde_pl.sampling.random import Stream
from cbsde_pl.scheme.linearisation import linearise

vectors = st.lists(st.floats(-5, 5), min_size=3, max_size=3).map(lambda v: torch.tensor([v], dtype=torch.float64))
sets = st.sampled_from(
    [Box([-1, 0, -math.inf], [0.5, 2, 0]), Box(-1, 1), Box(0, 2), Ball(1.5), L1Ball(2), Ball(0), L1Ball(0)]
)


@given(sets, vectors, vectors)
def test_support_and_projection_describe_one_convex_set(constraint, p, y):
    inside = constraint.project(p)
    assert torch.allclose(constraint.project(inside), inside)
    assert (inside * y).sum() <= constraint.support(y) + 1e-9
    normal = p - inside
    assert constraint.support(normal).item() == pytest.approx((inside * normal).sum().item(), abs=1e-9)


def test_black_scholes_steps_have_the_exact_moments():
    model = claim("x[0]", dynamics=BlackScholes([0.1, -0.2], [0.2, 0.5], -0.6), x0=[1, 2])._model
    db = torch.special.ndtri(Stream(0).sobol(2**14, 2)) * math.sqrt(2)
    x = model.dynamics.step(0.0, model.x0.repeat(len(db), 1), 2.0, db)
    assert x.mean(0).tolist() == pytest.approx([math.exp(0.2), 2 * math.exp(-0.4)], rel=2e-3)
    assert x.log().T.cov().flatten().tolist() == pytest.approx([0.08, -0.12, -0.12, 0.5], rel=2e-3)


MATRIX = Diffusion("0.1 - x", [["0.2", "0.1*x[0]"], [0, "0.4"]])


@pytest.mark.parametrize("dynamics", [BlackScholes([0.1, 0.0], [0.2, 0.5], 0.4), MATRIX])
@pytest.mark.parametrize("driver", [DifferentialRates(0.02, 0.09, "x[0]*t"), "0.3*z[0] - norm(z) - y"])
def test_the_reduced_driver_and_pricing_drift_give_the_same_equation(dynamics, driver):
    model, stream = claim("x[0]", dynamics=dynamics, driver=driver, x0=[1, 2])._model, Stream(1)
    x, y, delta = stream.uniform(9, 2) + 0.5, stream.normal(9), stream.normal(9, 2)
    z = model.dynamics.to_z(0.3, x, delta)
    assert torch.allclose(z, (model.dynamics.vol_at(0.3, x).mT @ delta[..., None])[..., 0])
    assert torch.allclose(model.dynamics.to_delta(0.3, x, z), delta)
    original = (model.dynamics.drift_at(0.3, x) * delta).sum(1) + model.driver(0.3, x, y, z)
    reduced = (model.driver.pricing_drift(0.3, x) * delta).sum(1) + model.driver.reduced(0.3, x, y, delta)
    assert torch.allclose(original, reduced)


def test_bergmans_driver():
    model = claim(driver=DifferentialRates(0.05, 0.09))._model
    x, y, z = torch.tensor([[2.0]]).double(), torch.tensor([0.5]).double(), torch.tensor([[0.6]]).double()
    cash_in_shares = 0.6 / 0.3
    assert model.driver(0.0, x, y, z).item() == pytest.approx(-0.025 - 0.02 * cash_in_shares + 0.04 * 1.5)


def test_slopes_are_right_for_a_driver_that_leaves_torch():
    def driver(t, x, y, z):
        return -0.1 * y + torch.from_numpy(np.square(z.detach().numpy()).sum(1))

    model, delta = claim(driver=driver, dynamics=Diffusion(0, 1))._model, Stream(2).normal(50, 1)
    _, rate, drift = linearise(model.driver, 0.0, delta, delta[:, 0], delta)
    assert torch.allclose(rate, torch.full_like(rate, -0.1))
    assert torch.allclose(drift, 2 * delta, atol=1e-3)


@pytest.mark.parametrize(("vol", "positive"), [("0.3*x", True), ("0.3*sqrt(x)", True), (0.3, False)])
def test_a_diffusion_that_cannot_cross_zero_is_positive(vol, positive):
    assert claim(dynamics=Diffusion(0, vol))._model.dynamics.floor.isfinite().item() == positive


@pytest.mark.parametrize(
    "payoff",
    [
        lambda x: x @ torch.ones(2, dtype=torch.float32),
        lambda x: np.sum(x, axis=1),
        lambda x: x.sum(1, keepdim=True),
        lambda x: x.mul_(2).sum(1) / 2,
    ],
)
def test_callables_in_float32_numpy_or_in_place_work(payoff):
    x = torch.tensor([[1.0, 2.0]], dtype=torch.float64)
    assert claim(payoff, x0=[1, 1])._model.payoff(x).tolist() == [3]
    assert x.tolist() == [[1, 2]]


class Shifted:
    def support(self, y):
        return torch.maximum(y, 2 * y).sum(1)

    def project(self, p):
        return p.clamp(1, 2)


class Inconsistent(Shifted):
    def project(self, p):
        return p.clamp(-1, 1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: BlackScholes(0.1, -0.3), "sigma.*positive"),
        (lambda: BlackScholes(math.nan, 0.3), "mu holds NaN"),
        (lambda: BlackScholes("high", 0.3), "mu must be a number"),
        (lambda: BlackScholes(0, 0.3, [[1, 0.5], [0.4, 1]]), "symmetric"),
        (lambda: claim("x[0]", dynamics=BlackScholes(0, 0.3, -0.6), x0=[1] * 3), "not positive definite"),
        (lambda: claim(dynamics=BlackScholes(0, [0.3, 0.2])), "sigma has 2 entries"),
        (lambda: claim("x[0]", dynamics=Diffusion(0, [1, 0]), x0=[1, 1]), "no noise.*dynamics.traded"),
        (lambda: claim(dynamics=Diffusion(lambda t, x: x[:, 0], 1)), r"drift returned shape.*\(n, d\)"),
        (lambda: claim(maturity=-1), "maturity"),
        (lambda: claim(x0=[-1]), "x0 must be positive"),
        (lambda: claim(x0=[1] * 1001), "limit"),
        (lambda: DifferentialRates(0.05, 0.03), "borrow.*below"),
        (lambda: Box(0.1, 1), "does not contain 0"),
        (lambda: Ball(-1), "radius"),
        (lambda: claim(constraint=Box([-1, -1], 1)), "lower has 2 entries"),
        (lambda: claim(constraint=Shifted()), "does not contain 0"),
        (lambda: claim(constraint=Inconsistent()), "different sets"),
        (lambda: claim(constraint=0.5), "constraint must be"),
        (lambda: claim("pos(x - 1)", x0=[1, 1]), "one value per asset"),
        (lambda: claim(lambda x: x.sum()), "payoff returned shape"),
        (lambda: claim(lambda x: (x[:, 0] - 1).log()), "payoff returned NaN"),
        (lambda: claim(lambda x: x[:, 5]), "payoff.*IndexError"),
        (lambda: claim(driver=lambda x: x), r"driver\(t, x, y, z\) failed"),
        (lambda: claim("9**9**9**9"), "infinity"),
    ],
)
def test_bad_problems_are_named(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_a_description_rebuilds_the_problem():
    driver = Penalised(DifferentialRates(0.01, 0.02, "k*x[0]"), Box([0, -math.inf], 1), 3)
    spec = describe(claim("max(x)", L1Ball(2), dynamics=MATRIX, driver=driver, x0=[1, 2], parameters={"k": 2}))
    assert describe(build_problem(spec)) == spec
    assert spec["driver"]["constraint"] == {"type": "box", "lower": [0, -math.inf], "upper": 1}
