"""``price`` by the networks, against right prices."""

import json
import subprocess
import sys

import pytest
from support import TINY, cbsde, claim, shipped

from cbsde_pl import AccuracyWarning, BlackScholes, Box, Cash, DifferentialRates, KnockOut, Pay, Quanto, price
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


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "known", "its_error", "bar"),
    [("phoenix_5d", 87.451, 0.01, 5e-4), ("asian_digital", 51.650, 1e-3, 1e-3), ("net_worst_of", 58.614, 5e-3, 1e-3)],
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
    settings = {"network.width": 3, "optim.budget": 0.02, "sampling.points": 256, "check.tolerance": 1}
    quote = by_networks(shipped("max_call_5d", "problem.dim=2"), settings=settings)
    assert quote.result["error_parts"]["fit"] > 0.05
    assert abs(quote.price - 13.902) < quote.error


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
