"""The script as a process: end to end, killed, interrupted, and under DDP on loopback."""

import json
import os
import signal
import socket
import subprocess
import sys
import time

import pytest
from support import SCRIPT, TINY, Outcome, cbsde, finish, start, wait_for, words

from cbsde_pl import load

SMALL = ("coupon_1d", "time.dates=3", *words(TINY | {"optim.budget": 1, "trainer.checkpoint_seconds": 0}), "--json")
DDP = (*SMALL, "trainer.devices=2")


def assert_all_gone(process):
    with pytest.raises(ProcessLookupError):
        os.killpg(process.pid, 0)


def test_the_script_prints_the_price_the_hedge_and_the_run(tmp_path):
    outcome = finish(start("digital", "time.dates=2", "time.substeps=2", cwd=tmp_path))
    (run,) = (tmp_path / "lightning_logs").iterdir()
    result = json.loads((run / "result.json").read_text())
    printed = dict(line.split("  ", 1) for line in outcome.out.splitlines())
    assert outcome.status == 0
    assert (
        float(printed["price"].split()[0])
        == pytest.approx(result["price"], rel=1e-5)
        == pytest.approx(75.292, rel=2e-3)
    )
    assert {"delta", "lower bound", "violations"} <= printed.keys()
    assert run.name in printed["run"]
    assert all(line.startswith("[") for line in outcome.err.splitlines())


def test_help_imports_no_torch():
    code = "import sys; from cbsde_pl.cli.main import main; main(['configs']); assert 'torch' not in sys.modules"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True).returncode == 0
    assert "time.substeps=auto" in cbsde("train", "--help").out


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    return cbsde("train", *SMALL, "--out", tmp_path_factory.mktemp("unbroken")).json["price"]


@pytest.mark.parametrize("moment", ["checkpoints/facelift_00003.partial.ckpt", "checkpoints/dbdp_00001.ckpt"])
@pytest.mark.slow
def test_a_killed_run_resumes_bit_for_bit(tmp_path, unbroken, moment):
    process = start(*SMALL, "--out", tmp_path)
    wait_for(process, tmp_path, moment)
    process.kill()
    assert finish(process).status == -signal.SIGKILL
    assert cbsde("train", "--resume", tmp_path, "--json").json["price"] == unbroken


def interrupt(arguments, path, number):
    process = start(*arguments, "--out", path)
    wait_for(process, path, "checkpoints/facelift_00003.partial.ckpt")
    began = time.monotonic()
    # A terminal sends Ctrl-C to the whole group, and `kill` to one process.
    (os.killpg if number == signal.SIGINT else os.kill)(process.pid, number)
    outcome = finish(process, 60)
    assert time.monotonic() - began < 20
    assert outcome.status == 128 + number
    assert outcome.err.count(f"train --resume {path}") == 1
    assert "Traceback" not in outcome.err
    assert_all_gone(process)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.slow
def test_a_signal_saves_and_says_how_to_resume(tmp_path, unbroken, number):
    interrupt(SMALL, tmp_path, number)
    assert cbsde("train", "--resume", tmp_path, "--json").json["price"] == unbroken


AGREEMENT = """
import sys, torch
from cbsde_pl import Problem, solve
from cbsde_pl.training.context import TrainingContext

fit = TrainingContext.fit
def spy(context, name, module):
    result = fit(context, name, module)
    seen = {"weights": [p.detach() for p in module.parameters()], "x": module.plan.draw(0, 4)["x"]}
    torch.save(seen, f"{sys.argv[1]}/{name}.{context.ranks.rank}")
    return result
TrainingContext.fit = spy
settings = {"trainer.devices": 2, "sampling.points": 256, "optim.budget": 0.1, "check.enabled": False}
solve(Problem.from_config("ladder_2d"), 1, 1, settings=settings)
"""


@pytest.mark.slow
def test_ranks_draw_different_samples_and_agree_on_the_weights(tmp_path):
    import torch

    (tmp_path / "script.py").write_text(AGREEMENT)
    subprocess.run([sys.executable, tmp_path / "script.py", tmp_path], check=True, timeout=200)
    for stage in ("facelift_00001", "dbdp_00000"):
        first, second = (torch.load(tmp_path / f"{stage}.{rank}") for rank in (0, 1))
        assert all(map(torch.equal, first["weights"], second["weights"]))
        assert not torch.equal(first["x"], second["x"])


@pytest.mark.slow
def test_ddp_makes_one_run_and_survives_a_kill_and_a_signal(tmp_path, unbroken):
    price = finish(start(*DDP, cwd=tmp_path)).json["price"]
    (run,) = (tmp_path / "lightning_logs").iterdir()
    assert len(list(run.glob("events.*"))) == 1
    assert price == load(run).price == pytest.approx(unbroken, abs=0.02)

    interrupt(DDP, tmp_path / "broken", signal.SIGTERM)
    process = start("--resume", tmp_path / "broken")
    wait_for(process, tmp_path / "broken", "checkpoints/dbdp_00001.ckpt")
    process.kill()
    finish(process, 30)  # returns only when the other rank has gone too, since it shares the pipes
    assert finish(start("--resume", tmp_path / "broken", "--json")).json["price"] == price


@pytest.mark.slow
def test_a_ddp_run_continues_on_one_device(tmp_path, unbroken):
    interrupt(DDP, tmp_path, signal.SIGINT)
    assert cbsde("train", "--resume", tmp_path, "trainer.devices=1", "--json").json["price"] == pytest.approx(
        unbroken, abs=0.02
    )


@pytest.mark.slow
def test_two_nodes_under_torchrun(tmp_path, unbroken):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    launcher = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--nnodes=2",
        "--master-addr=127.0.0.1",
        f"--master-port={port}",
    ]
    nodes = [
        subprocess.Popen(
            [*launcher, f"--node-rank={rank}", SCRIPT, *SMALL, "trainer.num_nodes=2"],
            cwd=tmp_path,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )
        for rank in (0, 1)
    ]
    first, second = (finish(node) for node in nodes)
    assert first.json["price"] == pytest.approx(unbroken, abs=0.02)
    assert second == Outcome(0, "", second.err)
    assert len(list((tmp_path / "lightning_logs").iterdir())) == 1


@pytest.mark.slow
def test_two_processes_price_a_term_sheet_in_cash_with_an_error_bar(tmp_path):
    limit = "problem.constraint={type: cash, limits: {type: box, lower: -120, upper: 120}}"
    curve = "problem.dynamics.sigma={times: [0.5, 1], values: [0.3, 0.4]}"
    problem = ("reverse_convertible", "problem.parameters.dates=2", limit, curve)
    result = finish(start(*problem, "time.substeps=2", "trainer.devices=2", "--out", tmp_path / "run", "--json")).json
    assert abs(result["price"] - cbsde("reference", *problem, "--json").json["price"]) < 2 * result["error"] < 0.1
