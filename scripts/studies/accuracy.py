"""Measure the tables of docs/accuracy.md, with default settings, and write them into that page.

    python scripts/studies/accuracy.py --jobs 2 [--market FOLDER]

Results are kept in ``--out``, so the same command continues. Delete that file to measure afresh. A table whose input is
missing, such as QuantLib or the real quotes of smile_benchmark.py, stays as it is.
"""

import argparse
import functools
import importlib.util
import json
import multiprocessing
import re
import statistics
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import audit
import audit_smiles
import books
import grid_benchmark
import network_cases
import smile_benchmark
import untuned_hedges
from grid_benchmark import timed
from grid_cases import TABLE

from cbsde_pl import Problem, price, solve
from cbsde_pl.allocator import keep_memory
from cbsde_pl.config.sweep import read_sweep

Row = dict[str, Any]
_PAGE = Path(__file__).parents[2] / "docs" / "accuracy.md"
#: Nothing was tuned on the seeds from this one on.
_FIRST_SEED = 9000
#: For each line of the audit's table: the method, any special kind of problem, and how many.
_AUDITS = {
    "the grid": ("grid", "", 120),
    "the grid, with smiles": ("grid", "smiles", 30),
    "the networks' `price`": ("network", "", 48),
    "the networks' `price`, notes on 4 to 8 assets": ("network", "notes", 12),
    "`solve`": ("solve", "", 30),
    "`solve`, notes on 4 to 8 assets": ("solve", "notes", 3),
}
_BY_NETWORKS = (
    *("phoenix_3d", "phoenix_5d", "phoenix_10d", "daily_barrier_5d", "max_call_10d", "five_of_six", "baskets_2x4"),
    *("asian_digital", "convertible_always_3d", "snowball", "callable_3d_smile"),
)


def _audited(method: str, kind: str, seed: int) -> Row:
    if kind != "smiles":  # notes have seeds of their own, since the general mixture draws some too
        return audit.run(method, kind == "notes", ("", seed + 500 * (kind == "notes")))
    drawn = audit_smiles.generate(seed)
    quote, seconds = timed(lambda: price(drawn.problem, method=method, progress=False))
    return quote.result | {"right": drawn.price, "noise": drawn.noise, "seconds": seconds}


def _priced(make: Callable[[], Problem], right: float, method: str) -> Row:
    problem = make()
    quote, seconds = timed(lambda: price(problem, method=method, progress=False))
    return {"right": right, "price": quote.price, "error": quote.error, "seconds": seconds}


def _by_networks(name: str) -> Row:
    case = network_cases.case(name)
    return _priced(case.problem, case.price, "network")


def _paper(table: str, place: int) -> Row:
    cell = read_sweep(table, [], [], ["0"])[1][place]
    problem = Problem.from_config(
        "ladder_1d" if table in ("table1", "table2") else "ladder_2d", *map("{0[0]}={0[1]}".format, cell.values.items())
    )
    solution, seconds = timed(lambda: solve(problem, progress=False))
    return {"dim": problem.dim, "price": solution.price, "seconds": seconds, **cell.known}


def _backtest() -> Row:
    found = solve(Problem.from_config("digital"), progress=False).backtest()
    return {name: found[name] for name in ("learned", "clipped")}


def _real(folder: Path) -> Row:
    fits, digitals = smile_benchmark.real(folder)
    return {"fits": fits, "digitals": digitals}


