"""Books under one limit, with their prices where those are known."""

import dataclasses
import functools
import resource
from collections.abc import Callable
from typing import Any

import numpy as np
from grid_benchmark import timed

from cbsde_pl import BlackScholes, Box, KnockOut, Pay, Problem, netted, price

_NOTES = ((2, 70, 100, 12), (1.5, 60, 105, 8), (2.5, 75, 95, 8))


def _note(coupon: float, barrier: float, level: float, quarters: int, of: str = "x", **market: Any) -> Problem:
    events = [Pay(f"{coupon} * ({of} > {barrier})", "quarterly"), KnockOut(f"{of} > {level}", "quarterly", 100)]
    terms: dict[str, Any] = {
        "maturity": quarters / 4,
        "events": events,
        "payoff": f"where({of} > {barrier}, 100, {of})",
    }
    return dataclasses.replace(Problem.from_config("phoenix_1d"), **terms, **market)


def _digitals() -> Problem:
    return netted([Problem.from_config("digital", f"problem.parameters.strike={k}") for k in (100, 105)], [1, -1])


def _large() -> Problem:
    """Calls, puts and digitals, bought and sold, that expire on any day of three years."""
    random, limit = np.random.default_rng(0), Box(-40, 40)
    trades = [_note(2, 62 + k, 96 + k, 6 + k % 7, constraint=limit) for k in range(10)]
    for strike, day in zip(random.uniform(70, 130, 200).round(1), random.integers(7, 1096, 200), strict=True):
        payoff = str(random.choice([f"pos(x - {strike})", f"pos({strike} - x)", f"20 * (x > {strike})"]))
        trades.append(dataclasses.replace(trades[0], payoff=payoff, maturity=day / 365, events=()))
    return netted(trades, [1] * 10 + random.choice([-1, 1], 200).tolist())


def _on_pairs(limit: Box | None) -> Problem:
    market: dict[str, Any] = {
        "dynamics": BlackScholes(0.07, [0.2, 0.25, 0.3, 0.22], 0.6, 0.02),
        "x0": [100] * 4,
        "constraint": limit,
    }
    return netted([_note(*terms, of=f"min(x[{k}:{k + 2}])", **market) for k, terms in enumerate(_NOTES)])


def _sum_of_pairs() -> float:
    """Each note on its own two assets, by the grid."""
    markets = (BlackScholes(0.07, pair, 0.6, 0.02) for pair in ([0.2, 0.25], [0.25, 0.3], [0.3, 0.22]))
    notes = (
        _note(*n, "min(x)", dynamics=m, x0=[100] * 2, constraint=None) for n, m in zip(_NOTES, markets, strict=True)
    )
    return sum(price(note, progress=False).price for note in notes)


BOOKS: dict[str, tuple[Callable[[], Problem], Callable[[], float | None]]] = {
    "a digital sold and one bought": (_digitals, lambda: 56.847),
    "three autocallables": (lambda: netted([_note(*terms) for terms in _NOTES]), lambda: 297.192),
    "200 options and 10 autocallables": (_large, lambda: None),
    "three notes on pairs of four assets, free": (functools.partial(_on_pairs, None), _sum_of_pairs),
    "the same under one limit": (functools.partial(_on_pairs, Box(-3, 3)), lambda: None),
}


def measured(name: str) -> dict[str, Any]:
    book, right = BOOKS[name][0](), BOOKS[name][1]()
    quote, seconds = timed(functools.partial(price, book, progress=False))
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
    return {"right": right, "price": quote.price, "error": quote.error, "seconds": seconds, "megabytes": megabytes}
