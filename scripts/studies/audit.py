"""Is the error bar true? Solve problems with independent answers, with default settings, and count.

    python scripts/studies/audit.py --first 1000 --count 120 --jobs 2 --out audit.jsonl

The same command continues an unfinished audit. ``--cases`` takes the named problems of cases.py instead.
``--method grid`` and ``--method network`` each draw from the problems that they take without a whole solve. ``--notes``
draws notes on four to eight assets, for any method but the grid. Those of `solve` have no barrier that is watched
always, which would take it too long.
"""

import argparse
import functools
import json
import multiprocessing
import resource
import statistics
import time
import warnings
from pathlib import Path
from typing import Any

from audit_extremes import generate_for_grid
from audit_notes import generate_for_networks, generate_note
from audit_problems import Drawn, generate
from cases import CASES

import cbsde_pl
from cbsde_pl import Problem
from cbsde_pl.allocator import keep_memory

_GENERATORS = {"solve": generate, "grid": generate_for_grid, "network": generate_for_networks}


def _result(problem: Problem, method: str, seed: int) -> dict[str, Any]:
    with warnings.catch_warnings(action="ignore"):
        if method == "solve":
            return cbsde_pl.solve(problem, seed=seed, progress=False).result
        return cbsde_pl.price(problem, method=method, seed=seed, progress=False).result


def run(method: str, notes: bool, job: tuple[str, int]) -> dict[str, Any]:
    """A named case with that seed of the solver, or else the problem of that seed."""
    keep_memory()
    name, seed = job
    draw = functools.partial(generate_note, always=method != "solve") if notes else _GENERATORS[method]
    drawn = Drawn(name, CASES[name].problem(), CASES[name].price) if name else draw(seed)
    row = {"name": name, "seed": seed, "kind": drawn.kind, "dim": drawn.problem.dim, "right": drawn.price}
    began = time.process_time()
    try:
        result = _result(drawn.problem, method, seed if name else 0)
    except Exception as error:
        return row | {"failure": f"{type(error).__name__}: {error}"}
    row |= {key: result[key] for key in ("price", "error", "error_parts", "warnings")}
    row["solved"] = result.get("reason", "").partition("whole solve, since ")[2]
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
    return row | {"noise": drawn.noise, "seconds": time.process_time() - began, "megabytes": megabytes}


def bars(row: dict[str, Any]) -> float:
    """How many error bars the price is off, beyond two standard errors of a right price that is simulated."""
    return float(max(0.0, abs(row["price"] - row["right"]) - 2 * row["noise"]) / max(row["error"], 1e-300))


def line(row: dict[str, Any]) -> str:
    head = f"{row['seed']:>5} {row['kind']:<28} d={row['dim']:<3}"
    if "failure" in row:
        return f"{head} FAILED {row['failure']}"
    miss, scale = row["price"] - row["right"], abs(row["right"])
    return (
        f"{head} error {miss / scale:+.4%} bar {row['error'] / scale:.4%} "
        f"({bars(row):4.2f}) {row['seconds']:5.1f} s, {row['megabytes']} MB "
        + " ".join(note[:40] for note in row["warnings"])
        + f" (a whole solve: {row.get('solved')})" * bool(row.get("solved"))
    )


def summary(rows: list[dict[str, Any]]) -> str:
    solved = [row for row in rows if "failure" not in row]
    misses = [abs(row["price"] - row["right"]) for row in solved]
    ratios = list(map(bars, solved))
    errors = [miss / abs(row["right"]) for miss, row in zip(misses, solved, strict=True)]
    warned = sum(bool(row["warnings"]) for row in solved)
    return (
        f"{len(rows)} problems, {len(rows) - len(solved)} failed, {warned} warned\n"
        f"within the bar: {sum(ratio <= 1 for ratio in ratios)}; worst: {max(ratios):.2f} bars\n"
        f"median bar: {statistics.median(row['error'] / abs(row['price']) for row in solved):.4%}; "
        f"median error: {statistics.median(errors):.4%}; worst error: {max(errors):.4%}\n"
        f"median seconds: {statistics.median(row['seconds'] for row in solved):.1f}; "
        f"most: {max(row['seconds'] for row in solved):.1f}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, help="how many seeds (120, or 3 for named cases)")
    parser.add_argument("--cases", nargs="*", choices=list(CASES), metavar="NAME", help="by default all of them")
    parser.add_argument("--method", choices=("solve", "grid", "network"), default="solve", help="or that of `price`")
    parser.add_argument("--notes", action="store_true", help="only notes on geometric baskets of four to eight assets")
    parser.add_argument("--jobs", type=int, default=1, help="solves side by side")
    parser.add_argument("--out", type=Path, help="a file with a line of JSON for each solve")
    arguments = parser.parse_args()
    names = [""] if arguments.cases is None else arguments.cases or list(CASES)
    seeds = range(arguments.first, arguments.first + (arguments.count or (3 if names[0] else 120)))
    jobs = [(name, seed) for seed in seeds for name in names]
    stored = arguments.out.read_text().splitlines() if arguments.out and arguments.out.exists() else []
    rows = [row for row in map(json.loads, stored) if (row["name"], row["seed"]) in jobs]
    done = {(row["name"], row["seed"]) for row in rows}
    with multiprocessing.get_context("spawn").Pool(arguments.jobs) as pool:
        for row in pool.imap_unordered(
            functools.partial(run, arguments.method, arguments.notes), [job for job in jobs if job not in done]
        ):
            rows.append(row)
            print(line(row), flush=True)
            if arguments.out:
                with arguments.out.open("a") as file:
                    print(json.dumps(row), file=file)
    print(summary(rows))


if __name__ == "__main__":
    main()
