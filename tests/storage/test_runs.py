"""Run directories: resuming, refusing, repairing and loading."""

import dataclasses
import errno
import json
import os
import pickle
import shutil
import sys

import pytest
import torch
from support import TINY, cbsde, claim, shipped, words
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from cbsde_pl import AccuracyWarning, Box, InputError, RunDirectoryError, load, solve
from cbsde_pl.errors import StorageError
from cbsde_pl.storage.directory import RunDirectory
from cbsde_pl.training.monitor import Monitor

ARGUMENTS = ("coupon_1d", "time.dates=2", *words(TINY))


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    path = tmp_path_factory.mktemp("runs") / "original"
    return path, cbsde("train", *ARGUMENTS, "--out", path, "--json").json["price"]


@pytest.fixture
def run(original, tmp_path):
    """A finished run that has been moved, and its price."""
    return shutil.copytree(original[0], tmp_path / "moved"), original[1]


def test_a_finished_run_only_prints_its_result(run):
    path, price = run
    before = {file: file.stat().st_mtime_ns for file in path.rglob("*")}
    assert cbsde("train", "--resume", path, "--json").json["price"] == price == load(path).price
    assert {file: file.stat().st_mtime_ns for file in path.rglob("*")} == before


def test_the_stored_config_gives_the_same_run(run, tmp_path):
    assert cbsde("train", run[0] / "config.yaml", "--out", tmp_path / "again", "--json").json["price"] == run[1]


def test_seeds_differ(original):
    assert solve(shipped("coupon_1d"), dates=2, seed=2**32, settings=TINY).price != original[1]


def cut(file):
    file.write_bytes(file.read_bytes()[:500])


def flip_a_weight(file):
    data, weights = file.read_bytes(), torch.load(file)["networks"]["y"]["state"]["head"].numpy().tobytes()
    file.write_bytes(data.replace(weights, bytes([weights[0] ^ 1]) + weights[1:]))


@pytest.mark.parametrize("damage", [cut, flip_a_weight])
def test_a_damaged_checkpoint_is_named_and_retrained(run, damage):
    path, price = run
    (path / "result.json").unlink()
    damage(path / "checkpoints" / "dbdp_00001.ckpt")
    first = (path / "checkpoints" / "facelift_00002.ckpt").stat().st_mtime_ns
    outcome = cbsde("train", "--resume", path, "--json")
    assert outcome.json["price"] == price
    assert "dbdp_00001.ckpt" in outcome.err
    assert (path / "checkpoints" / "facelift_00002.ckpt").stat().st_mtime_ns == first


@pytest.mark.parametrize("name", ["solution.pt", "result.json"])
def test_a_damaged_result_is_rebuilt(run, name):
    cut(run[0] / name)
    with pytest.raises(RunDirectoryError, match=f"{name}.*--resume"):
        load(run[0])
    assert cbsde("train", "--resume", run[0]).status == 0
    assert load(run[0]).price == run[1]


PAPER = {"preset": "paper", "network.width": 8, "optim.budget": 6e-4, "optim.validate_every": 20, "facelift.rounds": 0}


@pytest.mark.parametrize("changes", [{"optim.budget": 1}, PAPER])
def test_a_run_resumes_within_a_stage_bit_for_bit(tmp_path, monkeypatch, changes):
    settings, problem, steps = TINY | changes | {"trainer.checkpoint_seconds": 0}, shipped("ladder_1d"), []
    unbroken = solve(problem, dates=1, settings=settings)

    def crash(self, name, step, *_):
        steps.append(step)
        if steps == [10, 20, 30, 40]:
            raise MemoryError

    monkeypatch.setattr(Monitor, "trained", crash)
    with pytest.raises(MemoryError):
        solve(problem, dates=1, out=tmp_path, settings=settings)
    assert solve(problem, dates=1, out=tmp_path, settings=settings).price == unbroken.price
    assert steps[4] == 40
    assert not list(tmp_path.rglob("*.partial.ckpt"))


def test_a_full_disk_leaves_earlier_checkpoints_whole(original, tmp_path, monkeypatch):
    def full(descriptor):
        if any(tmp_path.rglob("dbdp_00001.ckpt")):
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        outcome = cbsde("train", *ARGUMENTS, "--out", tmp_path)
    assert (outcome.status, "No space left" in outcome.err, "--resume" in outcome.err) == (1, True, True)
    resumed = cbsde("train", "--resume", tmp_path, "--json")
    assert resumed.json["price"] == original[1]
    assert "damaged" not in resumed.err


