"""SLURM, GPUs and their file systems, as far as they can be imitated on one CPU."""

import errno
import fcntl
import os
import signal
import socket
import subprocess
import sys
from unittest import mock

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import TINY, cbsde, claim, finish, shipped, start, words

from cbsde_pl import BlackScholes, Box, FaceliftModule, InputError, facelift, load, reference, solve
from cbsde_pl.problem.problem import model_of
from cbsde_pl.sampling.blocks import block_rows
from cbsde_pl.settings import TrainerSettings
from cbsde_pl.storage.locking import lock_directory
from cbsde_pl.torch_state import torch_defaults
from cbsde_pl.training.monitor import Monitor
from cbsde_pl.training.ranks import Ranks

QUICK = ("ladder_1d", "time.dates=1", *words(TINY | {"sampling.points": 2048}), "--json")


def slurm(tasks, rank=0):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    job = {
        "NTASKS": tasks,
        "NTASKS_PER_NODE": tasks,
        "PROCID": rank,
        "LOCALID": rank,
        "NODEID": 0,
        "JOB_ID": 7,
        "JOB_NAME": "price",
    }
    local = {"SLURM_NODELIST": "127.0.0.1", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port)}
    return {f"SLURM_{key}": str(value) for key, value in job.items()} | local


@pytest.mark.slow
def test_a_slurm_job_of_one_task_or_two_gives_the_price_of_plain_ddp(tmp_path):
    def run(name, variables):
        return start(*QUICK, "trainer.devices=2", "--out", tmp_path / name, env=os.environ | variables)

    price = finish(run("plain", {})).json["price"]
    assert finish(run("one", slurm(1))).json["price"] == price
    job = slurm(2)
    first, second = (run("two", job | {"SLURM_PROCID": rank, "SLURM_LOCALID": rank}) for rank in "01")
    assert finish(first).json["price"] == price
    assert finish(second).status == 0


@pytest.mark.parametrize(("tasks", "key"), [(3, "trainer.devices"), (1, "trainer.num_nodes")])
def test_a_job_that_does_not_fit_the_settings_is_refused(tasks, key):
    with mock.patch.dict(os.environ, slurm(tasks)), pytest.raises(InputError, match=f"{tasks} tasks.*--ntasks"):
        solve(claim(), settings={key: 2})


