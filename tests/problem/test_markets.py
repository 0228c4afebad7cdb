"""Dividends, curves, tables, factors and correlations of ±1."""

import ast
import math
import shutil

import pytest
import torch
from support import TINY, call, cbsde, claim, shipped

from cbsde_pl import (
    AccuracyWarning,
    BlackScholes,
    Curve,
    DifferentialRates,
    Diffusion,
    Heston,
    InputError,
    Problem,
    load,
    reference,
    solve,
)
from cbsde_pl.problem.description import describe
from cbsde_pl.problem.spec import build_problem
from cbsde_pl.sampling.random import Stream
from cbsde_pl.sampling.transitions import advance


@pytest.mark.parametrize(("name", "price"), [("fx_digital", 565_517), ("short_fee", 25.068), ("earnings", 9.01669)])
def test_finite_differences_take_the_market(name, price):
    assert reference(shipped(name)).price == pytest.approx(price, rel=1e-4)


def test_one_step_across_curves_has_the_exact_law():
    market = BlackScholes(
        0, [Curve([0.3, 1], [0.5, 0.1]), Curve([0.6, 1], [0.2, 0.4])], 0.8, [Curve([0.5, 2], [0.04, 0]), 0]
    )
    model = claim(
        "x[0]", None, dynamics=market, driver=DifferentialRates(Curve([0.2, 1], [0.01, 0.06])), x0=[1, 1]
    )._model
    shocks = torch.tensor([[0.0, 0.0], [1, 0], [0, 1]], dtype=torch.float64)
    logs = advance(model, 0.0, torch.ones(3, 2).double(), 1.0, shocks, Stream(), 1).log()
    factor, cross = logs[1:] - logs[0], 0.8 * (0.3 * 0.1 + 0.3 * 0.02 + 0.4 * 0.04)
    assert (factor.T @ factor).flatten().tolist() == pytest.approx([0.082, cross, cross, 0.088])
    assert logs[0].tolist() == pytest.approx([0.05 - 0.02 - 0.041, 0.05 - 0.044])


@pytest.mark.slow
def test_the_backtest_earns_the_dividend_and_pays_the_fee():
    market, driver = (
        BlackScholes(0.07, 0.3, dividend=0.06),
        DifferentialRates(Curve([0.5, 1], [0, 0.08]), short_fee=0.1),
    )
    solution = solve(claim("abs(x - 1)", None, dynamics=market, driver=driver), 4)
    assert solution.price == pytest.approx(reference(solution.problem).price, rel=1e-3)
    assert abs(solution.backtest(2000, 100)["learned"]["surplus_mean"]) < 2e-3  # the fee alone costs 0.02


@pytest.mark.parametrize(
    "text",
    ["t,vol,note\n0.4,0.15,\n0.44,0.6,earnings\n1,0.15,\n", "Vols\n\nSigma;Time\n15%;1\n15%;0,4\n60%;0,44\n"],
    ids=["plain", "from a spreadsheet"],
)
def test_a_curve_beside_its_config_is_stored_in_the_run(text, tmp_path):
    folder = tmp_path / "desk"
    folder.mkdir()
    (folder / "vols.csv").write_text(text, encoding="utf-16")
    assert cbsde("configs", "earnings", folder / "claim.yaml").status == 0
    problem = Problem.from_config(folder / "claim.yaml", "problem.dynamics.sigma=vols.csv")
    assert describe(problem) == describe(shipped("earnings"))
    solve(problem, 1, out=tmp_path / "run", settings=TINY)
    shutil.rmtree(folder)
    assert describe(load(tmp_path / "run").problem) == describe(problem)


@pytest.mark.parametrize(
    "text",
    ["t,x,vol\n0,80,0.3\n0,120,0.2\n1,80,0.4\n1,120,0.1\n", "time;120;80\n1;10%;40%\n0;0,2;0,3\n"],
    ids=["long", "wide"],
)
def test_a_table_of_local_volatilities(text, tmp_path):
    (tmp_path / "surface.csv").write_text(text)
    problem = claim(dynamics=Diffusion(0, tmp_path / "surface.csv"), x0=[100])
    x = torch.tensor([[50.0], [90.0], [200.0]], dtype=torch.float64)
    for model in (problem._model, build_problem(describe(problem))._model):
        assert (model.dynamics.vol_at(0.5, x) / x)[:, 0].tolist() == pytest.approx([0.35, 0.3, 0.15])
    with pytest.raises(InputError, match="moneyness"):
        claim(dynamics=Diffusion(0, tmp_path / "surface.csv"))
    (tmp_path / "surface.csv").write_text("t,80,ATM,120\n0,0.3,0.25,0.2\n")
    with pytest.raises(InputError, match="no spot"):
        Diffusion(0, tmp_path / "surface.csv")


