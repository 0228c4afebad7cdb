"""Measure accuracy, time and memory. Every solve is a fresh process, timed with its start-up, one at a time.

python scripts/studies/benchmark.py                           # everything, seed 0
python scripts/studies/benchmark.py --only accuracy --seeds 0 1 2 --cases "ladder_1d|coupon"
"""

import argparse
import contextlib
import functools
import importlib.util
import itertools
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import pytorch_lightning as pl
import torch
from hedges import CLAIMS, NOTES, hedge_errors, note_errors, note_truth

from cbsde_pl import Problem, solve
from cbsde_pl.allocator import keep_memory
from cbsde_pl.api import refinement, running
from cbsde_pl.api.refinement import Refinement
from cbsde_pl.cli.printing import show_table
from cbsde_pl.config.schema import make_settings
from cbsde_pl.networks.base import Network
from cbsde_pl.networks.least_squares import LeastSquares
from cbsde_pl.networks.soap import Soap
from cbsde_pl.scheme.targets import Step
from cbsde_pl.search.function_search import FunctionSearch
from cbsde_pl.search.network_search import NetworkSearch
from cbsde_pl.training.context import TrainingContext
from cbsde_pl.training.modules.base import StageModule
from cbsde_pl.training.monitor import Monitor

Row = dict[str, Any]

#: limit -> price and delta of the 1-D ladder, borrowing at 5%, 7% and 9%
LADDER = {
    "inf": ((0.55827, 1.3106), (0.57314, 1.2949), (0.58739, 1.2779)),
    "3": ((0.59121, 1.2475), (0.60417, 1.2289), (0.61650, 1.2099)),
    "2": ((0.64832, 1.0936), (0.65717, 1.0759), (0.66550, 1.0590)),
    "1": ((0.73648, 0.7612), (0.73772, 0.7624), (0.73896, 0.7642)),
}
PRICES = {
    "digital": 75.292,
    "no_short": 0.14482,
    "bergman": 2.95846,
    "coupon_1d": 1.33505,
    "ball_2d": 0.67348,
    "best_of_10d": 0.60489,
    "coupon_10d": 1.33505,
    "ridge_10d": 1.32153,
    "rates_100d": 21.1865,  # the middle of the bounds of rates_study.py, 21.173 and 21.200
    "worst_of_3d": 85.667,
    "hjb_100d": 4.5901,
}
_ROOT, _RELEASE = Path(__file__).parents[2], "de3173d"
_TIMED = (*(f"ladder_{dim}d" for dim in (1, 2, 4, 6, 10, 50)), *list(PRICES)[:-1], "coupon_1d time.dates=200")
_LIMIT, _BORROW = "problem.parameters.limit", "problem.driver.borrow"


def cases() -> Iterator[tuple[str, float, float | None]]:
    """Arguments of `cbsde train`, the right price, and each asset's delta where it is known."""
    for limit, column in itertools.product(LADDER, range(3)):
        yield f"ladder_1d {_LIMIT}={limit} {_BORROW}=0.0{5 + 2 * column}", *LADDER[limit][column]
    for dim, limit in [*itertools.product((2, 4, 6, 10), "321"), (50, "1")]:
        yield f"ladder_{dim}d {_LIMIT}={limit}", LADDER[limit][0][0], LADDER[limit][0][1] / dim
    for name, price in PRICES.items():
        yield name, price, None


