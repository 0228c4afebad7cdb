"""A user's program, written against what release 0.2 added to the public interface. It must keep running, unedited."""

import contextlib
import csv
import io
import json
import math
import warnings
from pathlib import Path

import distributed
import pytorch_lightning as pl
import torch
from pytorch_lightning.loggers import CSVLogger

from cbsde_pl import (
    AccuracyWarning,
    Ball,
    BlackScholes,
    Box,
    Cash,
    Curve,
    DBDPStepModule,
    DifferentialRates,
    Diffusion,
    Exercise,
    FaceliftModule,
    Fix,
    Heston,
    KnockOut,
    Leverage,
    Net,
    Pay,
    Problem,
    load,
    reference,
    solve,
)
from cbsde_pl.cli.main import main  # the entry point of `cbsde`

TINY = {
    "time.dates": 1,
    "time.substeps": 1,
    "sampling.points": 512,
    "sampling.branches": 4,
    "network.width": 4,
    "network.ramps": 16,
    "optim.budget": 0.1,
    "check.paths": 64,
}
UNCHECKED = TINY | {"check.enabled": False}
QUICK = [f"{key}={value}" for key, value in UNCHECKED.items()]
CSV = ("--decimal", ",", "--encoding", "utf-8")


def cbsde(*arguments):
    with contextlib.redirect_stdout(io.StringIO()) as out:
        assert main([*arguments, "--json"]) == 0
    return json.loads(out.getvalue())


def near(found, expected, share):
    return abs(found - expected) <= share * abs(expected)


def table(path):
    return list(csv.DictReader(io.StringIO(Path(path).read_text())))


class Counting(pl.Callback):
    fits = 0

    def on_fit_start(self, trainer, module):
        self.fits += 1


# Events, memory, curves and a limit in cash, from Python.
Path("rates.csv").write_text("t;value\n0,5;3%\n1;2,5%\n")
note = Problem(
    dynamics=BlackScholes(mu=0.07, sigma=Curve(times=[0.5, 1], values=[0.25, 0.3]), correlation=None, dividend=0.02),
    driver=DifferentialRates(lend=Curve.from_csv(path="rates.csv", decimal=",", encoding="utf-8"), short_fee=0),
    payoff=lambda x, hit: torch.where(hit > 0, x[:, 0].clamp(max=100), 100),
    constraint=Cash(limits=Box(-200, 200)),
    x0=[100.0],
    maturity=1,
    parameters={"barrier": 80},
    events=[
        Pay(amount=3, at="semiannual"),
        Fix(name="hit", start=0, update="hit or x < barrier", at=2),
        KnockOut(when="x > 120", at=[0.5], pays=100),
    ],
    settings=TINY,
)
assert (len(note.events), note.settings["time.dates"], note.parameters["barrier"]) == (3, 1, 80)
counting = Counting()
solution = solve(note, out="note", progress=False, callbacks=[counting], logger=CSVLogger("logs"), tolerance=None)
assert counting.fits and solution.dates == [0, 0.5, 1] and 0 < solution.error < 5
assert solution.result.keys() >= {
    *("error", "error_parts", "backward_price", "extrapolation", "solves", "continuous_gap", "delta_errors")
}
assert solution.result["error_parts"].keys() >= {"fit", "search", "time_steps"}
assert solution.result["delta_errors"][0].keys() >= {"t", "error", "noise"}
assert any("pressure" in stage for stage in solution.result["stages"].values())
second = reference(problem=note, dates=1, settings={"facelift.inner": True})
assert near(solution.price, second.price, 0.01) and len(second.delta) == 1 and 0 <= second.error < 0.5

x = [[85.0], [90.0]]
assert (solution.value(0.75, x, hit=1) < solution.value(0.75, x, hit=[0, 0])).all()
assert solution.delta(0.75, x, hit=1).shape == solution.z(0.75, x, hit=1).shape == (2, 1)
assert (solution.gamma(t=0.75, x=x, hit=1).shape, solution.theta(t=0.75, x=x, hit=1).shape) == ((2, 1, 1), (2,))
assert solution.trained(0.75, x, hit=1).all()
assert load("note", note).error == solution.error
assert str(solution) and repr(solution) and solution._repr_html_()
assert solution.plot(asset=0).axes

with warnings.catch_warnings():
    warnings.simplefilter("ignore", AccuracyWarning)
    checked = solution.check(paths=64, effort=1, tolerance=0.5, seed=1)
