"""The fit, the market that it makes, and prices under it."""

import dataclasses
import json
import math

import numpy as np
import pytest
import torch
from audit_smiles import differences, generate
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import ndtri
from ssvi import NOTE, Ssvi
from support import TINY, call, cbsde, claim, shipped

from cbsde_pl import (
    BlackScholes,
    Curve,
    DifferentialRates,
    Dividends,
    Heston,
    InputError,
    LocalVolatility,
    Quanto,
    RunDirectoryError,
    VolSurface,
    load,
    price,
    solve,
)
from cbsde_pl.problem.description import describe
from cbsde_pl.problem.spec import build_problem
from cbsde_pl.report.market import fit_figures
from cbsde_pl.surfaces import black
from cbsde_pl.surfaces.bootstrap import Bootstrap

SMILE = NOTE[0]
SURFACE = SMILE.surface(months=(3, 6, 12))
MARKET = LocalVolatility(0.07, SURFACE, dividend=0.005)


def option(payoff="pos(x - 100)", dynamics=MARKET, **changes):
    return claim(
        payoff, **{"constraint": None, "dynamics": dynamics, "x0": [100.0], "settings": {"time.dates": 1}} | changes
    )


def quoted_call(strike, t=1.0, shift=0.0, forward=None):
    forward = forward or 100 * math.exp(0.045 * t)
    return call(forward * math.exp(-0.05 * t), strike, SMILE.implied(t, strike / 100) + shift, 0.05, t)


def fit_of(problem):
    return problem._model.dynamics.fits[0]


def test_a_flat_surface_gives_the_black_scholes_price():
    flat = VolSurface(["3M"] * 3 + ["2Y"] * 3, [80, 100, 120] * 2, [30] * 6)
    for surface in (flat, 0.3, Curve.from_implied_vols([0.5, 1], [0.2, 0.3])):
        assert price(option("pos(x - 110)", LocalVolatility(0.07, surface))).price == pytest.approx(
            call(100, 110), 1e-4
        )


def test_quoted_options_have_their_prices_and_the_local_volatility_is_dupires():
    for strike, t in ((70, 1.0), (100, 0.25), (120, 0.5)):
        assert price(option(f"pos(x - {strike})", maturity=t)).price == pytest.approx(quoted_call(strike, t), abs=3e-3)
    shares = np.linspace(0.6, 1.3, 15)
    found = option()._model.dynamics.relative_vol(0.85, torch.tensor(100 * shares)[:, None])[:, 0]
    assert found.numpy() == pytest.approx(SMILE.local(np.array(0.85), shares), rel=0.03)


def test_the_quotes_hold_beside_cash_dividends():
    market = LocalVolatility(0.07, SURFACE, dividend=0.005, cash_dividends=Dividends([0.1, 0.5, 0.8], 2))
    forward = 100 * math.exp(0.045) - sum(2 * math.exp(0.045 * (1 - t)) for t in (0.1, 0.5, 0.8))
    assert price(option("pos(x - 90)", market)).price == pytest.approx(quoted_call(90, forward=forward), abs=4e-3)


def test_a_quanto_is_fitted_in_its_own_currency_and_drifts_with_its_local_volatility():
    def forward(correlation):
        market = LocalVolatility(0.07, SURFACE, dividend=0.005, quanto=Quanto(0.05, 0.2, correlation))
        return option("x", market, driver=DifferentialRates(0.0))

    assert price(dataclasses.replace(forward(0), payoff="pos(x - 90)")).price == pytest.approx(
        quoted_call(90) * math.exp(0.05), abs=3e-3
    )
    model = forward(0.5)._model
    x = torch.tensor([[70.0], [120.0]], dtype=torch.float64)
    right = 0.045 - 0.5 * 0.2 * SMILE.local(np.array(0.85), np.array([0.7, 1.2]))
    assert (model.driver.pricing_drift(0.85, x) / x)[:, 0].numpy() == pytest.approx(right, abs=1e-3)


