"""A book of trades: in one process, in several, and on a cluster."""

import os
import signal
import subprocess
import sys
import threading
import time

import pytest
from support import TINY, cbsde, finish, rows, wait_for, words

import cbsde_pl

QUICK = ["digital", *words(TINY | {"time.dates": 2, "sampling.points": 1024})]
BOOK = "Trade;Strike;limit;problem.dynamics.sigma\nA;100;5;\n=B;95,5;10;25%\nC;100;-1;\nD;105;5;0,3\n"


SMALLEST = ["time.dates=1", "sampling.points=256", "network.ramps=16", "optim.budget=0.05"]
LOOPBACK = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}


def price(tmp_path, name, *options, text=BOOK):
    (tmp_path / "trades.csv").write_text(text)
    outcome = cbsde("sweep", *QUICK, "--rows", tmp_path / "trades.csv", "--out", tmp_path / name, *options)
    file = tmp_path / name / "priced.csv"
    return outcome, rows(file.read_text()) if file.exists() else None


def start_book(tmp_path, text, *options):
    (tmp_path / "trades.csv").write_text(text)
    command = [sys.executable, "-m", "cbsde_pl", "sweep", *QUICK, *options, "--rows", "trades.csv", "--out", "book"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(command, cwd=tmp_path, text=True, start_new_session=True, **pipes)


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
        ('desk,limit\nRome,5\n"Paris,5\nOslo,5\n', "row 3: a quote"),
        pytest.param("limit\n" + "5\n" * 100_000, "limit of 10,000", id="100,000 rows"),
    ],
)
def test_a_bad_book_is_refused(text, message, tmp_path):
    outcome, table = price(tmp_path, "book", text=text)
    assert (outcome.status, table) == (2, None)
    assert message in outcome.err


@pytest.mark.parametrize("option", [("--jobs", 2), ("--scheduler", "tcp://127.0.0.1:1")])
@pytest.mark.parametrize("key", ["trainer.devices", "trainer.num_nodes"])
def test_solves_side_by_side_must_each_have_one_device(option, key, tmp_path):
    lists = cbsde("sweep", "digital", "--vary", f"{key}=[1, 2]", *option, "--out", tmp_path)
    for outcome in (price(tmp_path, "book", f"{key}=2", *option)[0], lists):
        assert (outcome.status, f"Drop {key}" in outcome.err) == (2, True)


def test_a_long_check_shows_progress_and_a_failed_start_keeps_the_earlier_prices(tmp_path, monkeypatch):
    (tmp_path / "book").mkdir()
    (tmp_path / "book" / "priced.csv").write_text("price\n75\n")
    monkeypatch.setattr("cbsde_pl.cli.batches._PROGRESS_SECONDS", 0)
    monkeypatch.setitem(sys.modules, "distributed", None)
    outcome, table = price(tmp_path, "book", "--scheduler", "tcp://127.0.0.1:1")
    assert (outcome.status, table) == (2, [{"price": "75"}])
    assert "3 of 4 rows checked" in outcome.err and "1 of the rows cannot be priced" in outcome.err


def test_a_row_keeps_the_doubts_about_a_file_that_it_names(tmp_path, monkeypatch):
    monkeypatch.setattr("cbsde_pl.api.batch.solve_job", lambda job, progress: {"price": 1.0, "warnings": []})
    (tmp_path / "odd.csv").write_text("t,whatever\n0.25,3%\n1,2%\n")
    outcome, (odd, plain) = price(tmp_path, "book", text=f"driver.lend\n{tmp_path / 'odd.csv'}\n3%\n")
    assert "whatever" in odd["warnings"] and "whatever" in outcome.err and plain["warnings"] == ""


