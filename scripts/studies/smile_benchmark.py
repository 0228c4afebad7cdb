"""The errors and processor seconds of markets with smiles, with default settings, on one core and without start-up.

python scripts/studies/smile_benchmark.py                    # made-up quotes, on the grid
python scripts/studies/smile_benchmark.py --only networks
python scripts/studies/smile_benchmark.py --market FOLDER    # real quotes too, and QuantLib's Andreasen-Huge

The folder has dax_2002-07-05.csv and eur_2002-07-05.csv, from Sepp (2003), and spx_2023-06-05.csv, from the examples
of the Open Source Risk Engine. They are not shipped.
"""

import argparse
import dataclasses
import functools
import importlib.util
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from grid_benchmark import Row, timed
from ssvi import NOTE

from cbsde_pl import Box, Curve, DifferentialRates, LocalVolatility, Problem, price
from cbsde_pl.allocator import keep_memory
from cbsde_pl.cli.printing import show_table
from cbsde_pl.problem.problem import model_of
from cbsde_pl.surfaces import black
from cbsde_pl.surfaces.fit import Fit


def note(assets: int) -> Problem:
    """`callable_3d_smile` on its first asset, on its three, or on five with a correlation of 0.8."""
    problem = Problem.from_config("callable_3d_smile") if assets == 3 else Problem.from_config("callable_3d")
    smiles = [NOTE[i % 3] for i in range(assets)]
    market = LocalVolatility(0.07, [s.surface() for s in smiles], 0.8, [0.05 - s.growth for s in smiles])
    return problem if assets == 3 else dataclasses.replace(problem, dynamics=market, x0=[100.0] * assets)


def _priced(name: str, problem: Problem, right: float | None, method: str = "grid") -> Row:
    quote, seconds = timed(functools.partial(price, problem, method=method, progress=False))
    error = f"{quote.price / right - 1:+.4%}" if right else ""
    row = {"case": name, "price": round(quote.price, 4), "right": right, "error": error}
    return row | {"bar": f"{quote.error / quote.price:.4%}", "seconds": round(seconds, 2)}


def grid() -> Iterator[Row]:
    for assets, free, limited in ((1, 98.2745, 98.615), (3, 96.575, 97.13)):
        problem, seconds = timed(functools.partial(note, assets))
        yield _priced(f"callable on {assets}", problem, limited) | {"fit's seconds": round(seconds, 2)}
        yield _priced("with no limit", dataclasses.replace(problem, constraint=None), free) | {"fit's seconds": None}


def networks() -> Iterator[Row]:
    yield _priced("callable on 3", note(3), 97.13, "network")
    yield _priced("callable on 5", note(5), None, "network")


def _repriced(problem: Problem, fit: Fit, rows: np.ndarray) -> np.ndarray:
    """By how many points ``price`` misses the volatilities of those quotes."""
    misses = []
    for t, strike, vol in zip(*(part[rows].tolist() for part in fit.quotes[:3]), strict=True):
        forward = float(fit.carry.forward(t))
        payoff = f"pos(x - {strike})" if strike >= forward else f"pos({strike} - x)"
        option = dataclasses.replace(problem, payoff=payoff, maturity=t, constraint=None)
        value = price(option, 1, progress=False).price / model_of(option).driver.discount(0.0, t) / forward
        misses.append(100 * (black.implied_deviation(np.log(strike / forward), np.array(value)) / t**0.5 - vol))
    return np.array(misses)


def _misses(name: str, misses: np.ndarray, seconds: float) -> Row:
    sizes = {"median": np.median(abs(misses)), "RMS": np.mean(misses**2) ** 0.5, "worst": abs(misses).max()}
    return (
        {"fit": name, "options": len(misses)}
        | {k: round(v, 3) for k, v in sizes.items()}
        | {"seconds": round(seconds, 2)}
    )