@pytest.mark.slow
@settings(max_examples=10, derandomize=True, deadline=None, database=None)
@given(st.floats(0.08, 0.9), st.floats(-0.9, 0.5), st.floats(0.2, 2.0), st.floats(0, 0.15), st.integers(0, 2**30))
def test_no_fit_has_a_negative_density_or_forward_variance(sigma, rho, eta, noise, seed):
    t, z = (part.ravel() for part in np.meshgrid([0.1, 0.13, 0.2], np.linspace(-2, 2, 7)))
    shares = np.exp(z * sigma * t**0.5)
    vols = Ssvi(sigma, rho, eta, 0.05).implied(t, shares) * np.exp(noise * np.random.default_rng(seed).normal(size=21))
    fit = fit_of(option(dynamics=LocalVolatility(0, VolSurface(t, 100 * shares, vols)), maturity=0.2))
    k = np.linspace(-2, 2, 41) * sigma * 0.1**0.5
    bootstrap, earlier = Bootstrap(fit.local, fit.carry, fit.expiries[-1]), 0 * k
    for expiry in fit.expiries:
        bootstrap.aim(expiry)
        bootstrap.accept(fit.local.rows[bootstrap.periods[0]])
        deviations = bootstrap.implied_vols(k) * expiry**0.5
        calls = black.time_value(k, deviations) + np.maximum(1 - np.exp(k), 0)
        assert np.diff(np.diff(calls) / np.diff(np.exp(k))).min() > 0 and (deviations > earlier).all()
        earlier = deviations
    # Those are the prices under the local volatility, by another method.
    strike = float(fit.carry.forward(expiry) * np.exp(k[10]))
    put = differences(fit.local, 0.0, 0.05, [expiry], lambda x, *_: np.maximum(strike - x, 0), math.inf, 1000)
    found = black.implied_deviation(k[10], np.array(put / fit.carry.forward(expiry)))
    assert found == pytest.approx(deviations[10], rel=3e-3)


def test_stale_quotes_and_a_stale_expiry_are_set_aside():
    t, share = (part.ravel() for part in np.meshgrid([0.25, 0.3, 0.35, 0.5], np.linspace(0.7, 1.2, 11)))
    vols = SMILE.implied(t, share) + 0.06 * (t == 0.3) + 0.04 * ((t == 0.5) & np.isclose(share, 0.9))
    problem = option("pos(x - 90)", LocalVolatility(0, VolSurface(t, 100 * share, vols), dividend=0.005), maturity=0.5)
    aside = [(row["t"], round(row["strike"])) for row in fit_figures(fit_of(problem))["set_aside"]]
    assert aside == [*((0.3, strike) for strike in range(70, 125, 5)), (0.5, 90)]
    with pytest.warns(match="sets 12 of 44 aside"):
        assert price(problem).price == pytest.approx(quoted_call(90, 0.5), abs=5e-3)


def chain(path):
    lines = ["expiry,strike,call,put"]
    for t, strike in ((t, strike) for t in (0.5, 1.0) for strike in range(60, 140, 4)):
        value = quoted_call(strike, t)
        put = value - 100 * math.exp(-0.005 * t) + strike * math.exp(-0.05 * t)
        lines.append(f"{t},{strike},{value + 3 * (strike == 92):.4f},{put:.4f}")
    path.write_text("\n".join(lines))
    return path


@pytest.mark.slow
def test_a_chain_gives_the_yield_in_spite_of_a_stale_price(tmp_path):
    problem = option("pos(x - 92)", LocalVolatility(0.07, chain(tmp_path / "chain.csv")))
    assert float(problem._model.dynamics.yields.mean(0, 1)) == pytest.approx(0.005, abs=1e-5)
    assert price(problem).price == pytest.approx(quoted_call(92), abs=3e-3) and not problem._model.cautions()
    assert {row["reason"] for row in fit_figures(fit_of(problem))["set_aside"]} == {
        "the call is +3 off put-call parity"
    }
    again = build_problem(json.loads(json.dumps(describe(problem))))
    assert describe(again) == describe(problem) and price(again, 1).price == price(problem).price
    stated = option(dynamics=LocalVolatility(0.07, tmp_path / "chain.csv", dividend=0), driver=DifferentialRates(0.02))
    assert [note[18:36] for note in build_problem(describe(stated))._model.cautions()] == [
        "its forward for t ",
        "its prices imply a",
    ]