class Benchmark:
    def __init__(self, options: argparse.Namespace) -> None:
        self.options = options
        self._results: dict[tuple[str, int], Row] = {}

    def train(self, arguments: str, seed: int = 0) -> Row:
        """result.json with the process's wall time and peak memory."""
        if (arguments, seed) not in self._results:
            with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile() as log:
                command = [sys.executable, "-m", "cbsde_pl", "train", *arguments.split(), *self.options.set]
                began = time.monotonic()
                process = subprocess.Popen([*command, f"seed={seed}", "--out", folder], stdout=log, stderr=log)
                _, status, usage = os.wait4(process.pid, 0)
                wall = time.monotonic() - began
                if status:
                    log.seek(0)
                    sys.exit(f"{arguments} failed:\n{log.read().decode()[-2000:]}")
                result = json.loads(Path(folder, "result.json").read_text())
            megabytes = usage.ru_maxrss / 2 ** (20 if sys.platform == "darwin" else 10)
            self._results[arguments, seed] = result | {"wall": round(wall, 1), "megabytes": round(megabytes)}
        return self._results[arguments, seed]

    def accuracy(self) -> Iterator[Row]:
        for (arguments, price, delta), seed in itertools.product(cases(), self.options.seeds):
            if re.search(self.options.cases, arguments):
                result = self.train(arguments, seed)
                yield {
                    "case": re.sub(r"problem\.\w+\.", "", arguments),
                    "seed": seed,
                    "error": result["price"] - price,
                    "delta error": None if delta is None else max(abs(d - delta) for d in result["delta"]),
                    "error bar": result["error"],
                    "check adds": round(result["check_seconds"] / (result["seconds"] - result["check_seconds"]), 2),
                    "warnings": len(result["warnings"]),
                    "seconds": result["wall"],
                    "MB": result["megabytes"],
                }

    def hedges(self) -> Iterator[Row]:
        """Errors along the paths at the shares of T in ``SHARES``, beside the run's own estimates of the first four."""
        for name, seed in itertools.product(CLAIMS, self.options.seeds):
            if re.search(self.options.cases, name):
                solution = solve(CLAIMS[name].problem(), seed=seed, progress=False)
                deltas, values = hedge_errors(name, solution)
                yield {
                    "case": name,
                    "seed": seed,
                    "delta": " ".join(f"{error:.2%}" for error in deltas),
                    "estimated": " ".join(f"{entry['error']:.2%}" for entry in solution.result["delta_errors"]),
                    "value": " ".join(f"{error:.3f}" for error in values),
                    "warnings": len(solution.result["warnings"]),
                    "seconds": round(solution.result["seconds"], 1),
                }

    def notes(self) -> Iterator[Row]:
        """Delta against the grid's along the paths at the times in ``NOTES``, and processor seconds."""
        for name, seed in itertools.product(NOTES, self.options.seeds):
            if re.search(self.options.cases, name):
                began = time.process_time()
                solution = solve(Problem.from_config(*NOTES[name][0]), seed=seed, progress=False)
                row = {"case": name, "seed": seed, "price": solution.price, "seconds": time.process_time() - began}
                deltas = " ".join(f"{error:.2%}" for error in note_errors(note_truth(name), solution))
                yield row | {"delta": deltas, "warnings": len(solution.result["warnings"])}

    def release(self) -> Iterator[Row]:
        """Times with start-up, beside those of the first release, which is taken from the git history."""
        with tempfile.TemporaryDirectory() as folder:
            archive = subprocess.run(["git", "archive", _RELEASE], cwd=_ROOT, capture_output=True, check=True).stdout
            subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
            Path(folder, "conf").rename(Path(folder, "cbsde_pl", "conf"))
            for case in filter(functools.partial(re.search, self.options.cases), _TIMED):
                command = ["-m", "cbsde_pl", "train", *case.split()]
                old, new = _seconds(command, {"PYTHONPATH": folder}), self.train(case)["wall"]
                yield {"case": case, "release": round(old, 1), "seconds": new, "ratio": round(new / old, 2)}

    def dimension(self) -> Iterator[Row]:
        for dim in (1, 2, 4, 6, 10, 50):
            result = self.train(f"ladder_{dim}d {_LIMIT}=1" + f" {_BORROW}=0.05" * (dim == 1))
            yield {
                "dimension": dim,
                "error": result["price"] - 0.73648,
                "seconds": result["wall"],
                "MB": result["megabytes"],
            }

    def dates(self) -> Iterator[Row]:
        for dates in (20, 50, 200):
            result = self.train(f"ladder_1d {_LIMIT}=2 {_BORROW}=0.07" + f" time.dates={dates}" * (dates != 20))
            seconds = result["wall"]
            yield {"dates": dates, "error": result["price"] - 0.65717, "seconds": seconds, "per date": seconds / dates}

    def shares(self) -> Iterator[Row]:
        """Where a solve's time goes. Lightning's is what its Trainer takes beyond the work that it calls."""
        for name in ("ladder_1d", "ladder_10d"):
            clock = Clock()
            own = [(StageModule, "training_step"), (Soap, "step"), (torch.Tensor, "backward")]
            parts: dict[str, list[tuple[Any, str]]] = {
                "Lightning": [(pl.Trainer, "__init__"), (pl.Trainer, "fit")],
                "gradient steps": own,
                "search": [(FunctionSearch, "__call__"), (NetworkSearch, "__call__")],
                "simulation": [(Step, "known_part")],
                "least squares": [(LeastSquares, "fit"), (LeastSquares, "repeat")],
                "check": [(running, "_conclude"), (Refinement, "_checked")],
                "serial": [(refinement, "discretise"), (TrainingContext, "points"), (Network, "successor")],
            }
            with clock.watching(parts):
                began = time.monotonic()
                solve(Problem.from_config(name), progress=False)
                total = time.monotonic() - began
            shares = {part: clock.seconds[part] / total for part in parts}
            yield {"case": name, **{k: round(v, 3) for k, v in (shares | {"other": 1 - sum(shares.values())}).items()}}

    def busy(self) -> Iterator[Row]:
        """Alone and beside one busy process, from the command line and from Python."""
        case = ("ladder_4d", "time.dates=5")
        code = f"from cbsde_pl import *; solve(Problem.from_config(*{case}))"
        for route, arguments in (("command", ["-m", "cbsde_pl", "train", *case]), ("Python", ["-c", code])):
            alone = _seconds(arguments)
            with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as other:
                try:
                    beside = _seconds(arguments)
                finally:
                    other.kill()
            yield {
                "route": route,
                "alone": round(alone, 1),
                "beside": round(beside, 1),
                "ratio": round(beside / alone, 2),
            }

    def paper(self) -> Iterator[Row]:
        """The paper preset's time at its full budget, extrapolated from its measured cost per iteration."""
        full = make_settings({"preset": "paper"})
        assert full.facelift.iterations and full.dbdp.iterations
        for name, arguments in (("ladder_1d", f" {_LIMIT}=2 {_BORROW}=0.07"), ("ladder_10d", f" {_LIMIT}=1")):
            marks: dict[str, dict[int, float]] = {}

            def mark(monitor: Monitor, stage: str, step: int, *_: Any, marks: Any = marks) -> None:
                marks.setdefault(stage, {})[step] = time.monotonic()

            settings = {"preset": "paper", "facelift.iterations": 120, "dbdp.iterations": 120, "facelift.rounds": 0}
            with mock.patch.object(Monitor, "trained", mark):
                solve(Problem.from_config(name), 1, settings=settings | {"check.enabled": False}, progress=False)
            # Steps 10 to 110 hold one validation, as every hundred do.
            lift, step = ((marks[s][110] - marks[s][10]) / 100 for s in ("facelift_00000_round0", "dbdp_00000"))
            seconds = (
                21 * (full.facelift.rounds + 1) * full.facelift.iterations * lift + 20 * full.dbdp.iterations * step
            )
            ours = self.train(name + arguments)["wall"]
            yield {
                "case": name,
                "facelift ms": round(1e3 * lift, 1),
                "DBDP ms": round(1e3 * step, 1),
                "hours (extrapolated)": round(seconds / 3600, 1),
                "our seconds": ours,
                "ratio (extrapolated)": round(seconds / ours),
            }

    def peer(self) -> Iterator[Row]:
        """The unconstrained ladder against deep-fbsde-nn, both timed without start-up."""
        if importlib.util.find_spec("deep_fbsde_nn") is None:
            print("deep-fbsde-nn is not installed, so there is no comparison with it.")
            return
        from peer import peer_price

        for (dim, column), seed in itertools.product(((1, 2), (10, 0)), self.options.seeds):
            borrow, exact = 0.05 + 0.02 * column, LADDER["inf"][column][0]
            changes = ["problem.constraint=none", f"{_BORROW}={borrow}"]
            problem = Problem.from_config(f"ladder_{dim}d", *changes)
            ours = solve(problem, seed=seed, progress=False).result
            began = time.monotonic()
            theirs = peer_price(problem, seed)
            yield {
                "dimension": dim,
                "seed": seed,
                "our error": ours["price"] - exact,
                "our seconds": round(ours["seconds"], 1),
                "peer error": theirs - exact,
                "peer seconds": round(time.monotonic() - began, 1),
            }


