"""``price`` by the networks, against right prices."""

import json
import signal
import subprocess
import sys

import pytest
import torch
from support import ROOT, TINY, cbsde, claim, finish, shipped, wait_for

from cbsde_pl import (
    AccuracyWarning,
    BlackScholes,
    Box,
    Cash,
    DifferentialRates,
    Diffusion,
    IssuerCall,
    KnockIn,
    KnockOut,
    LocalVolatility,
    Pay,
    Problem,
    Quanto,
    netted,
    price,
)
from cbsde_pl.api.network_pricing import StrategyPricing
from cbsde_pl.error_bar.step_bias import StepBias
from cbsde_pl.errors import UnsuitableError
from cbsde_pl.sampling.random import Stream
from cbsde_pl.settings import Settings, TimeSettings
from cbsde_pl.strategy.barriers import Barriers, Paths
from cbsde_pl.strategy.tactics import Onward

SMALL = ("phoenix_1d", "problem.maturity=0.75", "sampling.points=1024", "optim.budget=0.3", "check.paths=16384")


def by_networks(problem, **options):
    quote = price(problem, method="network", progress=False, **options)
    assert "whole solve" not in quote.reason
    return quote


def test_a_claim_without_events_needs_no_network():
    quote = by_networks(shipped("digital"))
    assert abs(quote.price - 75.292) < quote.error + 5e-4 < 0.03
    greeks = quote.greeks(2**15)
    found = [*greeks["delta"], *greeks["gamma"][0], greeks["theta"], *greeks["vega"], greeks["rho"], greeks["limit"]]
    assert found == pytest.approx([1.9509, -0.10860, 18.127, -108.60, 59.900, -17.964], rel=5e-3)
    assert quote.compare()["reserve"] == pytest.approx(75.292 - 50.645, abs=0.04)


def test_a_move_may_leave_a_plateau_and_the_audit_notices_if_it_does_not(monkeypatch):
    quote = by_networks(shipped("leveraged_call"))
    assert abs(quote.price - 12.82095) < quote.error < 0.01
    monkeypatch.setattr(Onward, "__call__", lambda self, *arguments: self.crossing(*arguments))
    monkeypatch.setattr("cbsde_pl.api.network_pricing._MOST_LOSS", 1)
    poor = by_networks(shipped("leveraged_call"), settings={"check.tolerance": 1})
    assert poor.result["error_parts"]["search"] > 1
    assert abs(poor.price - 12.82095) < 0.3


@pytest.mark.parametrize(
    ("name", "known", "its_error", "bar"),
    [
        pytest.param("phoenix_5d", 87.451, 0.01, 5e-4, marks=pytest.mark.slow),
        pytest.param("net_worst_of", 58.614, 5e-3, 1e-3, marks=pytest.mark.slow),
        pytest.param("asian_digital", 51.650, 1e-3, 1e-3, marks=pytest.mark.benchmark),
    ],
)
def test_the_bar_is_narrow_and_holds(name, known, its_error, bar):
    quote = by_networks(shipped(name))
    assert quote.error < bar * known
    assert abs(quote.price - known) < quote.error + its_error


@pytest.mark.benchmark
@pytest.mark.parametrize(
    ("name", "known"), [("phoenix_10d", 80.484), ("daily_barrier_3d", 88.13), ("daily_barrier_5d", 85.393)]
)
def test_the_largest_notes(name, known):
    quote = by_networks(shipped(name))
    assert abs(quote.price - known) < 2 * quote.error < 14e-4 * known


