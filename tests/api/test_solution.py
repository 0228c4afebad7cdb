"""What the commands do, from Python."""

import dataclasses

import pytest
from support import ROOT, TINY, cbsde, claim, words

from cbsde_pl import AccuracyWarning, InputError, Problem, load, reference, solve


@pytest.mark.slow
def test_a_config_keeps_its_settings_until_others_are_given(tmp_path):
    problem = Problem.from_config("coupon_1d", "time.dates=10", "problem.parameters.limit=1")
    assert reference(problem).price == pytest.approx(1.32693, abs=1e-4)
    assert reference(problem, 40).price == pytest.approx(1.33909, abs=1e-4)
    problem = Problem.from_config(ROOT / "conf" / "digital.yaml", "time.dates=2", *words(TINY))
    command = cbsde("train", "digital", "time.dates=2", *words(TINY), "--out", tmp_path, "--json")
    assert solve(problem).price == command.json["price"]
    assert solve(dataclasses.replace(problem, maturity=1), 1).dates == [0, 1]


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda s: Problem.from_config("digtal"), "Did you mean digital"),
        (lambda s: Problem.from_config("digital", "time.date=3"), "Did you mean time.dates"),
        (lambda s: Problem.from_config("digital", {"seed": 1}), "strings"),
        (lambda s: reference("digital"), "Problem.from_config"),
        (lambda s: s.check(paths=0), "paths"),
        (lambda s: s.check(tolerance=-1), "tolerance"),
        (lambda s: s.backtest(steps=2.5), "steps"),
        (lambda s: s.backtest(prices=[1, 2]), "path of a file"),
        (lambda s: s.plot(asset=1), "1 assets"),
        (lambda s: s.report(s.directory), "is a directory"),
    ],
)
def test_bad_arguments_are_named(digital_run, action, message):
    with pytest.raises(InputError, match=message):
        action(load(digital_run))


@pytest.mark.slow
def test_check_and_backtest_give_what_the_commands_print(digital_run):
    solution = load(digital_run)
    assert solution.check(paths=256) == cbsde("check", digital_run, "--paths", 256, "--json").json
    assert solution.backtest(50, 10) == cbsde("backtest", digital_run, "--paths", 50, "--steps", 10, "--json").json


@pytest.mark.slow
def test_a_run_in_memory_is_summarised_plotted_and_reported(tmp_path):
    with pytest.warns(AccuracyWarning):
        solution = solve(claim(driver="-3*y"), dates=1, settings=TINY)
    for text in (str(solution), solution._repr_html_()):
        assert f"{solution.price:.6g}" in text
        assert "time.substeps" in text
    payoff, facelift = solution.plot().axes[0].lines
    assert (facelift.get_ydata() - payoff.get_ydata()).max() == pytest.approx(0.1, abs=0.005)
    with pytest.raises(InputError, match="no directory"):
        solution.report()
    assert f"{solution.price:.6g}" in solution.report(tmp_path / "page.html").read_text()
