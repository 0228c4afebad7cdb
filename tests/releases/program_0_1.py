"""A user's program, written against the public interface of release 0.1.0. It must keep running, unedited."""

import contextlib
import io
import json
import warnings
from pathlib import Path

import pytorch_lightning as pl
import torch

import cbsde_pl
from cbsde_pl import (
    AccuracyWarning,
    Ball,
    BlackScholes,
    Box,
    CbsdeError,
    DBDPStepModule,
    DifferentialRates,
    Diffusion,
    ExtrapolationWarning,
    FaceliftModule,
    InputError,
    L1Ball,
    NoFinitePriceError,
    Penalised,
    Problem,
    RunDirectoryError,
    Solution,
    TrainingError,
    facelift,
    load,
    solve,
)
from cbsde_pl.cli.main import main  # the entry point of `cbsde`

EVERY_KEY = {
    "preset": "default",
    "seed": 1,
    "time": {"dates": 2, "substeps": 2},
    "sampling": {"points": 1024, "branches": 8, "spread": 1.0},
    "network": {"kind": "ramps", "width": 8, "ramps": 48},
    "facelift": {"method": "guided", "inner": True, "iterations": 5, "epsilon": 10, "rounds": 2},
    "facelift.activation": "silu",
    "facelift.truncate": None,
    "facelift.lipschitz": None,
    "search.effort": 1,
    "dbdp": {"scheme": "trapezoid", "iterations": 10, "activation": "silu"},
    "optim": {"name": "soap", "learning_rate": 1e-3, "batch_size": 256, "schedule": "cycle", "budget": 1},
    "optim.validate_every": 100,
    "optim.validation_points": 1000,
    "check": {"enabled": True, "paths": 512, "tolerance": 0.01},
    "trainer": {"accelerator": "cpu", "devices": 1, "num_nodes": 1, "strategy": "auto", "precision": "32-true"},
    "trainer.threads": 1,
    "trainer.checkpoint_seconds": 30,
}
QUICK = ["time.dates=1", "time.substeps=1", "sampling.points=256", "optim.budget=0.1", "check.enabled=false"]


def cbsde(*arguments):
    with contextlib.redirect_stdout(io.StringIO()) as out:
        assert main([*arguments, "--json"]) == 0
    return json.loads(out.getvalue())


def fails(error, action):
    try:
        action()
    except error:
        return True
    return False


assert isinstance(cbsde_pl.__version__, str)
assert issubclass(FaceliftModule, pl.LightningModule) and issubclass(DBDPStepModule, pl.LightningModule)
assert issubclass(NoFinitePriceError, InputError) and issubclass(RunDirectoryError, InputError)
assert issubclass(InputError, ValueError) and issubclass(TrainingError, CbsdeError)
assert issubclass(AccuracyWarning, Warning)

digital = Problem(
    dynamics=BlackScholes(mu=0.07, sigma=0.2, correlation=None),
    driver=DifferentialRates(lend=0.03, borrow=0.03, running=None),
    payoff="100 * (x > strike)",
    constraint=Box(lower=-5, upper=5),
    x0=[100.0],
    maturity=0.5,
    parameters={"strike": 100},
)
assert (digital.dim, digital.x0, digital.maturity) == (1, [100.0], 0.5)
solution = solve(digital, 2, 2, 1, "run", settings=EVERY_KEY, progress=False)
assert isinstance(solution, Solution) and solution.problem is digital and solution.directory == Path("run")
assert abs(solution.price - 75.292) < 0.2
assert (solution.dates, solution.times) == ([0, 0.25, 0.5], [0, 0.125, 0.25, 0.375, 0.5])
assert abs(solution.value(t=0, x=[[100.0]]).item() - solution.price) < 1e-3
assert abs(solution.delta(t=0, x=[[100.0]]).item() - 1.9509) < 0.05
assert abs(solution.z(t=0, x=[[100.0]]).item() - 20 * 1.9509) < 1
assert solution.trained(t=0.1, x=[[100.0], [900.0]]).tolist() == [True, False]
paths = torch.full((3, 5, 1), 90.0)
assert solution.z_along(paths=paths).shape == (3, 4, 1)
assert abs(solution.k_increments(paths=paths)[0, -1] - 50) < 0.1
assert solution.result.keys() >= {
    *("price", "delta", "lower_bound", "lower_bound_stderr", "forward_estimate", "forward_estimate_stderr"),
    *("check_paths", "constraint_violation", "domination_violation", "warnings", "stages", "seconds"),
    *("check_seconds", "format_version", "version"),
}
with warnings.catch_warnings():
    warnings.simplefilter("error", ExtrapolationWarning)
    assert fails(ExtrapolationWarning, lambda: solution.value(0, [[900.0]]))