@pytest.mark.slow
def test_a_quanto_note_that_pays_late_has_the_greeks_of_the_grid():
    market = BlackScholes(0.07, [0.2, 0.3], 0.5, 0.03, quanto=[None, Quanto(0.01, 0.2, 0.6)])
    events = [Pay("4 * (min(x) > 85)", [0.5, 1], paid=[1, 1.5]), KnockOut("min(x) > 105", [0.5], 100)]
    terms = {"dynamics": market, "driver": DifferentialRates(0.04, spread=0.01), "x0": [100, 100], "events": events}
    problem = claim("where(min(x) > 85, 100, min(x))", Cash(Box(-250, 250)), **terms)
    ours, grid = by_networks(problem), price(problem, 1, method="grid", progress=False)
    assert abs(ours.price - grid.price) < ours.error + grid.error
    found, known = ours.greeks(), grid.greeks()
    for name in ("delta", "vega", "rho", "dividend", "limit", "theta"):
        assert found[name] == pytest.approx(known[name], rel=0.02), name


@pytest.mark.slow
def test_the_bar_widens_to_cover_poor_networks(monkeypatch):
    monkeypatch.setattr("cbsde_pl.api.network_pricing._MOST_LOSS", 1)
    settings = {"network.width": 1, "optim.budget": 0.02, "sampling.points": 256, "check.tolerance": 1}
    quote = by_networks(shipped("max_call_5d", "problem.dim=2"), settings=settings)
    assert quote.result["error_parts"]["fit"] > 0.05
    assert abs(quote.price - 13.902) < quote.error


def barrier_call(spot, events, rate=0.08, dividend=0.04, maturity=0.5, payoff="pos(x - 100)", limit=None):
    market = BlackScholes(0.07, 0.25, dividend=dividend)
    return Problem(market, DifferentialRates(rate), payoff, limit, spot, maturity, events=events)


@pytest.mark.parametrize(
    ("spot", "rebate", "known", "delta", "vega", "rho"),
    [(100, 3, 6.7924, 0.7508, 5.7424, 14.141), (95.1, 0, 0.092593, 0.9253, 0.0339, 0.4022)],
)
def test_a_barrier_that_is_watched_always_has_its_closed_form_and_greeks(spot, rebate, known, delta, vega, rho):
    quote = by_networks(barrier_call(spot, [KnockOut("x <= 95", "always", rebate)]))
    assert abs(quote.price - known) < quote.error + 1e-5 * known < 5e-4 * known
    greeks = quote.greeks()
    assert [*greeks["delta"], greeks["rho"]] == pytest.approx([delta, rho], rel=0.005)
    assert greeks["vega"] == pytest.approx([vega], rel=0.03, abs=0.005)


def test_a_time_in_a_barrier_ends_a_step():
    events = [KnockOut("x <= 95 and t <= 30/365", "always")]
    quote = by_networks(barrier_call(100, events, 0.05, 0.02, 182 / 365), settings={"sampling.points": 256})
    assert abs(quote.price - 5.36336) < quote.error < 0.003


@pytest.mark.slow
def test_two_barriers_at_one_level_are_touched_together():
    events = [KnockIn(name, "x < 90", "always") for name in ("one", "other")]
    settings = {"check.paths": 2**14, "check.tolerance": 1, "sampling.points": 256, "optim.budget": 0.02}
    both = by_networks(barrier_call(100, events, payoff="one + 100 * (one != other)"), settings=settings)
    alone = by_networks(barrier_call(100, events[:1], payoff="one"))
    assert abs(both.price - alone.price) < both.error + alone.error < 0.04


@pytest.mark.slow
def test_a_barrier_under_a_limit_holds_the_paths_off():
    problem = shipped("up_and_out", "problem.events=[{type: knock_out, when: x > 120, at: always}]")
    quote = by_networks(problem, settings={"check.paths": 2**18, "sampling.points": 2048, "optim.budget": 0.3})
    assert abs(quote.price - 2.53647) < quote.error < 0.01
    found = quote.compare(120)
    assert found["reserve"] == pytest.approx(2.53647 - 2.13916, abs=0.01)
    early, late = (sum(entry["reserve"] for entry in found["by_date"][part]) for part in (slice(24), slice(24, -1)))
    assert early < 0.01 and late > found["reserve"] / 2