@pytest.fixture
def own_payoff(tmp_path, monkeypatch):
    """Prices a digital that pays what a helper of its module says."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "desk.py").write_text("from terms import PAYS\ndef payoff(x): return PAYS * (x[:, 0] > 100)\n")

    def priced(terms, *options):
        (tmp_path / "terms.py").write_text(terms)
        outcome, table = price(tmp_path, "book", *SMALLEST, "problem.payoff=desk:payoff", *options, text="limit\n5\n")
        assert outcome.status == 0, table[0]["failure"]
        return float(table[0]["price"])

    yield priced
    for name in ("desk", "terms"):
        sys.modules.pop(name, None)


def test_a_trade_is_priced_again_after_its_code_is_edited(own_payoff, tmp_path):
    first = own_payoff("PAYS = 100")
    assert (first, own_payoff("PAYS = 50")) == pytest.approx((75.29, 31.6), rel=0.02)
    assert own_payoff("PAYS = 100") == first
    assert len(list(tmp_path.glob("book/*/result.json"))) == 2


@pytest.mark.slow
def test_a_cluster_waits_aloud_for_a_worker_and_never_prices_with_stale_code(own_payoff, tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    options = LOOPBACK | {"local_directory": tmp_path / "workers", "n_workers": 0, "threads_per_worker": 1}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        there = ("--scheduler", cluster.scheduler_address)
        late = threading.Timer(3, cluster.scale, [1])
        late.start()
        outcome = price(tmp_path, "waiting", *SMALLEST, *there, text="limit\n5\n")[0]
        assert (outcome.status, "has no workers" in outcome.err) == (0, True)

        first = own_payoff("PAYS = 100", *there)
        assert (first, own_payoff("PAYS = 50", *there)) == pytest.approx((75.29, 31.6), rel=0.02)
        (kept,) = tmp_path.glob("book/results/*.json")
        stamp = kept.stat().st_mtime_ns
        own_payoff("PAYS = 50", *there)
        assert kept.stat().st_mtime_ns == stamp

        # The same source gives other values on the worker, as with a file of data that only one side has.
        monkeypatch.setenv("PAYS", "60")
        with pytest.raises(AssertionError, match="other code.*payoff: gives other values"):
            own_payoff("import os; PAYS = int(os.environ.get('PAYS', 70))", *there)

        client.run(exec, "import cbsde_pl; cbsde_pl.__version__ = '0.1.0'")
        outcome = price(tmp_path, "old", *there)[0]
        assert outcome.status == 2 and f"has cbsde-pl 0.1.0, and this is cbsde-pl {cbsde_pl.__version__}" in outcome.err
        client.run(exec, "import sys; sys.modules['cbsde_pl'] = None")
        outcome = price(tmp_path, "bare", *there)[0]
        assert (outcome.status, "cannot import the package" in outcome.err) == (2, True)


FAILS_ON_ONE_RANK = """
import traceback, torch
def payoff(x):
    is_solving = any(frame.name == "run_solver" for frame in traceback.extract_stack())
    if is_solving and torch.distributed.get_rank() == 1:
        raise OverflowError("here alone")
    return 100.0 * (x[:, 0] > 100)
"""


@pytest.mark.slow
def test_under_ddp_a_trade_that_fails_on_all_ranks_or_on_one_fails_alone(tmp_path):
    (tmp_path / "uneven.py").write_text(FAILS_ON_ONE_RANK)
    text = "limit,payoff\n5,100 * x\n5,\n5,100 * (x > 100)\n"
    outcome = finish(start_book(tmp_path, text, *SMALLEST, "trainer.devices=2", "problem.payoff=uneven:payoff"), 120)
    unbounded, uneven, good = rows((tmp_path / "book" / "priced.csv").read_text())
    assert (outcome.status, outcome.err.count("2 of 3 trades")) == (1, 1)
    assert "finite price" in unbounded["failure"] and "here alone" in uneven["failure"]
    assert float(good["price"]) == pytest.approx(75.29, rel=0.02)


@pytest.mark.slow
def test_the_children_of_a_killed_command_end(tmp_path):
    process = start_book(tmp_path, "limit\n5\n6\n", "time.dates=100", "--jobs", "2")
    wait_for(process, tmp_path, "book/*/run.json")
    process.kill()
    try:
        # This returns only when the children have gone too, since they share the pipes.
        assert finish(process, 15).status == -signal.SIGKILL
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, signal.SIGKILL)
        raise


@pytest.mark.slow
def test_processes_and_a_cluster_that_loses_a_worker_give_the_prices_of_a_serial_run(tmp_path):
    distributed = pytest.importorskip("distributed")
    serial = price(tmp_path, "serial")[1]
    assert price(tmp_path, "jobs", "--jobs", 2)[1] == serial
    options = LOOPBACK | {"local_directory": tmp_path / "workers", "n_workers": 2, "threads_per_worker": 1}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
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
