"""`price` by the networks against known prices. The times are processor seconds without start-up."""

import argparse
import time

from network_cases import NAMES, case

import cbsde_pl.api.network_pricing  # noqa: F401  (its import is start-up)
from cbsde_pl import Quote, price
from cbsde_pl.allocator import keep_memory


def greek_errors(quote: Quote) -> str:
    began, found = time.process_time(), quote.greeks()
    seconds, known = time.process_time() - began, price(quote.problem, method="grid", progress=False).greeks()
    errors = [max(abs(a / b - 1) for a, b in zip(found[n], known[n], strict=True)) for n in ("delta", "vega")]
    return f" delta {errors[0]:.1%}, vega {errors[1]:.1%}, in {seconds:.0f} s"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=NAMES)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--greeks", action="store_true", help="also the worst errors of delta and vega, by the grid")
    arguments = parser.parse_args()
    keep_memory()
    print("| case | seed | known | price | bar | error | seconds |\n|---|---|---|---|---|---|---|")
    for name in arguments.names:
        known = case(name)
        for seed in arguments.seeds:
            problem, began = known.problem(), time.process_time()
            quote = price(problem, method="network", seed=seed, progress=False)
            seconds = f"{time.process_time() - began:.0f}" + " (a whole solve)" * ("whole solve" in quote.reason)
            shares = f"{(quote.error or 0) / known.price:.3%} | {quote.price / known.price - 1:+.3%}"
            row = f"| `{name}` | {seed} | {known.price:.5g} | {quote.price:.5g} | {shares} | {seconds} |"
            print(row + (greek_errors(quote) if arguments.greeks else ""), flush=True)