@pytest.mark.parametrize("when", ["x > 121 and t < 0.1", "x > where(t < 0.1, 121, 150)"])
def test_a_path_is_held_off_a_barrier_up_to_the_moment_at_which_it_ends_or_moves(when):
    model = barrier_call(100, [KnockOut(when, "always")], limit=Box(-1, 1))._model
    x, h, stream = torch.full((4096, 1), 120.5).double(), 1e-3, Stream("step")
    y, db = model.dynamics.step(0.0, x, h, stream.normal(4096, 1) * h**0.5), stream.normal(4096, 2) * h**0.5
    start = Paths(y, torch.arange(4096), torch.ones(4096).double())
    paths, earned = Barriers(model).step(0.1 - h, x, h, start, db, lambda u: u[:, 0] - 100, 1.0, 1.0)
    assert paths.weight.min() > 0.999 and paths.x.max() <= 121 and -1 < earned.mean() < -0.1


@pytest.mark.slow
def test_a_note_with_a_smile_has_the_price_and_the_vega_of_the_grid():
    market = LocalVolatility(0.07, ROOT / "conf" / "quotes" / "made_up_a.csv", dividend=0.01)
    events = [Pay("2 * (x > 80)", "quarterly"), KnockOut("x > 100", "quarterly", 100)]
    problem = claim("where(x > 80, 100, x)", Cash(Box(-250, 250)), dynamics=market, x0=100, events=events)
    ours, grid = by_networks(problem, dates=1), price(problem, 1, method="grid", progress=False)
    assert abs(ours.price - grid.price) < ours.error + grid.error < 0.1
    found, known = ours.greeks(), grid.greeks()
    for name, share in (("delta", 0.02), ("vega", 0.03), ("dividend", 0.03)):
        assert found[name] == pytest.approx(known[name], rel=share), name
    assert found["vega_expiries"] == known["vega_expiries"]
    assert sum(found["vega_by_expiry"], []) == pytest.approx(sum(known["vega_by_expiry"], []), abs=1)


@pytest.mark.slow
def test_the_bias_of_rough_steps_is_taken_off_and_lies_in_the_bar(monkeypatch):
    market = Diffusion("0.07 * x", "0.4 * x * (1 + 0.8 * tanh(4 - 4 * x))")
    problem = claim("pos(0.7 - x)", None, dynamics=market)
    known = price(problem, method="grid", progress=False).price
    settings = {"sampling.points": 256, "optim.budget": 0.02, "check.paths": 2**17, "check.tolerance": 1}
    monkeypatch.setattr("cbsde_pl.strategy.timetable._BIASED_STEPS", 2)
    quote = by_networks(problem, settings=settings)
    assert abs(quote.price - known) < quote.error < 0.03 * known and quote.result["error_parts"]["time_steps"] > 0
    monkeypatch.setattr("cbsde_pl.api.network_pricing.refined", lambda strategy, *_: (strategy, StepBias()))
    assert abs(by_networks(problem, settings=settings).price - known) > 3 * quote.error


@pytest.mark.slow
def test_a_book_with_a_bought_call_and_a_barrier_has_the_price_of_the_grid():
    def note(*events, quantity=1):
        terms = {"x0": 100, "maturity": 0.75, "events": [Pay("3 * (x > 85)", 3), *events], "quantity": quantity}
        return claim("where(x > 85, 100, x)", None, **terms)

    book = netted([note(KnockOut("x > 120", "always", 100)), note(IssuerCall(100, 3), quantity=-0.5)])
    ours = by_networks(book, settings={"check.paths": 2**16, "sampling.points": 2048})
    grid = price(book, method="grid", progress=False)
    assert abs(ours.price - grid.price) < ours.error + grid.error < 0.15


@pytest.mark.slow
def test_a_callable_note_ends_as_it_does_on_the_grid():
    events = [Pay("3 * (x > 80)", 3), IssuerCall(100, [0.25, 0.5])]
    problem = claim("where(x > 80, 100, x)", Box(-3, 3), x0=100, maturity=0.75, events=events)
    quotes = [by_networks(problem), price(problem, 1, method="grid", progress=False)]
    quotes.append(price(problem, 1, method="network", settings={"facelift.inner": False}, progress=False))
    ours, known, solved = ([date["chance"] for date in quote.endings()["dates"]] for quote in quotes)
    assert min(known) > 0.05 and ours == pytest.approx(known, abs=0.02) and solved == pytest.approx(known, abs=0.03)