def _tasks(market: Path | None) -> dict[str, Callable[[], Row]]:
    """By table, line and case, the longest first."""
    call = functools.partial
    tasks: dict[str, Callable[[], Row]] = {
        f"hedge|{name}|": call(untuned_hedges.measured, name) for name in untuned_hedges.CLAIMS
    }
    tasks |= {f"networks|`{name}`|": call(_by_networks, name) for name in _BY_NETWORKS}
    tasks |= {f"books|{name}|": call(books.measured, name) for name in books.BOOKS}
    tasks |= {"smiles||": call(_real, market)} if market else {}
    for kind, entry in TABLE.items():
        tasks |= {
            f"grid|{kind}|{n}": call(_priced, case.problem, case.price, "grid") for n, case in entry.cases.items()
        }
    for assets, label, right in ((1, "one asset", 98.615), (3, "three assets", 97.13)):
        tasks[f"grid|{label}, callable, with smiles|"] = call(
            _priced, call(smile_benchmark.note, assets), right, "grid"
        )
    if importlib.util.find_spec("QuantLib"):
        tasks["quantlib||"] = lambda: {"rows": list(grid_benchmark.quantlib(""))}
    for label, (method, kind, count) in reversed(_AUDITS.items()):
        tasks |= {f"audit|{label}|{k}": call(_audited, method, kind, _FIRST_SEED + k) for k in range(count)}
    for table, count in (("table1", 6), ("table2", 3), ("table3", 9)):
        tasks |= {f"paper|{table}|{k}": call(_paper, table, k) for k in range(count)}
    return tasks | {"backtest||": _backtest}


def _run(market: Path | None, key: str) -> Row:
    keep_memory()
    with warnings.catch_warnings(action="ignore"):
        return {"key": key, **_tasks(market)[key]()}


def _start() -> None:
    """Imports are start-up."""
    importlib.import_module("cbsde_pl.api.network_pricing")
    price(Problem.from_config("digital"))


def _share(value: float, sign: str = "") -> str:
    return f"{100 * value:{sign}.3f}%".replace("-", "−")


def _seconds(value: float) -> str:
    return f"{value:.2g}" if value < 9.95 else f"{value:.0f}"


def _miss(row: Row) -> float:
    return float(row["price"] / row["right"] - 1)


def _audit_lines(lines: dict[str, list[Row]]) -> Iterator[list[str]]:
    yield [
        "method",
        "problems",
        "within the bar",
        "worst, in bars",
        "median bar",
        "worst error",
        "warned",
        "median seconds",
    ]
    for label in filter(lines.get, _AUDITS):
        priced = [row for row in lines[label] if "failure" not in row]
        bars, median = [*map(audit.bars, priced)], statistics.median
        yield [
            *(label, str(len(lines[label])), str(sum(size <= 1 for size in bars)), f"{max(bars):.2f}"),
            _share(median(row["error"] / abs(row["right"]) for row in priced)),
            _share(max(abs(_miss(row)) for row in priced)),
            str(sum(bool(row["warnings"]) for row in priced)),
            _seconds(median(row["seconds"] for row in priced)),
        ]


def _grid_lines(lines: dict[str, list[Row]]) -> Iterator[list[str]]:
    yield ["problems", "count", "worst error", "widest bar", "most seconds"]
    for label, rows in lines.items():
        error, bar = max(abs(_miss(row)) for row in rows), max(row["error"] / row["right"] for row in rows)
        yield [label, str(len(rows)), _share(error), _share(bar), _seconds(max(row["seconds"] for row in rows))]


def _case_lines(lines: dict[str, list[Row]]) -> Iterator[list[str]]:
    yield ["case", "known price", "error", "bar", "seconds"]
    for label, (row,) in lines.items():
        known = [f"{row['right']:.5g}", _share(_miss(row), "+")] if row["right"] else ["", ""]
        yield [label, *known, _share(row["error"] / abs(row["price"])), _seconds(row["seconds"])]


def _hedge_lines(lines: dict[str, list[Row]]) -> Iterator[list[str]]:
    yield [
        "claim",
        *(f"t/T = {share:g}" if not share else f"{share:g}" for share in untuned_hedges.SHARES),
        "warned",
        "seconds",
    ]
    for label, (row,) in lines.items():
        yield [
            label,
            *(f"{error:.1%}" for error in row["errors"]),
            "yes" if row["warned"] else "no",
            _seconds(row["seconds"]),
        ]


def _paper_lines(lines: dict[str, list[Row]]) -> Iterator[list[str]]:
    yield ["assets", "cells", "our worst error", "the paper's", "most seconds"]
    cells = [row for rows in lines.values() for row in rows]
    for dim in sorted({row["dim"] for row in cells}):
        rows = [row for row in cells if row["dim"] == dim]
        ours, theirs = (max(abs(row[key] - row["exact"]) for row in rows) for key in ("price", "paper"))
        yield [str(dim), str(len(rows)), f"{ours:.5f}", f"{theirs:.3f}", _seconds(max(row["seconds"] for row in rows))]