def test_a_wing_without_bids_is_not_filled_from_options_deep_in_the_money(tmp_path):
    lines = ["expiry,strike,call,put"]
    for strike in range(40, 160, 2):
        put = quoted_call(strike, 0.05) - 100 * math.exp(-0.005 * 0.05) + strike * math.exp(-0.05 * 0.05)
        lines.append(f"0.05,{strike},{quoted_call(strike, 0.05) + 0.3 * (strike < 60):.2f},{max(put, 0):.2f}")
    (tmp_path / "chain.csv").write_text("\n".join(lines))
    fit = fit_of(option(dynamics=LocalVolatility(0, tmp_path / "chain.csv"), maturity=0.05))
    assert fit.quotes.strikes.min() > 60 and fit.error < 1e-3


def test_a_long_step_has_the_quoted_law():
    model, scores = option()._model, torch.from_numpy(ndtri((np.arange(20_000) + 0.5) / 20_000))[:, None]
    x = model.x0.repeat(len(scores), 1)
    x = model.dynamics.step(0.0, x, 0.5, scores * 0.5**0.5, model.driver.pricing_drift(0.0, x, 0.5))
    for strike in (70, 100, 115):
        assert float((x - strike).relu().mean()) * math.exp(-0.025) == pytest.approx(
            quoted_call(strike, 0.5), abs=0.012
        )


def test_flat_assets_step_as_under_black_scholes():
    sigma, noise = (
        [0.2, Curve([0.3, 1], [0.5, 0.1])],
        torch.randn(9, 2, generator=torch.Generator().manual_seed(0)).double(),
    )
    markets = [
        option("min(x)", kind(0.07, sigma, 0.6), x0=[1, 2])._model.dynamics for kind in (LocalVolatility, BlackScholes)
    ]
    for shifts in ([0, 0], [0.02, -0.01]):
        own, right = (m.shifted(torch.tensor(shifts), 0.3).step(0.1, noise.exp(), 0.6, noise) for m in markets)
        assert own.numpy() == pytest.approx(right.numpy(), rel=1e-3)


def test_a_shifted_market_raises_the_quotes_and_stays_put_when_the_spot_moves():
    problem = option("pos(x - 90)")
    market = problem._model.dynamics.shifted(torch.tensor([-0.04]))
    assert price(dataclasses.replace(problem, dynamics=market)).price == pytest.approx(
        quoted_call(90, shift=-0.04), abs=4e-3
    )
    x = torch.tensor([[80.0], [105.0]], dtype=torch.float64)
    moved = dataclasses.replace(problem, dynamics=market, x0=[85.0])._model.dynamics
    assert torch.equal(moved.vol_at(0.4, x), market.vol_at(0.4, x))
    with pytest.raises(InputError, match="leaves little or nothing"):
        market.shifted(torch.tensor([-2.0]))
    with pytest.raises(InputError, match="Heston has no implied volatilities"):
        option("x[0]", Heston(0, 1, 0.04, 0.5, -0.5), x0=[1, 0.04])._model.dynamics.shifted(torch.ones(1))


def test_a_quoted_option_has_blacks_vega_at_its_own_expiry():
    greeks = price(option("pos(x - 90)", maturity=0.5)).greeks()
    vega = (quoted_call(90, 0.5, 1e-5) - quoted_call(90, 0.5)) / 1e-5
    assert greeks["vega"] == pytest.approx([vega], rel=2e-3) and greeks["vega_expiries"] == [0.25, 0.5]
    assert np.ravel(greeks["vega_by_expiry"]) == pytest.approx([0, vega], abs=3e-3 * vega)


