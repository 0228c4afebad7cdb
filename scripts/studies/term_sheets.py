"""Hedges, Greeks and backtests of claims with events, against answers that use nothing of the solver.

python scripts/studies/term_sheets.py phoenix      # delta and the Greeks of phoenix_2d against a grid
python scripts/studies/term_sheets.py barrier      # the Greeks of up_and_out against a grid, and its backtest
python scripts/studies/term_sheets.py three        # the backtest of phoenix_3d
python scripts/studies/term_sheets.py five         # five assets with memory, against plain simulation
"""

import argparse
import csv
import dataclasses
import math
import tempfile
import time
from pathlib import Path

import numpy as np
from audit_grid import Grid
from note_grid import Note
from scipy.interpolate import CubicSpline

from cbsde_pl import BlackScholes, Box, DifferentialRates, Fix, KnockOut, Pay, Problem, Solution, solve
from cbsde_pl.allocator import keep_memory


def solved(problem: Problem, seed: int) -> Solution:
    solution = solve(problem, seed=seed, progress=False)
    print(solution, flush=True)
    return solution


def compare_greeks(solution: Solution, right: dict[str, list[float]]) -> None:
    began, greeks = time.monotonic(), solution.greeks()
    print(f"Greeks in {time.monotonic() - began:.0f} s")
    for name, values in right.items():
        found, noise = (np.ravel(part[name]) for part in (greeks, greeks["noise"]))
        print(
            name,
            *(
                f"{f:.5g} ± {n:.1g} for {v:.5g} ({f / v - 1:+.1%})"
                for f, n, v in zip(found, noise, values, strict=True)
                if v
            ),
        )


def shortfalls(solution: Solution) -> None:
    for steps in (50, 200, 800):
        summary = solution.backtest(1000, steps)
        print(steps, *(f"{name} {summary[name]['shortfall_mean']:.3g}" for name in ("learned", "clipped")), flush=True)
    with tempfile.TemporaryDirectory() as folder:
        solution.backtest(1000, 200, out=Path(folder, "trades.csv"))
        rows = csv.DictReader(Path(folder, "trades.csv").read_text().splitlines())
        held = [float(cell) for row in rows for name, cell in row.items() if name.startswith("holding")]
    print(f"holdings from {min(held):.6g} to {max(held):.6g}")


def phoenix(seed: int) -> None:
    solution, rng = solved(Problem.from_config("phoenix_2d"), seed), np.random.default_rng(0)
    for t in (0.125, 0.25 - 1 / 52, 1.375, 1.5 - 1 / 52, 2.875, 3 - 1 / 52):
        x, now = np.full((8192, 2), 100.0), 0.0
        while now < t:
            h, sigma = min(0.25, t - now), np.array([0.25, 0.3])
            x = x[x.min(1) <= 100]
            shocks = rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], len(x))
            x, now = x * np.exp((0.01 - sigma**2 / 2) * h + sigma * shocks * h**0.5), now + 0.25
        exact = Note().at(t)(x)[:, 1:]
        print(
            f"delta at t = {t:.3f}: {np.linalg.norm(solution.delta(t, x).numpy() - exact) / np.linalg.norm(exact):.1%}"
        )

    def price(**changes: object) -> float:
        return Note(**changes).price()  # type: ignore[arg-type]

    start, steps = Note().at(0.0), np.eye(2) * 1.02
    correlation = (price(rho=0.61) - price(rho=0.59)) / 0.02
    right = {
        "delta": start(np.array([100.0, 100.0]))[0, 1:].tolist(),
        "gamma": ((start(100 + steps) - start(100 - steps))[:, 1:] / 2.04).ravel().tolist(),
        "theta": [(Note().at(0.002)(np.array([100.0, 100.0]))[0, 0] - start(np.array([100.0, 100.0]))[0, 0]) / 0.002],
        "vega": [(price(sigma=(0.25, 0.3) + e) - price(sigma=(0.25, 0.3) - e)) / 0.01 for e in np.eye(2) * 0.005],
        "rho": [(price(rate=0.031) - price(rate=0.029)) / 0.002],
        "correlation": [0, correlation, correlation, 0],
        "limit": [(price(limit=3.06) - price(limit=2.94)) / 0.04],
    }
    compare_greeks(solution, right)


def barrier(seed: int) -> None:
    def grid(sigma: float = 0.2, rate: float = 0.03, limit: float = 2) -> Grid:
        plain = Grid(sigma, rate, 0.5, lambda x: np.maximum(100 * x - 100, 0), (-limit * 100, math.inf), dates=26)
        return dataclasses.replace(plain, event=lambda x, value: value * (x <= 1.2))

    def price(**changes: float) -> float:
        return grid(**changes).price()

    solution, (x, values) = solved(Problem.from_config("up_and_out"), seed), grid().values()
    middle, delta, gamma = (float(CubicSpline(100 * x, values)(100, order)) for order in range(3))
    right = {
        "delta": [delta],
        "gamma": [gamma],
        "theta": [0.03 * (middle - 100 * delta) - 200 * gamma],
        "vega": [(price(sigma=0.202) - price(sigma=0.198)) / 0.004],
        "rho": [(price(rate=0.035) - price(rate=0.025)) / 0.01],
        "limit": [(price(limit=2.04) - price(limit=1.96)) / 0.04],
    }
    compare_greeks(solution, right)
    shortfalls(solution)


def three(seed: int) -> None:
    shortfalls(solved(Problem.from_config("phoenix_3d"), seed))


def five(seed: int) -> None:
    sigma, rng = np.array([0.2, 0.22, 0.25, 0.28, 0.3]), np.random.default_rng(0)
    events = [
        Pay("2 * (1 + missed) * (min(x) > 70)", 12),
        Fix("missed", 0, "where(min(x) > 70, 0, missed + 1)", 12),
        Fix("hit", 0, "hit or min(x) < 60", 12),
        KnockOut("min(x) > 100", 12, pays=100),
    ]
    market = BlackScholes(0.07, sigma, 0.6, dividend=0.02)
    free = Problem(
        market, DifferentialRates(0.03), "where(hit, min(100, min(x)), 100)", None, [100] * 5, 3, events=events
    )
    x, (paid, missed), alive, hit = (
        np.full((2**22, 5), 100.0),
        np.zeros((2, 2**22)),
        np.ones(2**22),
        np.zeros(2**22, bool),
    )
    for _ in range(12):
        shocks = 0.6**0.5 * rng.normal(size=(len(x), 1)) + 0.4**0.5 * rng.normal(size=x.shape)
        x *= np.exp((0.01 - sigma**2 / 2) / 4 + sigma * shocks / 2)
        worst, alive = x.min(1), alive * math.exp(-0.03 / 4)
        paid += alive * (2 * (1 + missed) * (worst > 70) + 100 * (worst > 100))
        missed, hit, alive = np.where(worst > 70, 0, missed + 1), hit | (worst < 60), alive * (worst <= 100)
    paid += alive * np.where(hit, np.minimum(100, worst), 100)
    print(f"plain simulation: {paid.mean():.3f} ± {paid.std() / 2**11:.3f}")
    for problem in (free, dataclasses.replace(free, constraint=Box(-3, 3))):
        solved(dataclasses.replace(problem, settings={"time.dates": 1}), seed)


if __name__ == "__main__":
    studies = {study.__name__: study for study in (phoenix, barrier, three, five)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("study", choices=list(studies))
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    keep_memory()
    studies[arguments.study](arguments.seed)