def _smile_lines(lines: dict[str, list[Row]]) -> Iterator[list[str]]:
    yield ["quotes", "options", "median", "RMS", "worst", "seconds to fit", "the digital's error"]
    found = lines[""][0]
    digitals = {row["case"].split()[0]: _share(_miss(row), "+") for row in found["digitals"]}
    for row in found["fits"]:
        sizes = (f"{row[key]:.2f}" for key in ("median", "RMS", "worst"))
        yield [row["fit"], str(row["options"]), *sizes, _seconds(row["seconds"]), digitals.get(row["fit"], "")]


def _quantlib_lines(lines: dict[str, list[Row]]) -> Iterator[list[str]]:
    yield ["claim", "our `price`", "its finite differences", "its best other method"]
    for row in lines[""][0]["rows"]:
        other = row["its other method's"] and "{} in {} s".format(row["its other method's"], row["seconds of that"])
        cells = [f"{row['our error']} in {row['seconds']} s", row["its grid, as ours"], other or ""]
        yield [row["case"].replace("_", " "), *(re.sub(r"(?<!e)-", "−", cell) for cell in cells)]


def _backtest_lines(lines: dict[str, list[Row]]) -> Iterator[list[str]]:
    yield ["hedge", "capital", "mean shortfall", "worst shortfall"]
    for label, key in (("learned", "learned"), ("Black-Scholes, clipped to the limit", "clipped")):
        yield [label, *(f"{lines[''][0][key][name]:.2f}" for name in ("capital", "shortfall_mean", "shortfall_worst"))]


_TABLES = {"audit": _audit_lines, "grid": _grid_lines, "networks": _case_lines, "books": _case_lines}
_TABLES |= {"hedge": _hedge_lines, "paper": _paper_lines, "smiles": _smile_lines, "quantlib": _quantlib_lines}
_TABLES |= {"backtest": _backtest_lines}


def write(rows: list[Row]) -> None:
    """Each table takes the place of the one under its mark."""
    tables, page = defaultdict[str, dict[str, list[Row]]](dict), _PAGE.read_text(encoding="utf-8")
    for row in rows:
        table, line, _ = row["key"].split("|")
        tables[table].setdefault(line, []).append(row)
    for table, lines in tables.items():
        header, *body = _TABLES[table](lines)
        text = "".join(f"| {' | '.join(cells)} |\n" for cells in body)
        text = f"<!-- {table} -->\n| {' | '.join(header)} |\n{'|---' * len(header)}|\n{text}"
        page = re.sub(rf"<!-- {table} -->\n(\|.*\n)*", text, page)
    _PAGE.write_text(page, encoding="utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", default="", help=f"a regular expression among the tables: {', '.join(_TABLES)}")
    parser.add_argument("--jobs", type=int, default=1, help="one-thread processes side by side")
    parser.add_argument("--market", type=Path, metavar="FOLDER", help="where the real quotes are")
    parser.add_argument("--out", type=Path, default=Path("lightning_logs/accuracy.jsonl"))
    options = parser.parse_args()
    options.out.parent.mkdir(parents=True, exist_ok=True)
    stored = options.out.read_text().splitlines() if options.out.exists() else []
    done = {row["key"]: row for row in map(json.loads, stored)}
    keys = [key for key in _tasks(options.market) if re.match(options.only, key)]
    with multiprocessing.get_context("spawn").Pool(options.jobs, _start) as pool:
        for row in pool.imap_unordered(functools.partial(_run, options.market), [k for k in keys if k not in done]):
            done[row["key"]] = row
            with options.out.open("a") as file:
                print(json.dumps(row), file=file)
            print(f"{sum(key in done for key in keys)} of {len(keys)}: {row['key']}", flush=True)
    write([done[key] for key in keys])


if __name__ == "__main__":
    main()