assert load(directory="run", problem=digital).price == load("run").price == solution.price
assert fails(RunDirectoryError, lambda: solve(problem=digital, dates=3, substeps=1, seed=0, out="run"))

assert Ball(radius=1).support(torch.tensor([[3.0, 4.0]])).item() == 5
assert L1Ball(radius=1).project(torch.tensor([[3.0, 0.0]])).tolist() == [[1, 0]]
moving = Diffusion(drift=lambda t, x: -x, vol="0.3", lower=None, upper=None)
penalised = Penalised(driver=lambda t, x, y, z: -0.05 * y, constraint=Ball(1), weight=0.1)
assert Problem(moving, penalised, lambda x: x.sum(1), None, [0, 0], 1, {}).dim == 2
call = Problem(BlackScholes(0.07, 0.3), DifferentialRates(0.05), "pos(x - 1)", Box(-0.5, 0.5), [1], 1)
assert fails(NoFinitePriceError, lambda: solve(call))

lifted = facelift(
    function="x > 1",
    constraint=Box(-2, 2),
    lower=0,
    upper=2,
    method="guided",
    seed=0,
    out=None,
    settings={"optim.budget": 0.2},
    progress=False,
)
assert (lifted.rounds, lifted.directory) == (1, None)
assert abs(lifted.exact([[0.75]]).item() - 0.5) < 1e-3 and abs(lifted.value([[0.75]], round=0).item() - 0.5) < 0.01
assert abs(lifted.gradient([[0.75]], round=-1).item() - 2) < 0.2

Path("points.csv").write_text("t,x1\n0,100\n0.5,110\n")
Path("now.csv").write_text("t,x1\n0,100\n")
csv = ("--decimal", ".", "--encoding", "utf-8")
assert {"digital", "table1", "facelift_ladder"} <= {entry["name"] for entry in cbsde("configs")}
assert cbsde("train", "digital", *QUICK, "--out", "cli")["price"] == cbsde("train", "--resume", "cli")["price"]
assert cbsde("reference", "digital").keys() >= {"price", "delta", "grid_error"}
checked = cbsde("check", "run", "--paths", "256", "--effort", "1", "--tolerance", "5%", "--seed", "2")
assert (checked["check_paths"], checked["warning"]) == (256, None)
assert cbsde("backtest", "run", "--paths", "20", "--steps", "10", "--seed", "1")["learned"]["capital"] > 75
assert cbsde("backtest", "run", "--prices", "points.csv", "--out", "trades.csv", *csv)["paths"] == 1
assert cbsde("eval", "run", "now.csv", "--out", "valued.csv", *csv)["rows"] == 1
assert Path("valued.csv").read_text().startswith("t,x1,value,delta1,outside")
assert cbsde("report", "run", "--out", "page.html") == {"report": "page.html"}
assert cbsde("facelift", "facelift_wave", "optim.budget=0.05", "--out", "wave")["rounds"][0]["round"] == 0
table = cbsde("sweep", "digital", *QUICK, "--vary", "problem.parameters.limit=[5]", "--seeds", "0", "--out", "sweep")
assert table[0].keys() >= {"runs", "price_mean", "price_std", "delta1_mean", "seconds_mean", "warnings"}