def _andreasen_huge(fit: Fit, rows: np.ndarray) -> np.ndarray:
    """The misses of its own one-step prices, for the quotes that it is fitted to."""
    import QuantLib as ql

    today = ql.Settings.instance().evaluationDate = ql.Date(1, 1, 2020)
    times, strikes, vols = (part[rows] for part in fit.quotes[:3])
    days, forwards = [today + round(365 * t) for t in times], fit.carry.forward(times)
    options = ql.CalibrationSet()
    for day, strike, vol, forward in zip(days, strikes, vols, forwards, strict=True):
        payoff = ql.PlainVanillaPayoff(ql.Option.Call if strike >= forward else ql.Option.Put, strike)
        options.push_back((ql.VanillaOption(payoff, ql.EuropeanExercise(day)), ql.SimpleQuote(vol)))
    pillars = np.unique([0.0, *times])
    growth = ql.DiscountCurve(
        [today + round(365 * t) for t in pillars], [*np.exp(-fit.carry.growth(pillars))], ql.Actual365Fixed()
    )
    curves = map(ql.YieldTermStructureHandle, (growth, ql.FlatForward(today, 0.0, ql.Actual365Fixed())))
    surface = ql.AndreasenHugeVolatilityAdapter(
        ql.AndreasenHugeVolatilityInterpl(options, ql.QuoteHandle(ql.SimpleQuote(fit.carry.spot)), *curves)
    )
    found = np.array([surface.blackVol(t, strike, True) for t, strike in zip(times, strikes, strict=True)])
    return np.asarray(100 * (found - vols))


def _dated(day: str) -> dict[str, Any]:
    return {"valuation_date": day, "day_count": "act/365"}


def real(folder: Path) -> tuple[list[Row], list[Row]]:
    """The fits, judged by ``price``, and the two digitals."""

    def dax() -> Problem:
        market, rates = (
            LocalVolatility(0.07, folder / "dax_2002-07-05.csv"),
            Curve.from_csv(folder / "eur_2002-07-05.csv"),
        )
        parts: tuple[Any, ...] = (market, DifferentialRates(rates), "400 * (x > 4400)", Box(-1, 1), [4468.17], "345D")
        return Problem(*parts, **_dated("2002-07-05"))

    def spx() -> Problem:
        market = LocalVolatility(0.07, folder / "spx_2023-06-05.csv")
        parts: tuple[Any, ...] = (
            market,
            DifferentialRates(0.05105),
            "200 * (x > 4000)",
            Box(-1, 1),
            [4273.79],
            "2024-06-21",
        )
        return Problem(*parts, **_dated("2023-06-05"))

    fits, digitals = [], []
    for name, make, right, every in (("DAX", dax, 257.07, 1), ("SPX", spx, 153.3, 15)):
        problem, seconds = timed(make)
        fit = next(filter(None, model_of(problem).dynamics.fits))
        t, strikes, vols = fit.quotes[:3]
        near = np.abs(np.log(strikes / fit.carry.forward(t))) < 2 * vols * t**0.5
        rows = np.flatnonzero((name == "DAX") | (near & (t >= 1 / 12) & (t <= 3)))[::every]
        fits.append(_misses(name, _repriced(problem, fit, rows), seconds))
        digitals.append(_priced(f"{name} digital", problem, right))
        if name == "DAX" and importlib.util.find_spec("QuantLib"):
            misses, seconds = timed(functools.partial(_andreasen_huge, fit, rows))
            fits.append(_misses("DAX, by QuantLib's Andreasen-Huge", misses, seconds))
    return fits, digitals


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", nargs="*", choices=["grid", "networks"], default=["grid"])
    parser.add_argument("--market", type=Path, metavar="FOLDER", help="where the real quotes are")
    options = parser.parse_args()
    keep_memory()
    warnings.simplefilter("once")
    price(
        dataclasses.replace(Problem.from_config("digital"), dynamics=LocalVolatility(0, NOTE[0].surface(months=(6,))))
    )
    for name in options.only:
        show_table(list({"grid": grid, "networks": networks}[name]()))
    for rows in real(options.market) if options.market else ():
        show_table(rows)


if __name__ == "__main__":
    main()