def test_delta_sees_a_level_beside_the_spot_at_an_event_tomorrow():
    problem = claim("x", None, x0=100, maturity=5, events=[Pay("10 * (x > 100)", [1 / 365])])
    deviation = 0.3 / 365**0.5
    quote = by_networks(problem, settings={"sampling.points": 256, "optim.budget": 0.02})
    assert quote.delta == pytest.approx([1 + 10 * 0.3989 / (100 * deviation)], rel=0.01)


def test_a_move_today_is_left_to_the_solve():
    problem = claim("clip(x - 0.2, 0, 2.5)", Box(0, 1), dynamics=BlackScholes(0.07, 0.3, dividend=-0.1))
    with pytest.raises(UnsuitableError, match="binds today"):
        StrategyPricing(problem, Settings(time=TimeSettings(1)), progress=False).priced(None)


def test_a_claim_that_is_knocked_out_today_is_worth_its_rebate():
    with pytest.warns(AccuracyWarning, match="already knocked out"):
        quote = by_networks(claim("min(x)", x0=[1] * 5, events=[KnockOut("min(x) < 1.1", "always", 3)]))
    assert (quote.price, quote.error, quote.delta) == (3, 0, [0] * 5)
    assert quote.greeks()["vega"] == [0] * 5 and quote.compare()["reserve"] == 0


def test_any_other_problem_takes_a_whole_solve():
    quote = price(claim(driver=DifferentialRates(0.05, 0.07)), 1, method="network", settings=TINY, progress=False)
    assert "whole solve, since the driver" in quote.reason


@pytest.mark.slow
def test_a_run_directory_is_continued_to_the_last_bit(tmp_path):
    command = ("price", *SMALL, "--method", "network", "--json", "--out", tmp_path)
    first = cbsde(*command).json
    assert json.loads((tmp_path / "quote.json").read_text())["price"] == first["price"]
    assert any(tmp_path.glob("events.out.tfevents.*"))
    earlier, later = sorted(tmp_path.glob("checkpoints/price_*.ckpt"))
    earlier.unlink()
    written = later.stat().st_mtime_ns
    assert cbsde(*command).json["price"] == first["price"]
    assert earlier.exists() and later.stat().st_mtime_ns == written
    assert "other settings" in cbsde(*command, "seed=1").err


@pytest.mark.slow
def test_two_processes_in_mixed_precision_give_the_price_of_the_grid(tmp_path):
    options = ["trainer.devices=2", "trainer.precision=bf16-mixed", "--method", "network", "--json", "--out", tmp_path]
    command = [sys.executable, "-m", "cbsde_pl", "price", *SMALL, *options]
    done = subprocess.run(command, capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout)
    assert abs(found["price"] - cbsde("price", *SMALL, "--json").json["price"]) < found["error"] < 0.05


@pytest.mark.slow
def test_two_processes_that_are_stopped_within_a_fit_go_on_as_one(tmp_path):
    options = [*SMALL, "optim.budget=1", "trainer.checkpoint_seconds=0", "--method", "network", "--json"]
    command = [sys.executable, "-m", "cbsde_pl", "price", *options, "trainer.devices=2", "--out", tmp_path]
    process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
    wait_for(process, tmp_path, "checkpoints/price_00002.partial.ckpt")
    process.terminate()
    outcome = finish(process, 60)  # returns only when the other rank has gone too, since it shares the pipes
    assert outcome.status == 128 + signal.SIGTERM and "Traceback" not in outcome.err
    found = cbsde("price", *options, "--out", tmp_path).json
    assert abs(found["price"] - cbsde("price", *SMALL, "--json").json["price"]) < found["error"] < 0.05