def test_the_nearest_correlation_that_is_offered_is_accepted():
    estimated = [[1, 0.9, 0.7], [0.9, 1, 0.3], [0.7, 0.3, 1]]
    with pytest.raises(InputError, match="nearest valid") as refusal:
        BlackScholes(0, 0.3, estimated)
    offered = ast.literal_eval(str(refusal.value).rpartition(": ")[2])
    assert BlackScholes(0, 0.3, offered).correlation[0, 1] == pytest.approx(0.89458, abs=1e-4)  # Rebonato and Jäckel's


@pytest.mark.slow
def test_opposite_assets_are_one_source_of_risk():
    problem = claim("pos(x[0] - 1) + x[0] * x[1]", None, dynamics=BlackScholes(0.07, 0.3, -1), x0=[1, 1])
    assert solve(problem, 4, 1).price == pytest.approx(call(1, 1) + math.exp(0.05 - 0.09), rel=2e-3)


@pytest.mark.parametrize(
    ("drift", "vol", "traded", "warns"),
    [
        (["0.03 * x[0]", "3 * (0.35 - x[1])"], ["abs(x[1]) * x[0]", 0.03], None, True),
        (["0.03 * x[0]", "0.5 * (0.2 - x[1])"], ["sqrt(x[1]) * x[0]", "0.5 * sqrt(x[1])"], None, True),
        (["0.03 * x[0]", "3 * (0.35 - x[1])"], ["abs(x[1]) * x[0]", 0.03], [0], False),
        ("[-0.2, 0.1] * x", "0.3 * x", None, False),
    ],
)
def test_a_factor_that_is_taken_for_an_asset_is_pointed_out(drift, vol, traded, warns):
    problem = claim("pos(x[0] - 100)", None, dynamics=Diffusion(drift, vol, traded=traded), x0=[100, 0.2])
    model = problem._model
    assert len(model.driver.cautions(model.x0, 1.0)) == warns
    if warns:
        with pytest.warns(AccuracyWarning, match=r"x\[1\].*dynamics.traded"):
            solve(problem, 1, settings=TINY | {"time.substeps": 8, "optim.budget": 0.01})


def test_a_variance_that_touches_zero_keeps_its_mean_and_variance():
    kappa, theta, xi, v0 = 0.5, 0.04, 1.0, 0.01
    model = claim("x[0]", None, dynamics=Heston(0, kappa, theta, xi, -0.9), x0=[1, v0])._model
    stream = Stream("variance")
    v = advance(model, 0.0, model.x0.repeat(2**17, 1), 0.5, stream.normal(2**17, 2) * 0.5**0.5, stream, 16)[:, 1]
    fade = math.exp(-kappa / 2)
    assert v.mean() == pytest.approx(theta + (v0 - theta) * fade, rel=0.03)
    assert v.var() == pytest.approx(xi**2 / kappa * (1 - fade) * (v0 * fade + theta * (1 - fade) / 2), rel=0.06)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Curve([0, 1], [0.1, 0.2]), "not 0"),
        (lambda: Curve([1, 2], [0.1]), "one value for each time"),
        (lambda: claim(dynamics=BlackScholes(0, Curve([0.5], [0.2]))), "sigma ends at t = 0.5"),
        (lambda: BlackScholes(0, Curve([1, 2], [0.2, 0])), "positive"),
        (lambda: DifferentialRates(Curve([1, 2], [0.01, 0.06]), 0.05), "borrow.*below"),
        (lambda: DifferentialRates(0.05, short_fee=-0.01), "short_fee is negative"),
        (lambda: claim(dynamics=BlackScholes(0, 0.2, dividend=0.02), driver="-0.05 * y"), "Use DifferentialRates"),
        (lambda: claim(dynamics=Heston(0, 1, 0.04, 0.5, -0.5)), "spot and its variance"),
        (lambda: Heston(0, 1, 0.04, 0.5, -5), "rho"),
        (lambda: claim(dynamics=Diffusion(0, 1, traded=[1])), "from 0 to 0"),
        (lambda: BlackScholes(0, "missing.csv"), "Cannot read missing.csv"),
    ],
)
def test_bad_markets_are_named(make, message):
    with pytest.raises(InputError, match=message):
        make()