def test_a_folder_that_cannot_be_made(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(StorageError, match="Cannot write"):
        solve(claim(), out=tmp_path / "file" / "run")


@pytest.mark.parametrize("change", ["seed=1", "time.dates=3", "problem.maturity=2", "problem.constraint.upper=0.9"])
def test_other_settings_or_another_problem_are_refused(run, change):
    outcome = cbsde("train", *ARGUMENTS, change, "--out", run[0])
    assert outcome.status == 2
    assert f"{change.partition('=')[0]}: stored" in outcome.err


def test_a_users_files_are_not_overwritten(tmp_path):
    (tmp_path / "config.yaml").write_text("mine")
    assert cbsde("train", *ARGUMENTS, "--out", tmp_path).status == 2
    assert (tmp_path / "config.yaml").read_text() == "mine"


def test_two_runs_cannot_share_a_directory(tmp_path):
    with RunDirectory(tmp_path).locked(), pytest.raises(RunDirectoryError, match="in use"):
        solve(claim(), out=tmp_path)


class Interval:
    def support(self, y):
        return 0.5 * y.abs().sum(1)

    def project(self, p):
        return p.clamp(-0.5, 0.5)


def test_python_objects_are_recognised_by_their_values_and_not_needed_to_load(tmp_path):
    problem = claim(lambda x: x[:, 0] > 1, Interval())
    solved = solve(problem, dates=1, out=tmp_path, settings=TINY)
    same = dataclasses.replace(problem, payoff=lambda x: 1 < x[:, 0])  # noqa: SIM300
    assert solve(same, dates=1, out=tmp_path, settings=TINY).price == solved.price
    for changes, name in (({"payoff": lambda x: x[:, 0] > 1.01}, "payoff"), ({"constraint": Box(-1, 1)}, "constraint")):
        with pytest.raises(RunDirectoryError, match=f"{name}: gives other values"):
            solve(dataclasses.replace(problem, **changes), dates=1, out=tmp_path, settings=TINY)
    bare = load(tmp_path)
    assert bare.value(0.5, [1.1]) == solved.value(0.5, [1.1])
    with pytest.warns(AccuracyWarning, match="not projected"):
        bare.delta(0.5, [1.1])
    with pytest.raises(InputError, match="problem=problem"):
        bare.z(0.5, [1.1])
    assert load(tmp_path, problem).z(0.5, [1.1]) == solved.z(0.5, [1.1])


def edit(file, change):
    data = json.loads(file.read_text())
    change(data)
    file.write_text(json.dumps(data))


def test_load_imports_nothing_that_the_directory_names(run, tmp_path, monkeypatch):
    (tmp_path / "planted.py").write_text("def payoff(x):\n    return x[:, 0]\n")
    monkeypatch.syspath_prepend(tmp_path)
    edit(run[0] / "run.json", lambda data: data["config"]["problem"].update(payoff="planted:payoff"))
    assert load(run[0]).delta(0, [1.0]).abs() <= 1
    assert "planted" not in sys.modules


class Planted:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)


def test_load_runs_no_pickled_code(run, tmp_path):
    torch.save({"times": Planted(tmp_path / "ran")}, run[0] / "solution.pt", pickle_module=pickle)
    with pytest.raises(RunDirectoryError, match="damaged"):
        load(run[0])
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("name", ["run.json", "result.json"])
def test_a_newer_format_is_refused(run, name):
    edit(run[0] / name, lambda data: data.update(format_version=99))
    with pytest.raises(RunDirectoryError, match="version 99.*Upgrade"):
        load(run[0])
    assert cbsde("train", "--resume", run[0]).status == 2


def test_one_tensorboard_run_holds_the_curves_figures_and_settings(digital_run):
    assert len(list(digital_run.rglob("events.*"))) == 1
    events = EventAccumulator(str(digital_run), size_guidance={"images": 0, "scalars": 0}).Reload()
    terms = {f"facelift/{term}" for term in ("loss", "distance", "constraint", "domination", "learning_rate")}
    figures = {f"by_step/facelift_{name}" for name in ("lift", "constraint_violation", "domination_gap")}
    assert terms | figures | {"dbdp/loss"} <= set(events.Tags()["scalars"])
    steps = [event.step for event in events.Scalars("dbdp/loss")]
    assert steps == sorted(set(steps))
    assert len(events.Images("value_and_delta")) == 21
    assert "settings/text_summary" in events.Tags()["tensors"]
