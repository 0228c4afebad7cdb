"""The commands that use a finished run, and sweeps."""

import math
import statistics

import pytest
import torch
from support import TINY, cbsde, claim, rows, words

from cbsde_pl import DifferentialRates, load, solve
from cbsde_pl.backtest.trading import Scenarios, trade


def test_the_learned_hedge_covers_the_digital_and_the_clipped_one_does_not(digital_run):
    summary = cbsde("backtest", digital_run, "--json").json
    learned, clipped = summary["learned"], summary["clipped"]
    assert clipped["capital"] == pytest.approx(50.645, abs=0.01)
    assert learned["shortfall_mean"] < 1 < 5 < clipped["shortfall_mean"]
    assert 0 < learned["limit_binds"] < 0.5


@pytest.mark.parametrize(("capital", "rate"), [(3.0, 0.02), (0.5, 0.1)])
def test_trading_is_self_financing_at_the_two_rates(capital, rate):
    model = claim("x", driver=DifferentialRates(0.02, 0.1))._model
    prices = torch.tensor([[[1.0], [1.4], [0.9]]], dtype=torch.float64)
    trades = trade(model, lambda t, x: (x[:, 0] * 0 + capital, x * 0 + 2), Scenarios([0, 0.3, 1], prices, ["a"]))
    assert trades.surplus.item() == pytest.approx((capital - 2) * math.exp(rate) + 0.9)


def test_a_backtest_on_given_prices_is_exported(digital_run, tmp_path):
    (tmp_path / "p.csv").write_text("Path;T;X1\n=a;0;100\n=a;0,25;97\n=a;0,5;95\nb;0;100\nb;0,5;110\n")
    summary = cbsde("backtest", digital_run, "--prices", tmp_path / "p.csv", "--out", tmp_path / "o.csv", "--json").json
    table = rows((tmp_path / "o.csv").read_text())
    assert (summary["paths"], [row["path"] for row in table]) == (2, ["'=a"] * 3 + ["b"] * 2)
    price, shares = float(table[3]["wealth"]), float(table[3]["holding1"])
    assert float(table[4]["wealth"]) == pytest.approx((price - 100 * shares) * math.exp(0.015) + 110 * shares)
    assert float(table[2]["K"]) == pytest.approx(100 - 5 * 5, abs=0.1)


@pytest.mark.parametrize(
    ("data", "message"),
    [("0,100\n0.2,99\n", "end at T"), ("0,100\n0,99\n0.5,1\n", "twice"), ("0,100\n0.5,-1\n", "state space")],
)
def test_bad_price_paths(digital_run, tmp_path, data, message):
    (tmp_path / "p.csv").write_text("t,x1\n" + data)
    outcome = cbsde("backtest", digital_run, "--prices", tmp_path / "p.csv")
    assert (outcome.status, message in outcome.err) == (2, True)


@pytest.mark.slow
def test_check_tightens_the_bound(digital_run):
    again = cbsde("check", digital_run, "--json").json
    assert again["lower_bound_stderr"] < 0.6 * load(digital_run).result["lower_bound_stderr"]
    assert again["lower_bound"] == pytest.approx(75.292, abs=3 * again["lower_bound_stderr"])
    assert again["warning"] is None


def test_a_run_from_python_is_checked_with_its_problem(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    source = "from support import claim\nproblem = claim(lambda x: x[:, 0] > 1)\n"
    (tmp_path / "desk_claim.py").write_text(source)
    solve(claim(lambda x: x[:, 0] > 1), dates=1, out="run", settings=TINY)
    refused = cbsde("check", "run")
    assert (refused.status, "--problem" in refused.err) == (2, True)
    assert cbsde("check", "run", "--problem", "desk_claim:problem", "--paths", 64, "--json").json["check_paths"] == 64


@pytest.mark.slow
def test_a_sweep_tabulates_and_resumes(tmp_path):
    arguments = ("sweep", "digital", "time.dates=1", *words(TINY), "--vary", "problem.parameters.limit=[5, 10]")
    arguments += ("--out", tmp_path, "--json", "--seeds", "0", "1")
    table = cbsde(*arguments).json
    prices = [load(run).price for run in tmp_path.glob("limit=5,*")]
    assert table[0]["price_mean"] == pytest.approx(statistics.mean(prices))
    assert table[0]["price_std"] == pytest.approx(statistics.stdev(prices))
    assert table[0]["price_mean"] > table[1]["price_mean"] + 5
    assert float(rows((tmp_path / "table.csv").read_text())[1]["price_mean"]) == table[1]["price_mean"]
    assert cbsde(*arguments).json == table
