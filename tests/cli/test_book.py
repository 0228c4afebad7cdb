"""A book of trades: in one process, in several, and on a cluster."""

import os
import signal
import threading
import time

import pytest
from support import TINY, cbsde, rows, words

QUICK = ["digital", *words(TINY | {"time.dates": 2, "sampling.points": 1024})]
BOOK = "Trade;Strike;limit;problem.dynamics.sigma\nA;100;5;\n=B;95,5;10;25%\nC;100;-1;\nD;105;5;0,3\n"


def price(tmp_path, name, *options, text=BOOK):
    (tmp_path / "trades.csv").write_text(text)
    outcome = cbsde("sweep", *QUICK, "--rows", tmp_path / "trades.csv", "--out", tmp_path / name, *options)
    file = tmp_path / name / "priced.csv"
    return outcome, rows(file.read_text()) if file.exists() else None


def test_a_bad_trade_fails_alone_and_the_book_resumes(tmp_path):
    outcome, table = price(tmp_path, "book")
    assert (outcome.status, [row["Trade"] for row in table]) == (1, ["A", "'=B", "C", "D"])
    assert "1 of 4 trades" in outcome.err and "change no price: Trade" in outcome.err
    assert (table[0]["warnings"], table[1]["warnings"]) == ("problem.dynamics.sigma is the config's.", "")
    assert "does not contain 0" in table[2]["failure"]
    assert float(table[0]["price"]) == pytest.approx(75.292, rel=0.01)
    changes = ("problem.parameters.strike=95.5", "problem.parameters.limit=10", "problem.dynamics.sigma=0.25")
    alone = cbsde("train", *QUICK, *changes, "--out", tmp_path / "alone", "--json").json
    assert (float(table[1]["price"]), float(table[1]["delta1"])) == (alone["price"], alone["delta"][0])
    stamps = {file: file.stat().st_mtime_ns for file in tmp_path.glob("book/*/result.json")}
    outcome, mended = price(tmp_path, "book", text=BOOK.replace("-1", "1"))
    assert (outcome.status, mended[2]["failure"], mended[3]) == (0, "", table[3])
    assert len(stamps) == 3 and {file: file.stat().st_mtime_ns for file in stamps} == stamps


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("limit,strik\n5,100\n", "Did you mean problem.parameters.strike"),
        ("a,b\n1,2\n", "No column names"),
        ("limit\n", "no rows"),
    ],
)
def test_a_bad_book_is_refused(text, message, tmp_path):
    outcome, table = price(tmp_path, "book", text=text)
    assert (outcome.status, table) == (2, None)
    assert message in outcome.err


@pytest.mark.slow
def test_processes_and_a_cluster_that_loses_a_worker_give_the_prices_of_a_serial_run(tmp_path):
    distributed = pytest.importorskip("distributed")
    serial = price(tmp_path, "serial")[1]
    assert price(tmp_path, "jobs", "--jobs", 2)[1] == serial
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": tmp_path / "workers"}
    with distributed.LocalCluster(2, threads_per_worker=1, **options) as cluster, distributed.Client(cluster) as client:
        pids, killed = client.run(os.getpid), []

        def kill_a_busy_worker():
            deadline = time.monotonic() + 60
            while not killed and time.monotonic() < deadline:
                time.sleep(0.5)
                killed.extend([address for address, tasks in client.processing().items() if tasks][:1])
            os.kill(pids[killed[0]], signal.SIGKILL)

        killer = threading.Thread(target=kill_a_busy_worker)
        killer.start()
        assert price(tmp_path, "cluster", "--scheduler", cluster.scheduler_address)[1] == serial
        killer.join()
        assert killed
    assert not list(tmp_path.glob("cluster/*/run.json"))
