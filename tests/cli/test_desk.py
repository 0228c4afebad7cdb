"""Rows priced alone and netted, the two-way quote, ladders and a quote's report."""

import csv
import re

import pytest
from support import ROOT, cbsde

TRADES = "name,quantity,strike,maturity\nnear,1,100,\nfar,(1),105,\n"


@pytest.fixture
def priced(tmp_path):
    def run(text, *flags, config="digital"):
        (tmp_path / "trades.csv").write_text(text)
        return cbsde("price", config, "--rows", tmp_path / "trades.csv", "--out", tmp_path / "out", *flags)

    return run


def test_rows_are_priced_alone_and_only_the_new_ones_again(priced, tmp_path):
    assert [row["price"] for row in priced(TRADES, "--json").json] == pytest.approx([75.291, 63.668], abs=2e-3)
    kept = {file: file.stat().st_mtime_ns for file in (tmp_path / "out" / "results").iterdir()}
    outcome = priced(TRADES + "bad,1,abc,\n")
    assert (outcome.status, "1 of 3 trades have no price" in outcome.err) == (1, True)
    assert kept == {file: file.stat().st_mtime_ns for file in (tmp_path / "out" / "results").iterdir()}
    assert priced(TRADES, "--json", "--side", "bid").json[0]["price"] == pytest.approx(27.398, abs=1e-3)


def test_a_netted_book_has_its_price_its_trades_and_what_one_adds(priced, tmp_path):
    found = priced(TRADES, "--netted", "--adds", "far", "--greeks", "--json").json
    near, far = found["trades"]
    assert [found["price"], near["alone"], far["adds"]] == pytest.approx([56.847, 75.291, 56.847 - 75.291], abs=3e-3)
    assert found["alone"] == pytest.approx(near["alone"] + far["alone"])
    # To double the quantities and the limit is to double the price.
    euler = near["marginal_cost"] - far["marginal_cost"] + found["greeks"]["limit"]
    assert euler == pytest.approx(found["price"], abs=0.02)
    rows = list(csv.DictReader((tmp_path / "out" / "netted.csv").read_text().splitlines()))
    assert float(rows[1]["marginal_cost"]) == far["marginal_cost"]


def test_a_trade_is_known_by_its_name_or_else_by_its_row(priced):
    found = priced("Name,quantity,strike\n6M 100,1,100\ntwin,1,101\ntwin,0,102\n,1,103\n", "--netted", "--json").json
    assert [trade["name"] for trade in found["trades"]] == ["6M 100", "twin row 3", "twin row 4", "row 5"]


def test_a_row_may_name_its_own_config_but_none_that_names_code(priced, tmp_path):
    text = (ROOT / "conf" / "digital.yaml").read_text()
    (tmp_path / "own.yaml").write_text(text.replace("strike", "level"))
    (tmp_path / "code.yaml").write_text(text.replace("100 * (x > strike)", "marker:payoff"))
    (tmp_path / "marker.py").write_text(f"open({str(tmp_path / 'imported')!r}, 'w')")
    book = "config,strike,level\nown.yaml,,105\n,105,\nown.yaml,105,\ncode.yaml,,\nabsent.yaml,,\n"
    assert priced(book).status == 1
    rows = list(csv.DictReader((tmp_path / "out" / "priced.csv").read_text().splitlines()))
    assert [float(row["price"]) for row in rows[:2]] == pytest.approx([63.668] * 2, abs=2e-3)
    for row, cause in zip(
        rows[2:], ["has no problem.parameters.strike", "names the code", "neither a file"], strict=True
    ):
        assert cause in row["failure"]
    assert not (tmp_path / "imported").exists()