assert checked.keys() >= {"price", "delta", "error", "error_parts", "lower_bound", "check_paths", "warning"}
GREEKS = {"delta", "gamma", "theta", "vega", "rho", "dividend", "limit"}
greeks = solution.greeks(paths=64, seed=1)
assert greeks.keys() >= GREEKS | {"noise", "left_out"} and greeks["noise"].keys() >= GREEKS
assert greeks["vega"][0] < 0 < greeks["delta"][0] and isinstance(greeks["gamma"][0][0], float)
RESERVE = {"price", "error", "unconstrained", "unconstrained_error", "reserve", "reserve_error", "by_date", "by_asset"}
cost = solution.compare("barrier", seed=1)
assert cost.keys() >= RESERVE | {"shifts", "left_out"} and cost["reserve"] > 0
assert cost["by_date"][0].keys() >= {"t", "reserve"}
assert cost["shifts"][0].keys() >= {"level", "value", "shifted", "shift"}
traded = solution.backtest(paths=8, steps=4, seed=1)
assert traded.keys() >= {"paths", "outside", "learned", "clipped"}
assert traded["learned"].keys() >= {
    *("capital", "surplus_mean", "surplus_std", "surplus_percentiles", "limit_binds"),
    *("shortfall_probability", "shortfall_mean", "shortfall_worst"),
}
Path("prices.csv").write_text("path;t;x1\nup;0;100\nup;0,5;104\nup;1;109\n")
assert solution.backtest(prices="prices.csv", out="trades.csv", decimal=",", encoding="utf-8")["paths"] == 1
assert table("trades.csv")[0].keys() >= {"path", "t", "x1", "hit", "holding1", "wealth", "K"}
Path("points.csv").write_text("t;x1;hit\n0,75;85;1\n")
assert cbsde("eval", "note", "points.csv", "--out", "valued.csv", *CSV).keys() >= {"rows", "outside", "file"}

# The other markets, limits and events.
rates = DifferentialRates(0.05, 0.06, None, 0.01)
heston = Heston(mu=0.04, kappa=1.5, theta=0.04, xi=0.5, rho=-0.5, dividend=0.01)
assert Problem(heston, rates, "100 * (x[0] > 100)", Box(-10, 10), [100, 0.04], 1).dim == 2
factor = Diffusion(drift=["0.07 * x[0]", "x[0]"], vol=["0.5 * x[0]", 0], traded=[0], dividend=0.01)
assert Problem(factor, rates, "pos(x[1] - 2)", None, [2, 0], 1).dim == 2
pair = BlackScholes(0.07, [Curve([1], [0.2]), 0.3], [[1, 0.5], [0.5, 1]], [0.01, 0.02])
for limit in (
    [Box(-1, 1), Net(lower=-1, upper=1, weights=[1, 0.5])],
    [Box(-1, 1), Ball(1.2)],
    Cash([Box(-6, 6), Net(-9, 9)]),
    Leverage(limits=Box(-2, 2)),
):
    assert Problem(pair, rates, "min(x) > 1", limit, [1, 1], 1).dim == 2

market, lending = BlackScholes(0.06, 0.2), DifferentialRates(0.06)
for at in ("always", "weekly", 4, [1.0]):
    put = Problem(market, lending, "pos(40 - x)", None, [36], 1, {}, [Exercise(pays="pos(40 - x)", at=at)])
assert near(reference(put, 1).price, 3.8443, 0.005)
digital = Problem.from_config("digital", "problem.parameters.limit=5")
assert near(reference(digital, [0.25]).price, 75.292, 0.005)
refined = solve(digital, 1, settings=TINY, progress=False, tolerance=0.05)
assert near(refined.price, 75.292, 0.05) and refined.report(path="digital.html") == Path("digital.html")
assert near(solve(digital, "continuous", settings=UNCHECKED, progress=False).price, 75.292, 0.05)


# The stages under a Trainer of one's own.
def fit(module):
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    pl.Trainer(accelerator="cpu", max_steps=2, enable_model_summary=False, **quiet).fit(module)
    return module


stage = fit(FaceliftModule.from_problem(problem=digital, settings=TINY))
stage = fit(FaceliftModule.from_step(step=fit(DBDPStepModule.from_next(following=stage, t=0.25))))
assert (stage.value(x=[[100.0]]).shape, stage.delta(x=[[100.0]]).shape) == ((1,), (1, 1))

