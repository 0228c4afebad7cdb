"""The dates of a claim with an event that happens always, and its check."""

import json
import shutil
from types import SimpleNamespace

import pytest
from support import TINY, cbsde, shipped

from cbsde_pl import AccuracyWarning, InputError, solve
from cbsde_pl.api import refinement, running
from cbsde_pl.config.schema import merged_settings
from cbsde_pl.storage.directory import RunDirectory

QUICK = TINY | {"network.ramps": 16}


def put(*overrides):
    return shipped("american_put", *overrides)


@pytest.fixture(autouse=True, scope="module")
def few_dates():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(refinement, "_WATCHED_DATES", 4)
        yield


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    return solve(put(), out=tmp_path_factory.mktemp("always") / "run", settings=QUICK)


def first_dates(problem):
    model = problem._model
    given = refinement.resolve_dates(model, merged_settings(problem.settings), rounded=False)
    return refinement.with_listed_dates(model, given, refinement.first_settings(model, given)).time.dates


def test_dates_that_are_given_are_kept_even_if_they_are_the_default():
    assert [first_dates(put(*words)) for words in ([], ["time.dates=1"], ["time.dates=20"])] == [4, 4, 20]
    assert first_dates(put("time.dates=[0.1, 0.5]")) == [0, 0.1, 0.25, 0.5, 0.75, 1]
    with pytest.warns(AccuracyWarning, match="too few .* 6 are taken"):
        assert first_dates(put("time.dates=3")) == 6
    with pytest.raises(InputError, match="increase"):
        solve(put(), [0.5, 0.1])


def test_a_trade_of_a_book_knows_whether_its_dates_were_given(monkeypatch, tmp_path):
    taken = []

    def record(problem, settings, *_):
        taken.append(refinement.resolve_dates(problem._model, settings, rounded=False).time.dates)
        return SimpleNamespace(result={"price": 1.0, "error": None, "delta": [0.0], "seconds": 0.0, "warnings": []})

    monkeypatch.setattr(running, "run_solver", record)
    (tmp_path / "book.csv").write_text("x0\n36\n")
    for more in ([], ["time.dates=20"]):
        cbsde("sweep", "american_put", *more, "--rows", tmp_path / "book.csv", "--out", tmp_path / "out")
    assert taken == ["continuous", 20]


def test_any_three_counts_extrapolate_an_error_of_first_order_away():
    prices = [1 - 0.7 / count for count in (7, 3, 1)]
    assert refinement.extrapolation(*prices, counts=(7, 3, 1)) == pytest.approx((0.1, 0), abs=1e-12)


@pytest.mark.slow
def test_check_keeps_the_error_of_the_extrapolation_and_does_not_count_it_as_the_fits():
    solution = solve(put(), 5, settings=QUICK | {"check.enabled": True, "check.paths": 256, "check.tolerance": 1})
    result, again = solution.result, solution.check(256)
    assert len(solution.dates) == 6
    assert again["error_parts"]["dates"] == result["error_parts"]["dates"] > 0
    assert again["forward_estimate"] == pytest.approx(result["forward_estimate"], abs=result["extrapolation"] / 4)
    assert again["error"] == pytest.approx(solution.error, rel=0.5)


def test_a_run_with_the_default_dates_resumes_on_them(finished, tmp_path):
    path = shutil.copytree(finished.directory, tmp_path / "run", ignore=shutil.ignore_patterns("result.json"))
    assert cbsde("train", "--resume", path, "--json").json["price"] == finished.price
    assert solve(put(), out=path, settings=QUICK).price == finished.price


@pytest.mark.filterwarnings("error::cbsde_pl.AccuracyWarning")
@pytest.mark.parametrize("stored", [20, 3, [0.1]])
@pytest.mark.slow
def test_a_run_of_format_2_resumes_on_the_dates_that_it_took(finished, tmp_path, stored):
    """It took the solver's own count for 20 and for a list, and rounded any other up."""
    path = shutil.copytree(finished.directory, tmp_path / "run", ignore=shutil.ignore_patterns("result.json"))
    manifest = json.loads((path / "run.json").read_text())
    manifest["config"]["time"]["dates"], manifest["format_version"] = stored, 2
    del manifest["rounded"]
    (path / "run.json").write_text(json.dumps(manifest))
    assert cbsde("train", "--resume", path, "--json").json["price"] == finished.price
    assert RunDirectory(path).rules.rounded
    assert solve(put(), None if stored == 20 else stored, out=path, settings=QUICK).dates == finished.dates
