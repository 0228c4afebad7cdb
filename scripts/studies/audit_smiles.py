"""Is the error bar true under smiles? As audit.py, on drawn surfaces, with right prices from plain differences.

    python scripts/studies/audit_smiles.py --first 0 --count 40 --method grid

The bar concerns the fitted model, so the right prices take its local volatility, and nothing else of the package.
"""

import argparse
import itertools
import math
import resource
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from audit import line, summary
from audit_problems import Drawn
from scipy.linalg import solve_banded
from ssvi import Ssvi

import cbsde_pl
from cbsde_pl import (
    Box,
    Cash,
    DifferentialRates,
    Exercise,
    IssuerCall,
    KnockOut,
    LocalVolatility,
    Pay,
    Problem,
    VolSurface,
)
from cbsde_pl.allocator import keep_memory
from cbsde_pl.problem.problem import model_of
from cbsde_pl.surfaces.local import LocalSurface

#: (the spots, the values just after a date, whether it is the last) -> the values just before it.
Date = Callable[[np.ndarray, np.ndarray, bool], np.ndarray]
#: Of each cell. A ramp starts at the first of them past its jump, so they must be many.
_SAMPLES = 513


def differences(
    local: LocalSurface, rate: float, growth: float, dates: Sequence[float], date: Date, cash: float, nodes: int
) -> float:
    """At a spot of 100, with at most ``cash`` long or short at the dates. Each date is averaged over the cells."""

    def logs(places: np.ndarray) -> np.ndarray:
        return math.log(100) + 0.25 * np.sinh(4 * (2 * places / nodes - 1))

    x, fine = np.exp(logs(np.arange(nodes + 1.0))), logs((np.arange((nodes + 1) * _SAMPLES) - _SAMPLES // 2) / _SAMPLES)
    below, above, values = x[1:-1] - x[:-2], x[2:] - x[1:-1], np.zeros(nodes + 1)
    times = sorted(
        {0.0, *dates, *(t for t in local.ends if t < dates[-1] and np.abs(np.array(dates) - t).min() > 1e-9)}
    )
    for end, start in itertools.pairwise(times[::-1]):
        if end in dates:
            before = date(np.exp(fine), np.interp(np.exp(fine), x, values), end == dates[-1])
            if cash < math.inf:
                before = np.maximum.accumulate((before - cash * fine)[::-1])[::-1] + cash * fine
                before = np.maximum.accumulate(before + cash * fine) - cash * fine
            values = before.reshape(-1, _SAMPLES).mean(1)
        variance, drift = (local.vols(local.period_at((start + end) / 2), np.log(x)) * x)[1:-1] ** 2, growth * x[1:-1]
        bands = np.zeros((3, nodes + 1))
        bands[2, :-2] = (variance - drift * above) / (below * (below + above))
        bands[0, 2:] = (variance + drift * below) / (above * (below + above))
        bands[1, 1:-1] = -bands[2, :-2] - bands[0, 2:]
        steps = nodes // 100
        half, whole = (np.array([[0], [1], [0]]) - (end - start) / steps * share * bands for share in (0.5, 1))
        for _ in range(steps):  # implicit Euler, extrapolated
            twice = solve_banded((1, 1), half, solve_banded((1, 1), half, values))
            values = 2 * twice - solve_banded((1, 1), whole, values)
        values *= math.exp(-rate * (end - start))
    return float(values[nodes // 2])


def _surface(random: np.random.Generator, growth: float) -> VolSurface:
    """Half of them have noise, which makes the local volatility rough."""
    smile = Ssvi(random.uniform(0.12, 0.45), random.uniform(-0.8, 0.3), random.uniform(0.4, 1.1), growth)
    months = np.sort([*random.choice([0.5, 1, 2, 3, 6, 9, 12, 18], random.integers(2, 6), replace=False), 25])
    t, z = (part.ravel() for part in np.meshgrid(months / 12, np.linspace(-3, 2, random.integers(7, 18))))
    shares = np.exp(z * smile.sigma * t**0.5)
    return VolSurface(
        t, 100 * shares, smile.implied(t, shares) + random.choice([0, 0.001]) * random.normal(size=len(t))
    )


def _claim(random: np.random.Generator, kind: str, dates: list[float], x: str) -> tuple[str, list[Any], Date]:
    """On the spot that the formula ``x`` picks."""
    level = round(random.uniform(65, 95), 1)
    if kind == "digital":
        return f"100 * ({x} > {level + 15})", [], lambda s, v, last: 100.0 * (s > level + 15) if last else v
    if kind == "bermudan":
        pays = f"clip({level + 15} - {x}, 0, 30)"
        return pays, [Exercise(pays, dates)], lambda s, v, last: np.maximum(v, np.clip(level + 15 - s, 0, 30))
    ending = IssuerCall(100, dates[:-1]) if kind == "callable" else KnockOut(f"{x} > 103", dates[:-1], 100)

    def date(s: np.ndarray, v: np.ndarray, last: bool) -> np.ndarray:
        going = np.minimum(v, 100) if kind == "callable" else np.where(s > 103, 100, v)
        return 2 * (s > level) + (np.where(s > level, 100, s) if last else going)

    return f"where({x} > {level}, 100, {x})", [Pay(f"2 * ({x} > {level})", dates), ending], date


def generate(seed: int, most_assets: int = 3) -> Drawn:
    """A claim on the first of some correlated assets, or a digital on the worst of independent ones."""
    random = np.random.default_rng(seed)
    kind = str(random.choice(["digital", "bermudan", "callable", "autocallable", "worst-of"]))
    dim = int(random.integers(2, most_assets + 1)) if kind == "worst-of" or random.random() < 0.25 else 1
    rate, dividends, maturity = random.uniform(0, 0.06), random.uniform(0, 0.04, dim), random.uniform(0.3, 2)
    count = 1 if kind in ("digital", "worst-of") else int(random.integers(2, 13))
    dates = [maturity * (k + 1) / count for k in range(count - 1)] + [maturity]
    cash = math.inf if kind == "worst-of" or random.random() < 0.25 else random.uniform(200, 600)
    payoff, events, date = _claim(
        random, *(("digital", dates, "min(x)") if kind == "worst-of" else (kind, dates, "x[0]"))
    )
    surfaces, correlation = (
        [_surface(random, rate - q) for q in dividends],
        random.uniform(0, 0.8) * (kind != "worst-of"),
    )
    market, limit = LocalVolatility(0.07, surfaces, correlation, dividends), Cash(Box(-cash, cash))
    parts = (market, DifferentialRates(rate), payoff, limit if cash < math.inf else None, [100.0] * dim, maturity)
    problem = Problem(*parts, {}, events, settings={"time.dates": 1})
    fits = [*filter(None, model_of(problem).dynamics.fits)][: dim if kind == "worst-of" else 1]
    rights = []
    for nodes in (2000, 4000):
        each = [
            differences(f.local, rate, rate - q, dates, date, cash, nodes)
            for f, q in zip(fits, dividends, strict=False)
        ]
        rights.append(math.prod(each) / (100 * math.exp(-rate * maturity)) ** (len(fits) - 1))
    return Drawn(f"smile {kind}", problem, rights[1] + (rights[1] - rights[0]) / 3, abs(rights[1] - rights[0]) / 3)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=40)
    parser.add_argument("--method", choices=["grid", "network", "solve"], default="grid")
    options, rows = parser.parse_args(), []
    keep_memory()
    warnings.simplefilter("ignore")
    for seed in range(options.first, options.first + options.count):
        drawn, began = generate(seed, 3 if options.method == "grid" else 5), time.process_time()
        if options.method == "solve":
            result = cbsde_pl.solve(drawn.problem, progress=False).result
        else:
            result = cbsde_pl.price(drawn.problem, method=options.method, progress=False).result
        row = {"seed": seed, "kind": drawn.kind, "dim": drawn.problem.dim, "right": drawn.price, "noise": drawn.noise}
        megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
        rows.append(result | row | {"seconds": time.process_time() - began, "megabytes": megabytes})
        print(line(rows[-1]), flush=True)
    print(summary(rows))


if __name__ == "__main__":
    main()
