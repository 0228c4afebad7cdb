"""The commands that use a finished run, and sweeps."""

import csv
import io
import json
import math
import re
import shutil
import statistics

import pytest
import torch
from support import TINY, cbsde, claim, words

from cbsde_pl import DifferentialRates, load, solve
from cbsde_pl.analysis.backtest import Scenarios, trade

POINTS = "t,x1,note\n0,100,spot\n0.125,98.5,café\n0.31,1250.5,far\n"


def rows(text):
    return list(csv.DictReader(io.StringIO(text)))


def evaluate(run, tmp_path, data, *options):
    (tmp_path / "points.csv").write_bytes(data.encode() if isinstance(data, str) else data)
    return cbsde("eval", run, tmp_path / "points.csv", *options)


def test_eval_agrees_with_the_solution_and_flags_far_rows(digital_run, tmp_path):
    outcome, solution = evaluate(digital_run, tmp_path, POINTS + "0.31,101,between\n"), load(digital_run)
    table = rows(outcome.out)
    assert [row["outside"] for row in table] == ["0", "0", "1", "0"]
    assert "1 rows lie outside" in outcome.err
    for row in table[:2] + table[3:]:
        point = float(row["t"]), [float(row["x1"])]
        assert float(row["value"]) == pytest.approx(solution.value(*point).item(), rel=1e-5)
        assert float(row["delta1"]) == pytest.approx(solution.delta(*point).item(), rel=1e-4)


@pytest.mark.parametrize(
    "data",
    [
        POINTS.encode("utf-8-sig"),
        POINTS.replace(",", "\t").encode("utf-16"),
        POINTS.encode("cp1252"),
        POINTS.replace(",", ";").replace(".", ",").replace("\n", "\r\n"),
        POINTS.replace(",", ";").replace(".", ",").replace("1250", "1.250"),
        POINTS.replace("1250.5", '"1,250.5"'),
        "Positions at t, today\n\n" + POINTS.replace("spot\n", "spot\n,,\n\n"),
        "sep=;\n" + POINTS.replace(",", "; ").replace("t; x1", "T ; X1"),
        POINTS.replace("\n", ",,\r"),
    ],
)
def test_eval_reads_what_spreadsheets_save(digital_run, tmp_path, data):
    assert evaluate(digital_run, tmp_path, data).out == evaluate(digital_run, tmp_path, POINTS).out != ""


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("t,x1\n0,100\n\n0.1,n/a\n", "row 4, column x1: 'n/a'"),
        ("t,x1\n0,\n", "row 2, column x1: '' is empty"),
        ("t,x1\n0,nan\n", "row 2, column x1"),
        ("t,x1\n0,1e999\n", "row 2, column x1"),
        ("t,x1\n0.5,100\n", "row 2, column t: 0.5 is outside"),
        ("t,x1\n0,1,100\n", "decimal commas"),
        ("t;x1\n0;1.250\n", "--decimal"),
        ("t;x1\n0,1;99.5\n", "row 2, column x1"),
        ("t,price\n0,100\n", "no column x1"),
        ("t,x1,x2\n0,1,1\n", "1 assets"),
        ("", "no header"),
    ],
)
def test_eval_names_what_is_wrong_and_writes_nothing(digital_run, tmp_path, data, message):
    outcome = evaluate(digital_run, tmp_path, data, "--out", tmp_path / "out.csv")
    assert outcome.status == 2
    assert message in outcome.err
    assert [file.name for file in tmp_path.iterdir()] == ["points.csv"]


def test_a_code_page_is_not_guessed_silently(digital_run, tmp_path):
    data = "t,x1,desk\n0,100,Москва\n".encode("cp1251")
    assert "--encoding" in evaluate(digital_run, tmp_path, data).err
    assert rows(evaluate(digital_run, tmp_path, data, "--encoding", "cp1251").out)[0]["desk"] == "Москва"


def test_text_stays_text_in_a_spreadsheet(digital_run, tmp_path):
    (row,) = rows(evaluate(digital_run, tmp_path, "t,x1,=a,b,value\n0,100,=1+1,-5,@x\n").out)
    assert (row["'=a"], row["b"], row["value"]) == ("'=1+1", "-5", "'@x")
    assert float(row["cbsde_value"]) == pytest.approx(75.3, abs=0.1)


def test_the_learned_hedge_covers_the_digital_and_the_clipped_one_does_not(digital_run):
    summary = cbsde("backtest", digital_run, "--json").json
    learned, clipped = summary["learned"], summary["clipped"]
    assert clipped["capital"] == pytest.approx(50.645, abs=0.01)
    assert learned["shortfall_mean"] < 1 < 5 < clipped["shortfall_mean"]
    assert 0 < learned["limit_binds"] < 0.5


