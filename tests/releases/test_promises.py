"""What earlier releases wrote, and what was written against them. Never regenerate or edit either."""

import json
import runpy
import shutil

import pytest
from support import ROOT, cbsde, rows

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
#: What release 0.2 gave for its note on two assets, by time, spots and coupons missed.
NOTE_ANSWERS = {
    (0.2, (90.0, 100.0), 0): (98.8809, 0.2539, 0.1820),
    (0.7, (78.0, 85.0), 1): (98.8561, 0.6677, 0.3510),
    (0.7, (78.0, 85.0), 0): (94.9963, 0.6262, 0.3559),
}


def stored(name, tmp_path):
    return shutil.copytree(ROOT / "tests" / "data" / name, tmp_path / "run")


def finished_work(path):
    """Each file that continuing must leave alone, with the time at which it was written."""
    files = [*path.rglob("checkpoints/*[0-9].ckpt"), *path.rglob("result.json")]
    return {file: file.stat().st_mtime_ns for file in files}


@pytest.mark.slow
def test_a_program_of_the_first_release_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert runpy.run_path(str(ROOT / "tests" / "releases" / "program_0_1.py"))["solution"].price > 75


@pytest.mark.slow
def test_a_program_of_release_0_2_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert runpy.run_path(str(ROOT / "tests" / "releases" / "program_0_2.py"))["solution"].price > 90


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


def test_a_note_of_release_0_2_opens_whole_and_is_the_run_of_its_config(tmp_path):
    """It has two assets, dates, a curve, events and memory."""
    folder = stored("release_0_2", tmp_path)
    path, kept = folder / "note", finished_work(folder)
    solution = load(path)
    assert (solution.price, solution.error) == pytest.approx((97.048984, 0.102203), abs=1e-6)
    assert solution.dates == pytest.approx([0, 181 / 365, 364 / 365])
    for (t, x, missed), answers in NOTE_ANSWERS.items():
        found = [solution.value(t, [x], missed=missed).item(), *solution.delta(t, [x], missed=missed)[0].tolist()]
        assert found == pytest.approx(answers, abs=1e-3)
    assert cbsde("train", folder / "note.yaml", "--out", path, "--json").json["price"] == solution.price
    assert finished_work(folder) == kept


@pytest.mark.slow
def test_a_note_of_release_0_2_is_rebuilt_from_its_checkpoints_and_has_its_greeks(tmp_path):
    path = stored("release_0_2/note", tmp_path)
    greeks = load(path).greeks(64)
    assert [*greeks["vega"], greeks["rho"]] == pytest.approx([-23.35, -39.64, -41.68], abs=3)
    (path / "result.json").unlink()
    kept = finished_work(path)
    assert cbsde("train", "--resume", path, "--json").json["price"] == pytest.approx(97.049, abs=0.1)
    assert len(kept) == 19 and kept.items() <= finished_work(path).items()


def test_an_unfinished_run_of_release_0_2_is_continued(tmp_path):
    """A knock-in, stopped by SIGTERM with four steps to go."""
    path = stored("release_0_2/unfinished", tmp_path)
    kept = finished_work(path)
    assert cbsde("train", "--resume", path, "--json").json["price"] == pytest.approx(97.9148, abs=0.077)
    assert len(kept) == 14 and kept.items() <= finished_work(path).items()


def test_a_half_priced_book_of_release_0_2_is_continued(tmp_path):
    """SIGTERM left one trade priced, one under way and one not begun."""
    folder = stored("release_0_2", tmp_path)
    book, kept = folder / "book", finished_work(folder / "book")
    before = rows((book / "priced.csv").read_text())
    outcome = cbsde("sweep", folder / "digital.yaml", "--rows", folder / "trades.csv", "--out", book)
    after = rows((book / "priced.csv").read_text())
    assert (outcome.status, after[0]) == (0, before[0])
    assert [float(row["price"]) for row in after] == pytest.approx([75.2773, 63.3620, 61.4430], abs=0.07)
    assert len(kept) == 17 and kept.items() <= finished_work(book).items()
    assert len(list(book.glob("*/result.json"))) == len(list(book.glob("*/run.json"))) == 3