def _seconds(arguments: list[str], variables: dict[str, str] | None = None) -> float:
    with tempfile.TemporaryDirectory() as folder:
        began = time.monotonic()
        subprocess.run(
            [sys.executable, *arguments],
            cwd=folder,
            env=os.environ | (variables or {}),
            capture_output=True,
            check=True,
        )
        return time.monotonic() - began


class Clock:
    """Seconds spent in each part, less those in the parts that it calls. The check keeps all of its own."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = defaultdict(float)
        self._open: list[str] = []

    def watching(self, parts: dict[str, list[tuple[Any, str]]]) -> contextlib.ExitStack:
        stack = contextlib.ExitStack()
        for part, places in parts.items():
            for owner, name in places:
                stack.enter_context(mock.patch.object(owner, name, self._timed(part, getattr(owner, name))))
        return stack

    def _timed(self, part: str, function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(function)
        def timed(*arguments: Any, **keywords: Any) -> Any:
            self._open.append("check" if "check" in self._open else part)
            began = time.monotonic()
            try:
                return function(*arguments, **keywords)
            finally:
                spent = time.monotonic() - began
                self.seconds[self._open.pop()] += spent
                if self._open:
                    self.seconds[self._open[-1]] -= spent

        return timed


def main() -> None:
    sections = ("accuracy", "hedges", "notes", "release", "dimension", "dates", "shares", "busy", "paper", "peer")
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=sections, default=sections)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--cases", default="", help="a regular expression that picks among the cases")
    parser.add_argument("--set", nargs="+", default=[], metavar="key=value", help="overrides for the timed processes")
    options = parser.parse_args()
    keep_memory()
    benchmark = Benchmark(options)
    for section in options.only:
        print(f"\n{section}", flush=True)
        rows = []
        for row in getattr(benchmark, section)():
            print(json.dumps(row), file=sys.stderr, flush=True)
            rows.append(row)
        if rows:
            show_table(rows)


if __name__ == "__main__":
    main()