def test_another_jobs_checkpoint_in_the_working_directory_is_not_loaded(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    usual = solve(claim(), 1, settings=TINY).price
    (tmp_path / "hpc_ckpt_1.ckpt").write_text("not ours")
    with mock.patch.dict(os.environ, slurm(1)):
        assert solve(claim(), 1, settings=TINY).price == usual


ONE_RANK_FAILS = """
import atexit, time
from lightning_fabric.utilities import distributed
from cbsde_pl import Problem, solve
import pytorch_lightning as pl

# What Lightning registers under NCCL, where it waits for the other ranks.
distributed._destroy_dist_connection = atexit.register(lambda: time.sleep(600))

class Failing(pl.Callback):
    def on_train_start(self, trainer, module):
        if trainer.global_rank == 0:
            raise OverflowError

solve(Problem.from_config("digital"), settings={"trainer.devices": 2, "sampling.points": 64}, callbacks=Failing())
"""


@pytest.mark.slow
def test_an_error_on_one_rank_ends_the_job(tmp_path):
    (tmp_path / "script.py").write_text(ONE_RANK_FAILS)
    done = subprocess.run([sys.executable, tmp_path / "script.py"], capture_output=True, text=True, timeout=90)
    assert (done.returncode, "OverflowError" in done.stderr, "deprecated" in done.stderr) == (1, True, False)


def test_a_single_gpu_is_the_callers_current_one(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.cuda, "current_device", lambda: 1)
    ranks = Ranks(TrainerSettings(accelerator="cuda"))
    assert ranks.device == torch.device("cuda", 1)
    assert ranks.trainer_arguments() == {"accelerator": "cuda", "devices": [1]}


@pytest.mark.slow
def test_the_callers_default_device_does_not_matter(tmp_path):
    def work(name):
        problem = claim("max(x) > 1", dynamics=BlackScholes(0, 0.3, 0.5), x0=[1, 1])
        solve(problem, 1, out=tmp_path / name, settings=TINY)
        solution, lifted = load(tmp_path / name), facelift("x > 1", Box(-1, 1), 0, 2, settings=TINY)
        return (
            *solution.delta(0.5, [1, 1])[0].tolist(),
            solution.backtest(8, 2)["learned"]["surplus_mean"],
            reference(shipped("digital")).price,
            lifted.exact([0.5]).item(),
        )

    usual = work("cpu")
    with torch.device("meta"):
        assert work("meta") == usual
        assert torch.get_default_device().type == "meta"


def test_float16_does_not_overflow_in_a_heavy_tail():
    problem = claim("pos(x - 1)", None, dynamics=BlackScholes(0.05, 0.8), maturity=5)
    module = FaceliftModule.from_problem(problem)
    batch = module.plan.draw(0, 2**16)
    assert module.network.coordinates.linear(batch["x"]).max() > torch.finfo(torch.float16).max
    with torch.autocast("cpu", torch.float16):
        assert module.losses(batch)["loss"].isfinite()


@pytest.mark.parametrize("error", [torch.OutOfMemoryError(), MemoryError(), RuntimeError("can't allocate memory")])
def test_running_out_of_memory_is_not_taken_for_a_dislike_of_float64(error):
    errors, seen = [], set()

    def payoff(x):
        seen.add(x.dtype)
        if errors:
            raise errors.pop()
        return x[:, 0]

    model = model_of(claim(payoff))
    errors.append(error)
    with pytest.raises(type(error)):
        model.payoff(model.x0[None])
    model.payoff(model.x0[None])
    assert seen == {torch.float64}


def test_a_second_ctrl_c_within_a_fit_exits_with_130(tmp_path, monkeypatch):
    monkeypatch.setattr(Monitor, "trained", lambda *_: [signal.raise_signal(signal.SIGINT) for _ in range(2)])
    handler = signal.getsignal(signal.SIGINT)
    outcome = cbsde("train", *QUICK, "--out", tmp_path)
    assert (outcome.status, "--resume" in outcome.err) == (130, True)
    assert signal.getsignal(signal.SIGINT) is handler


def unsupported(*_):
    raise OSError(errno.ENOSYS, "Function not implemented")


def test_a_file_system_without_flock_uses_posix_locks(tmp_path, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", unsupported)
    other = [sys.executable, "-c", "import fcntl; fcntl.lockf(open('.lock', 'a'), fcntl.LOCK_EX | fcntl.LOCK_NB)"]
    with lock_directory(tmp_path):
        assert subprocess.run(other, cwd=tmp_path, capture_output=True).returncode == 1
    assert subprocess.run(other, cwd=tmp_path).returncode == 0


def test_a_file_system_without_any_lock_warns_and_runs(tmp_path, monkeypatch):
    for name in ("flock", "lockf"):
        monkeypatch.setattr(fcntl, name, unsupported)
    (tmp_path / ".lock").write_text("left by a job that was killed on another node")
    with pytest.warns(UserWarning, match="no locks"):
        assert solve(claim(), 1, out=tmp_path, settings=TINY).price == load(tmp_path).price


@given(st.integers(1, 2**16), st.integers(1, 10**6))
def test_blocks_on_a_gpu_grow_as_far_as_half_a_gigabyte(cpu_rows, numbers):
    found = block_rows(cpu_rows, numbers, torch.device("cuda"))
    assert 8 * found * numbers <= 2**29
    assert found > cpu_rows or 8 * (found + 1) * numbers > 2**29


@pytest.mark.slow
def test_eval_writes_utf8_under_any_locale(digital_run, tmp_path):
    (tmp_path / "p.csv").write_text("t,x1,desk\n0,100,Москва\n", encoding="utf-8")
    command, ascii_only = [sys.executable, "-m", "cbsde_pl"], os.environ | {"PYTHONIOENCODING": "ascii"}
    done = subprocess.run([*command, "eval", digital_run, tmp_path / "p.csv"], capture_output=True, env=ascii_only)
    assert "Москва" in done.stdout.decode()
    assert subprocess.run([*command, "train", "--help"], capture_output=True, env=ascii_only).returncode == 0


@pytest.mark.slow
def test_a_solve_takes_one_thread_whatever_the_caller_has_set():
    seen = set()
    with torch_defaults(threads=2):
        solve(claim(lambda x: seen.add(torch.get_num_threads()) or x[:, 0] > 1, x0=[1, 1]), 1, settings=TINY)
        assert (seen, torch.get_num_threads()) == ({1}, 2)
