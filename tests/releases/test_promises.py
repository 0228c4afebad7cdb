"""What earlier releases wrote, and what was written against them. Never regenerate or edit either."""

import json
import runpy
import shutil

import pytest
from support import ROOT, cbsde

from cbsde_pl import BlackScholes, Box, DifferentialRates, Problem, load, solve
from cbsde_pl.storage.directory import FORMAT_VERSION

#: What the first release gave for its stored run, between its grid times.
FORMAT_1_ANSWERS = {
    (0.3, (0.8, 1.2)): (0.648821, [0.697275, 0.396094]),
    (0.9, (1.1, 0.9)): (0.699005, [0.210081, 0.795453]),
}
#: The same for format 2, by time, spot and memory.
FORMAT_2_ANSWERS = {
    (0.3, 90.0, 0): (91.8407, 0.4144),
    (0.5, 68.0, 0): (75.297, 2.4574),
    (0.8, 95.0, 1): (90.6375, 0.5942),
}


def stored(name, tmp_path):
    return shutil.copytree(ROOT / "tests" / "data" / name, tmp_path / "run")


@pytest.mark.slow
def test_a_program_of_the_first_release_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert runpy.run_path(str(ROOT / "tests" / "releases" / "program_0_1.py"))["solution"].price > 75


def test_a_stored_run_of_format_1_opens_whole(tmp_path):
    path = stored("format_1", tmp_path)
    solution = load(path)
    assert solution.value(0, [solution.problem.x0]).item() == pytest.approx(solution.price, abs=1e-5)
    assert solution.delta(0, [solution.problem.x0])[0].tolist() == pytest.approx(solution.result["delta"], abs=1e-5)
    for (t, x), (value, delta) in FORMAT_1_ANSWERS.items():
        assert solution.value(t, [x]).item() == pytest.approx(value, abs=1e-5)
        assert solution.delta(t, [x])[0].tolist() == pytest.approx(delta, abs=1e-5)
    (path / "result.json").unlink()
    assert cbsde("train", "--resume", path, "--json").json["price"] == pytest.approx(solution.price, abs=1e-5)


def test_a_stored_run_of_format_2_opens_whole(tmp_path):
    path = stored("format_2", tmp_path)
    solution = load(path)
    assert (solution.price, solution.error) == pytest.approx((92.0633, 0.0877), abs=1e-4)
    for (t, x, hit), answers in FORMAT_2_ANSWERS.items():
        found = [method(t, [[x]], hit=hit).item() for method in (solution.value, solution.delta)]
        assert found == pytest.approx(answers, abs=1e-3)
    (path / "result.json").unlink()
    again = cbsde("train", "--resume", path, "--json").json
    assert again["price"] == pytest.approx(solution.price, abs=solution.error)


def test_an_unfinished_run_of_format_1_is_continued_by_the_call_that_began_it(tmp_path):
    """It was stopped by SIGTERM within its third DBDP step."""
    path = stored("format_1_unfinished", tmp_path)
    kept = {file: file.read_bytes() for file in path.glob("checkpoints/*[0-9].ckpt")}
    digital = Problem(BlackScholes(0.07, 0.2), DifferentialRates(0.03), "100 * (x > 100)", Box(-5, 5), [100.0], 0.5)
    assert solve(digital, out=path).price == pytest.approx(75.292, rel=2e-4)
    assert len(kept) == 5
    assert {file: file.read_bytes() for file in kept} == kept
    assert json.loads((path / "run.json").read_text())["format_version"] == FORMAT_VERSION
    assert load(path).delta(0, [100.0]).item() == pytest.approx(1.9509, rel=2e-3)
