"""The paper's method, precisions, devices, and good manners as a library."""

import concurrent.futures
import logging
import os
import random
import signal
import warnings

import numpy as np
import pytest
import torch
from support import TINY, cbsde, claim, shipped

from cbsde_pl import Box, facelift, solve

BUTTERFLY = "pos(x - 0.8) - 2*pos(x - 1) + pos(x - 1.2)"
X = torch.linspace(0.6, 1.4, 201, dtype=torch.float64)[:, None]
LIFTED = (0.2 - 0.75 * (X[:, 0] - 1).abs()).clamp_min(0)


def test_the_guided_facelift_of_a_function():
    lifted = facelift(BUTTERFLY, Box(-0.75, 0.75), 0.6, 1.4)
    assert torch.allclose(lifted.exact(X), LIFTED, atol=1e-5)
    assert (lifted.value(X) - LIFTED).abs().max() < 2e-3


def test_the_penalty_method_comes_down_to_the_facelift():
    settings = {"network.kind": "mlp", "network.width": 32, "facelift.activation": "relu", "facelift.iterations": 60}
    lifted = facelift(BUTTERFLY, Box(-0.75, 0.75), 0.6, 1.4, method="penalty", settings=settings)
    distances = [(lifted.value(X, index) - LIFTED).mean() for index in range(lifted.rounds)]
    assert distances == sorted(distances, reverse=True)
    assert (lifted.value(X) - LIFTED).abs().mean() < 0.01
    assert lifted.gradient(X).abs().quantile(0.98) < 0.8


def test_the_facelift_command_plots_and_resumes(tmp_path):
    arguments = ("facelift", "facelift_wave", "optim.budget=0.2", "--out", tmp_path, "--json")
    first = cbsde(*arguments).json
    assert first["rounds"][-1]["largest_error"] < 0.02
    assert (tmp_path / "facelift.png").read_bytes().startswith(b"\x89PNG")
    assert cbsde(*arguments).json == first


@pytest.mark.slow
def test_the_papers_dbdp_step_prices_a_claim():
    settings = {"dbdp.scheme": "euler", "dbdp.iterations": 150, "optim.batch_size": 1024, "check.enabled": False}
    solution = solve(shipped("ladder_1d"), dates=10, substeps=1, settings=settings | {"facelift.inner": False})
    assert solution.price == pytest.approx(0.65717, abs=0.01)


def test_truncation_caps_the_value():
    solution = solve(claim("clip(x, 0, 2)", Box(-2, 2)), dates=1, settings=TINY | {"facelift.truncate": 0.9})
    assert solution.value(0, torch.linspace(0.7, 1.6, 50)).max() <= 0.9
    assert 0.7 < solution.price < 0.9


@pytest.mark.slow
def test_the_lipschitz_refit_bounds_the_slope():
    settings = TINY | {"facelift.lipschitz": 0.7, "dbdp.iterations": 1000, "optim.learning_rate": 3e-3}
    settings["sampling.points"] = 4096  # the penalty holds only at the points, so they must outnumber the ramps by far
    solution = solve(claim("clip(x, 0, 2)", Box(-2, 2)), dates=1, settings=settings)
    assert solution.delta(0, torch.linspace(0.7, 1.6, 50)).max() < 0.75


@pytest.mark.parametrize("precision", ["32-true", "64-true", "bf16-mixed", "16-mixed"])
@pytest.mark.parametrize("accelerator", ["cpu", "cuda"])
def test_precisions(precision, accelerator):
    if accelerator == "cuda" and not torch.cuda.is_available():
        pytest.skip("needs a GPU")
    settings = {
        "trainer": {"precision": precision, "accelerator": accelerator},
        "optim.budget": 0.5,
        "check.paths": 512,
    }
    solution = solve(shipped("ladder_1d"), dates=4, substeps=1, settings=settings)
    assert solution.price == pytest.approx(0.65717, abs=2e-3)
    assert solution._run.surface.after[0].head.dtype == (torch.float64 if precision == "64-true" else torch.float32)


@pytest.mark.skipif(torch.cuda.device_count() < 2, reason="needs two GPUs")
def test_two_gpus(tmp_path):
    from support import finish, start

    outcome = finish(start("ladder_10d", "trainer.accelerator=cuda", "trainer.devices=2", "--json", cwd=tmp_path))
    assert outcome.json["price"] == pytest.approx(0.73648, abs=1e-3)


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without a GPU")
def test_a_missing_gpu_is_named(tmp_path):
    outcome = cbsde("train", "ladder_10d_gpu", "--out", tmp_path)
    assert (outcome.status, "0 CUDA devices" in outcome.err) == (2, True)


def process_state():
    loggers = [logging.getLogger(name) for name in ("", "pytorch_lightning", "lightning_fabric")]
    return (
        torch.get_rng_state().tolist(),
        np.random.get_state()[1].tolist(),
        random.getstate(),
        torch.get_default_dtype(),
        torch.get_num_threads(),
        torch.is_grad_enabled(),
        [(logger.level, list(logger.handlers)) for logger in loggers],
        [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)],
        list(warnings.filters),
        dict(os.environ),
        os.listdir(),
    )


@pytest.mark.slow
def test_the_callers_state_is_left_alone_and_does_not_matter(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    settings = TINY | {"check.enabled": True, "check.tolerance": 1, "check.paths": 64}
    usual = solve(claim(), dates=1, settings=settings).price
    torch.set_default_dtype(torch.float64)
    try:
        with torch.no_grad():
            before = process_state()
            assert solve(claim(), dates=1, settings=settings).price == pytest.approx(usual, abs=1e-6)
            solve(claim(), dates=1, settings=TINY | {"trainer.threads": 2, "trainer.precision": "64-true"})
            assert process_state() == before
    finally:
        torch.set_default_dtype(torch.float32)


def test_it_works_outside_the_main_thread():
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        price = pool.submit(lambda: solve(claim(), dates=1, settings=TINY).price).result()
    assert price == solve(claim(), dates=1, settings=TINY).price