def test_a_claim_outside_the_quotes_warns():
    market = LocalVolatility(0.07, [SMILE.surface(months=(6,), percents=(80, 90, 100, 110, 120)), 0.2])

    def notes(payoff, maturity=0.5):
        return " ".join(option(payoff, market, x0=[100, 100], maturity=maturity)._model.cautions())

    assert not notes("min(x) > 78") and not notes("x[0] ** 2 * (x[1] > 60)") and not notes("pos(mean(x) - 90)")
    assert "surface[0]: the claim has a level of 60" in notes("where(min(x) > 60, 100, min(x))")
    assert "level of 150" in notes(lambda x: (x[:, 0] - 150).relu())
    assert "maturity of 1 lies well outside" in notes("min(x)", 1)


@pytest.mark.parametrize(
    ("surface", "cause"),
    [
        (lambda: VolSurface([1, 1], [0.9, 1.1], [0.2, 0.2]), "far from the spot of 100"),
        (lambda: VolSurface([10, 30, 90], [100] * 3, [0.2] * 3), "look like days"),
        (lambda: VolSurface([0.5, 1], [90, 100, 110], [0.2] * 6), "an entry for every quote"),
        (lambda: VolSurface(["2027-03-19"], [100], [0.2]), "needs problem.valuation_date"),
        (lambda: [SURFACE, SURFACE], "2 entries for 1 assets"),
        (lambda: -0.2, "must be positive"),
    ],
)
def test_bad_surfaces_are_refused(surface, cause):
    with pytest.raises(InputError, match=cause):
        option(dynamics=LocalVolatility(0.07, surface()))


def test_implied_deviations_invert_blacks_formula():
    z, deviation = np.meshgrid(np.linspace(-6, 6, 13), [0.002, 0.2, 2.0])
    found = black.implied_deviation(z * deviation, black.time_value(z * deviation, deviation))
    assert found == pytest.approx(deviation, rel=1e-8)
    assert np.isnan(black.implied_deviation(np.zeros(3), np.array([-0.1, 0.0, 1.5]))).all()


@pytest.mark.slow
def test_the_callable_note_with_one_smile_and_with_three():
    three = shipped("callable_3d_smile")
    one = dataclasses.replace(three, dynamics=LocalVolatility(0.07, three.dynamics.surface[0], None, 0.005), x0=[100])
    assert price(one).price == pytest.approx(98.615, rel=5e-4)
    assert price(dataclasses.replace(one, constraint=None)).price == pytest.approx(98.2745, rel=5e-4)
    assert price(three).price == pytest.approx(97.13, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_the_bar_holds_plain_differences(seed):
    drawn = generate(seed, most_assets=2)
    quote = price(drawn.problem)
    assert abs(quote.price - drawn.price) < quote.error + 2 * drawn.noise


@pytest.mark.slow
def test_the_market_command_shows_the_fit(tmp_path):
    assert cbsde("configs", "callable_3d_smile", tmp_path / "note.yaml").status == 0
    names = "problem.names=[A,B,C]"
    found = cbsde("market", tmp_path / "note.yaml", names, "--out", tmp_path / "m.html", "--json").json
    assert list(found["assets"]) == ["A", "B", "C"] and not found["warnings"]
    assert all(asset["error"]["rms"] < 3e-4 for asset in found["assets"].values())
    assert (tmp_path / "m.html").read_text().count("<img") == 3
    assert "no surface of quotes" in cbsde("market", "digital").err


@pytest.mark.slow
def test_a_run_keeps_its_fit_without_the_file(tmp_path):
    problem = option("clip(x - 100, 0, 10)", LocalVolatility(0.07, chain(tmp_path / "chain.csv")), maturity=0.5)
    solved = solve(problem, 1, settings=TINY, out=tmp_path / "run", progress=False)
    (tmp_path / "chain.csv").unlink()
    assert describe(load(tmp_path / "run").problem) == describe(problem)
    assert solve(problem, 1, settings=TINY, out=tmp_path / "run", progress=False).price == solved.price
    with pytest.raises(RunDirectoryError, match="has other quotes"):
        solve(dataclasses.replace(problem, dynamics=MARKET), 1, settings=TINY, out=tmp_path / "run", progress=False)
