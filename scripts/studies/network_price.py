"""`price` by the networks against known prices. The times are processor seconds without start-up."""

import argparse
import time

from network_cases import NAMES, case

import cbsde_pl.api.network_pricing  # noqa: F401  (its import is start-up)
from cbsde_pl import price

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=NAMES)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    arguments = parser.parse_args()
    print("| case | seed | known | price | bar | error | seconds |\n|---|---|---|---|---|---|---|")
    for name in arguments.names:
        known = case(name)
        for seed in arguments.seeds:
            problem, began = known.problem(), time.process_time()
            quote = price(problem, method="network", seed=seed, progress=False)
            seconds = f"{time.process_time() - began:.0f}" + " (a whole solve)" * ("whole solve" in quote.reason)
            shares = f"{(quote.error or 0) / known.price:.3%} | {quote.price / known.price - 1:+.3%}"
            print(f"| `{name}` | {seed} | {known.price:.5g} | {quote.price:.5g} | {shares} | {seconds} |", flush=True)