# Configs: dates, day counts, frequencies, files and every new type.
Path("vols.csv").write_text("t,vol\n0.4,20%\n2,25%\n")
Path("local.csv").write_text("t,x,vol\n0,50,0.2\n0,150,0.2\n1,50,0.2\n1,150,0.2\n")
Path("wide.csv").write_text("t,50,150\n0,0.2,0.2\n1,0.2,0.2\n")
Path("sheet.yaml").write_text("""
problem:
  valuation_date: 2026-12-18
  day_count: act/365
  maturity: 2027-12-18
  x0: 100
  parameters: {barrier: 75}
  dynamics: {type: black_scholes, mu: 6%, sigma: vols.csv, dividend: 2%}
  driver:
    type: differential_rates
    lend: {type: curve, times: [2027-06-18, 18 Dec 2028], values: [3%, 2.5%]}
    borrow: 4%
    short_fee: {file: rates.csv, decimal: ",", encoding: utf-8}
  events:
    - {type: pay, amount: 2 * (1 + missed) * (x > barrier), at: semiannual}
    - {type: fix, name: missed, start: 1, update: "where(x > barrier, 0, missed + 1)", at: 2}
    - {type: knock_out, when: x > 110, pays: 100, at: [2026-12-17, 2027-06-18]}
    - {type: exercise, pays: 80, at: [18 Jun 2027]}
  payoff: where(x > barrier, 100, x)
  constraint: {type: cash, limits: [{type: box, lower: -250, upper: 250}, {type: net, lower: -200, upper: 200}]}
tolerance: null
time: {dates: 1}
""")
assert (Problem.from_config("sheet.yaml").maturity, len(Problem.from_config("sheet.yaml").events)) == (1, 4)
for day_count, years in {"act/365": 181 / 365, "act/360": 181 / 360, "act/act": 181 / 365, "30/360": 179 / 360}.items():
    changes = (f"problem.day_count={day_count}", "problem.maturity=2027-06-17", "problem.events=[]")
    assert math.isclose(Problem.from_config("sheet.yaml", *changes).maturity, years)
for at in ("daily", "weekly", "monthly", "quarterly", "annual"):
    changes = ("problem.maturity=2027-06-18", f"problem.events=[{{type: pay, amount: 1, at: {at}}}]")
    sheet = Problem.from_config(Path("sheet.yaml"), "problem.day_count=bus/252", *changes)
    assert math.isclose(sheet.maturity, 130 / 252)
for vol in ("local.csv", "wide.csv", "{times: [0, 1], spots: [50, 150], values: [[0.2, 0.2], [0.2, 0.2]]}"):
    local = f"problem.dynamics={{type: diffusion, drift: 0.07 * x, vol: {vol}, traded: [0], dividend: 0}}"
    assert Problem.from_config("digital", local).dim == 1
found = cbsde("reference", "digital", "time.dates=1", "problem.valuation_date=2026-12-18", "problem.day_count=30/360")
assert near(found["price"], 75.292, 0.005) and near(found["delta"][0], 1.9509, 0.02) and found["grid_error"] >= 0
assert Problem.from_config("digital", "time.dates=continuous", "tolerance=1e-3").settings
SHIPPED = {
    *("american_put", "asian_call", "asian_digital", "autocallable", "cash_digital", "earnings", "fx_digital"),
    *("heston_digital", "leveraged_call", "max_call_5d", "net_worst_of", "phoenix_1d", "phoenix_2d", "phoenix_3d"),
    *("reverse_convertible", "short_fee", "up_and_out"),
}
assert {entry["name"] for entry in cbsde("configs")} >= SHIPPED
assert all(Problem.from_config(name).maturity > 0 for name in SHIPPED)

# The commands.
Path("claims_of_0_2.py").write_text("from cbsde_pl import Problem\ndigital = Problem.from_config('digital')\n")
assert cbsde("train", "digital", *QUICK, "--out", "cli").keys() >= {"price", "error", "backward_price", "directory"}
named = ("--problem", "claims_of_0_2:digital")
assert cbsde("greeks", "cli", "--paths", "64", "--seed", "1", *named).keys() >= GREEKS | {"noise", "left_out"}
cost = cbsde("compare", "cli", "--level", "strike", "--seed", "1", *named)
assert cost.keys() >= RESERVE and cost["shifts"][0]["shift"] < 0

Path("book.csv").write_text("trade;strike;limit;problem.dynamics.sigma;x0;maturity;seed\nA-17;100;5;20%;100;0,5;\n")
book = ("sweep", "digital", *QUICK, "--rows", "book.csv", *CSV)
(trade,) = cbsde(*book, "--out", "book", "--jobs", "1")
assert (trade["trade"], trade["failure"]) == ("A-17", "") and near(trade["price"], 75.292, 0.05)
assert table("book/priced.csv")[0].keys() >= {"trade", "strike", "price", "error", "delta1", "warnings", "failure"}
loopback = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": "worker"}
with distributed.LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **loopback) as cluster:
    (remote,) = cbsde(*book, "--out", "cluster", "--scheduler", cluster.scheduler_address)
assert near(remote["price"], trade["price"], 1e-6)
assert "error_mean" in cbsde("sweep", "digital", *QUICK, "--seeds", "0", "--out", "sweep", "--jobs", "1")[0]
