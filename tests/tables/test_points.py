"""``cbsde eval`` and the CSV reader."""

import pytest
from support import TINY, cbsde, rows, words

from cbsde_pl import InputError, load
from cbsde_pl.api.loading import open_run
from cbsde_pl.tables.backtest import read_prices
from cbsde_pl.tables.states import StateTable

POINTS = "t,x1,note\n0,100,spot\n0.125,98.5,café\n0.31,1250.5,far\n"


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
        ("t,x1\n0.5,100\n", "row 2, column t: '0.5' is outside"),
        ("t,x1\n0,100\n30,100\n", "row 3, column t: '30' is outside [0, T) = [0, 0.5). If it counts days"),
        ("t,x1\n46374,100\n", "a spreadsheet's number for a date"),
        ("t,x1\n2027-01-18,100\n", "the run has no valuation date"),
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


@pytest.fixture(scope="module")
def dated_run(tmp_path_factory):
    path = tmp_path_factory.mktemp("dated")
    dates = ("problem.valuation_date=2026-12-18", "problem.day_count=act/360", "problem.maturity=2027-06-16")
    settings = words(TINY | {"time.dates": 1, "network.ramps": 16, "optim.budget": 0.05})
    assert cbsde("train", "digital", *dates, *settings, "--out", path).status == 0
    return path


def test_the_time_of_a_point_may_be_a_date_or_a_tenor(dated_run, tmp_path):
    times = ["0.25", "2027-03-18", "18/03/2027", "20270318", "90D", "3M", "01/02/2027", "0.125"]
    table = rows(evaluate(dated_run, tmp_path, "Date,x1\n" + "".join(f"{t},100\n" for t in times)).out)
    values = [float(row["value"]) for row in table]
    assert [row["date"] for row in table] == times
    assert values == pytest.approx([values[0]] * 6 + [values[-1]] * 2) and abs(values[0] - values[-1]) > 0.01
    assert "which is 2026-12-18" in evaluate(dated_run, tmp_path, "t,x1\n2026-12-17,90\n").err


def test_prices_may_have_dates_and_labels_that_only_look_alike_but_not_days(dated_run, tmp_path):
    def traded(times, labels="ééé"):
        lines = [f"{label},{t},{x}\n" for label, t, x in zip(labels, times, (100, 95, 104), strict=True)]
        (tmp_path / "prices.csv").write_text("path,t,x1\n" + "".join(lines), encoding="utf-8")
        (group,) = read_prices(run.model, StateTable(tmp_path / "prices.csv", run, None, None))
        return group.times, group.labels

    run = open_run(dated_run)
    assert traded(["2026-12-18", "18-Mar-27", "2027-06-16"], ["é", "e\u0301", "é"]) == ([0, 0.25, 0.5], ["é"])
    with pytest.raises(InputError, match="row 4.*the path 'é'.*If it counts days"):
        traded([0, 90, 180])