@pytest.mark.parametrize(
    ("text", "flags", "cause"),
    [
        ("strike,qty\n100,1\n", [], "needs a column quantity"),
        ("strike,quantity,side\n100,1,Buy\n105,1,Sell\n", [], "gives directions"),
        ("strike,quantity\n100,1\n105,\n", [], "row 3: The quantity is empty"),
        ("strike,quantity,limit\n100,1,5\n105,1,4\n", [], "row 2 has -5.0 as constraint.lower, but row 3 has -4.0"),
        (TRADES, ["--adds", "fra"], "no trade of the book.*far"),
        (TRADES, ["--solve-for", "strike", "--target", "1"], "takes no --rows"),
    ],
)
def test_a_netted_book_that_is_in_doubt_is_refused(priced, text, flags, cause):
    outcome = priced(text, "--netted", *flags)
    assert (outcome.status, bool(re.search(cause, outcome.err))) == (2, True), outcome.err


@pytest.mark.parametrize("flags", [["--netted"], ["--jobs", "2"], ["--target", "0"], ["--solve-for", "strike"]])
def test_a_flag_that_would_be_ignored_is_refused(flags):
    assert re.search(f"{flags[0]} needs --", cbsde("price", "digital", *flags).err)


def test_quote_gives_bid_free_price_and_offer():
    found = cbsde("quote", "digital", "--json").json
    assert {side: quote["price"] for side, quote in found.items()} == pytest.approx(
        {"bid": 27.398, "free": 50.645, "offer": 75.292}, abs=1e-3
    )


def test_solve_for_prints_the_value():
    outcome = cbsde("price", "digital", "--solve-for", "strike", "--target", "63.668")
    assert float(re.match(r"strike +([\d.]+), for a price of 63.668", outcome.out)[1]) == pytest.approx(105, abs=2e-3)


@pytest.mark.parametrize("shifts", [["-10%", "0", "10%"], ["-0.1,0,0.1"], ["[-10%, 0, 10%]"]])
def test_ladder_reads_shifts_as_people_write_them(shifts):
    rows = cbsde("ladder", "digital", "--spot", *shifts, "--vol", "0", "problem.parameters.strike=105", "--json").json
    assert [row["spot"] for row in rows] == [-0.1, 0, 0.1]
    assert rows[1]["price"] == pytest.approx(63.668, abs=2e-3)


@pytest.mark.slow
def test_the_ladders_files_and_the_page_use_the_assets_names(tmp_path):
    named = ["phoenix_2d", "problem.names=[SPX, N<D]", "problem.maturity=0.5"]
    assert cbsde("ladder", *named, "--out", tmp_path / "ladder.csv", "--plot", tmp_path / "ladder.png").status == 0
    assert (tmp_path / "ladder.csv").read_text().startswith("spot,vol,price,error,delta_SPX,delta_N<D,limit_use\n")
    assert (tmp_path / "ladder.png").read_bytes().startswith(b"\x89PNG")
    found = cbsde("price", *named, "--greeks", "--report", tmp_path / "page.html", "--json").json
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    cells = re.findall(r"<td>(.*?) ±", re.search(r"<tr><th>N&lt;D</th>(.*?)</tr>", page[page.index("Greeks") :])[1])
    assert float(cells[1]) == pytest.approx(found["greeks"]["vega"][1], rel=1e-4)
    assert [page.count("<img"), "N<D" in page, "When it ends" in page] == [2, False, True]


@pytest.mark.slow
def test_rows_are_priced_side_by_side(priced):
    rows = priced(TRADES, "--jobs", "2", "--json").json
    assert [row["price"] for row in rows] == pytest.approx([75.291, 63.668], abs=2e-3)


@pytest.mark.slow
def test_rows_are_priced_on_a_cluster(priced, tmp_path):
    distributed = pytest.importorskip("distributed")
    loopback = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, local_directory=tmp_path, **loopback) as cluster:
        rows = priced(TRADES, "--scheduler", cluster.scheduler_address, "--side", "bid", "--json").json
    assert rows[0]["price"] == pytest.approx(27.398, abs=1e-3)
