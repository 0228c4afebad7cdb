"""The grid's errors and processor seconds with default settings, on one core and without start-up.

python scripts/studies/grid_benchmark.py                    # the table, the Greeks' times and QuantLib
python scripts/studies/grid_benchmark.py --only prices --cases phoenix
"""

import argparse
import functools
import importlib.util
import re
import resource
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

from grid_cases import TABLE

from cbsde_pl import Problem, price
from cbsde_pl.allocator import keep_memory
from cbsde_pl.cli.printing import show_table

Row = dict[str, Any]
#: The right prices are known to about this share.
_KNOWN = 3e-5


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    began = time.process_time()
    return work(), time.process_time() - began


def _quoted(problem: Problem) -> tuple[Any, float]:
    return timed(functools.partial(price, problem, method="grid", progress=False))


def prices(pattern: str) -> Iterator[Row]:
    """The worst of each kind. Each case goes to standard error."""
    for kind, (allowed, limit, cases) in TABLE.items():
        found = []
        for name, case in ((name, case) for name, case in cases.items() if re.search(pattern, name)):
            quote, seconds = _quoted(case.problem())
            found.append((abs(quote.price / case.price - 1), quote.error / case.price, seconds))
            print(
                f"{name:<28}{quote.price:<12.7g}{found[-1][0]:.4%} ± {found[-1][1]:.4%} {seconds:6.2f} s",
                file=sys.stderr,
            )
        if found:
            error, bar, seconds = map(max, zip(*found, strict=True))
            yield {
                "kind": f"{kind} ({len(found)})",
                **{"worst error": f"{error:.4%}", "widest bar": f"{bar:.4%}", "allowed": f"{allowed:.2%}"},
                **{"most seconds": round(seconds, 2), "allowed seconds": limit},
                "peak MB so far": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024,
            }


def greeks(pattern: str) -> Iterator[Row]:
    cases = {name: case for kind in TABLE.values() for name, case in kind.cases.items()}
    for name in filter(
        functools.partial(re.search, pattern), ("digital", "haug", "snowball", "phoenix_2d", "phoenix_3d")
    ):
        quote, seconds = _quoted(cases[name].problem())
        found, more = timed(quote.greeks)
        vega = max(abs(error / value) for error, value in zip(found["noise"]["vega"], found["vega"], strict=True))
        yield {"case": name, "prices' time": round(more / seconds, 1), "widest bar of a vega": f"{vega:.2%}"}


def _refined(on_a_grid: Callable[[int], float], right: float) -> list[tuple[float, float]]:
    """Errors and seconds on ever more nodes, until the error cannot be told from 0 or the time is long."""
    tried = []
    for nodes in (25, 35, 50, 70, 100, 140, 200, 280, 400, 560, 800, 1600, 3200, 6400):
        found, seconds = timed(functools.partial(on_a_grid, nodes))
        tried.append((found / right - 1, seconds))
        if abs(tried[-1][0]) < _KNOWN or seconds > 5:
            break
    return tried


def quantlib(pattern: str) -> Iterator[Row]:
    """Its finite differences are refined until they are as accurate as is asked of our grid, and as it is."""
    if importlib.util.find_spec("QuantLib") is None:
        print("skipped: QuantLib is not installed")
        return
    from quantlib_peer import PEERS

    for name, (case, allowed, special, on_a_grid) in ((n, peer) for n, peer in PEERS.items() if re.search(pattern, n)):
        quote, seconds = _quoted(case.problem())
        row = {"case": name, "our error": f"{quote.price / case.price - 1:+.4%}", "seconds": round(seconds, 2)}
        tried = _refined(on_a_grid, case.price)
        for aim, error in (("as asked", allowed), ("as ours", max(abs(quote.price / case.price - 1), _KNOWN))):
            found, seconds = next((pair for pair in tried if abs(pair[0]) < error), tried[-1])
            row[f"its grid, {aim}"] = f"{found:+.4%} in {seconds:.2g} s"
        theirs, seconds = timed(special) if special else (None, 0.0)
        yield row | {
            "its other method's": theirs and f"{theirs / case.price - 1:+.4%}",
            "seconds of that": theirs and float(f"{seconds:.2g}"),
        }


def main() -> None:
    sections = {section.__name__: section for section in (prices, greeks, quantlib)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=list(sections), default=list(sections))
    parser.add_argument("--cases", default="", help="a regular expression that picks among the cases")
    options = parser.parse_args()
    keep_memory()
    price(Problem.from_config("digital"))  # the imports are start-up
    for name in options.only:
        if rows := list(sections[name](options.cases)):
            show_table(rows)


if __name__ == "__main__":
    main()