@pytest.mark.parametrize(("capital", "rate"), [(3.0, 0.02), (0.5, 0.1)])
def test_trading_is_self_financing_at_the_two_rates(capital, rate):
    model = claim("x", driver=DifferentialRates(0.02, 0.1))._model
    prices = torch.tensor([[[1.0], [1.4], [0.9]]], dtype=torch.float64)
    trades = trade(model, lambda t, x: (x[:, 0] * 0 + capital, x * 0 + 2), Scenarios([0, 0.3, 1], prices, ["a"]))
    assert trades.surplus.item() == pytest.approx((capital - 2) * math.exp(rate) + 0.9)


def test_a_backtest_on_given_prices_is_exported(digital_run, tmp_path):
    (tmp_path / "p.csv").write_text("Path;T;X1\n=a;0;100\n=a;0,25;97\n=a;0,5;95\nb;0;100\nb;0,5;110\n")
    summary = cbsde("backtest", digital_run, "--prices", tmp_path / "p.csv", "--out", tmp_path / "o.csv", "--json").json
    table = rows((tmp_path / "o.csv").read_text())
    assert (summary["paths"], [row["path"] for row in table]) == (2, ["'=a"] * 3 + ["b"] * 2)
    price, shares = float(table[3]["wealth"]), float(table[3]["holding1"])
    assert float(table[4]["wealth"]) == pytest.approx((price - 100 * shares) * math.exp(0.015) + 110 * shares)
    assert float(table[2]["K"]) == pytest.approx(100 - 5 * 5, abs=0.1)


@pytest.mark.parametrize(
    ("data", "message"),
    [("0,100\n0.2,99\n", "end at T"), ("0,100\n0,99\n0.5,1\n", "twice"), ("0,100\n0.5,-1\n", "state space")],
)
def test_bad_price_paths(digital_run, tmp_path, data, message):
    (tmp_path / "p.csv").write_text("t,x1\n" + data)
    outcome = cbsde("backtest", digital_run, "--prices", tmp_path / "p.csv")
    assert (outcome.status, message in outcome.err) == (2, True)


def test_check_tightens_the_bound(digital_run):
    again = cbsde("check", digital_run, "--json").json
    assert again["lower_bound_stderr"] < 0.6 * load(digital_run).result["lower_bound_stderr"]
    assert again["lower_bound"] == pytest.approx(75.292, abs=3 * again["lower_bound_stderr"])
    assert again["warning"] is None


def test_a_run_from_python_is_checked_with_its_problem(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    source = "from support import claim\nproblem = claim(lambda x: x[:, 0] > 1)\n"
    (tmp_path / "desk_claim.py").write_text(source)
    solve(claim(lambda x: x[:, 0] > 1), dates=1, out="run", settings=TINY)
    refused = cbsde("check", "run")
    assert (refused.status, "--problem" in refused.err) == (2, True)
    assert cbsde("check", "run", "--problem", "desk_claim:problem", "--paths", 64, "--json").json["check_paths"] == 64


def test_the_report_is_one_page_with_user_text_escaped(digital_run, tmp_path):
    run = shutil.copytree(digital_run, tmp_path / "run")
    manifest = json.loads((run / "run.json").read_text())
    manifest["config"]["description"] = "<script>alert(1)</script>"
    (run / "run.json").write_text(json.dumps(manifest))
    assert cbsde("report", run).status == 0
    page = (run / "report.html").read_text()
    assert "<script" not in page
    assert "&lt;script&gt;" in page
    assert "(x &gt; strike)" in page
    assert re.findall(r'(?:src|href)="([^,"]*)', page) == ["data:image/png;base64"] * 4
    assert "finite differences" in page


def test_a_report_in_two_dimensions(tmp_path):
    assert cbsde("train", "ball_2d", "time.dates=2", *words(TINY), "--out", tmp_path).status == 0
    assert cbsde("report", tmp_path).status == 0
    assert (tmp_path / "report.html").read_text().count("<img") == 6


def test_a_sweep_tabulates_and_resumes(tmp_path):
    arguments = ("sweep", "digital", "time.dates=1", *words(TINY), "--vary", "problem.parameters.limit=[5, 10]")
    arguments += ("--out", tmp_path, "--json", "--seeds", "0", "1")
    table = cbsde(*arguments).json
    prices = [load(run).price for run in tmp_path.glob("limit=5,*")]
    assert table[0]["price_mean"] == pytest.approx(statistics.mean(prices))
    assert table[0]["price_std"] == pytest.approx(statistics.stdev(prices))
    assert table[0]["price_mean"] > table[1]["price_mean"] + 5
    assert float(rows((tmp_path / "table.csv").read_text())[1]["price_mean"]) == table[1]["price_mean"]
    assert cbsde(*arguments).json == table
