"""Problems for the audit of `price` by the networks. The package's grid gives the right price of those made here.

A geometric basket of lognormal assets is one lognormal asset, and under a limit in cash its cheapest move is in the
asset with the most weight. So a note on the worst of two baskets of up to eight assets is one on two, for the grid.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from audit_extremes import beside_a_barrier, callable_note, knock_in_or_dividends, memory, tomorrow
from audit_problems import (
    Drawn,
    Random,
    between,
    heston,
    one_asset,
    several_assets,
    tail,
    term_sheet,
    term_structures,
    worst_of_note,
)

from cbsde_pl import (
    BlackScholes,
    Box,
    Cash,
    DifferentialRates,
    Diffusion,
    Dividends,
    IssuerCall,
    KnockIn,
    KnockOut,
    Leverage,
    Pay,
    Problem,
    price,
)
from cbsde_pl.errors import UnsuitableError
from cbsde_pl.problem.problem import model_of
from cbsde_pl.strategy.scope import require_suitable

_EVENTS_ONLY = {"time.dates": 1}


def _by_the_grid(kind: str, problem: Problem, reduced: Problem | None = None) -> Drawn:
    quote = price(reduced or problem, method="grid", progress=False)
    return Drawn(kind, problem, quote.price, (quote.error or 0) / 2)


def _terms(rng: Random, deviation: float) -> tuple[str, Callable[[str], tuple[str, list[Any]]]]:
    """A kind of note, and its payoff and events on an underlying that starts at 100."""
    dates, low = int(rng.choice([4, 6, 8])), round(100 * math.exp(-deviation * rng.uniform(0.7, 1.4)))
    coupon, call = between(rng, 1, 3), round(rng.uniform(95, 108))
    kind = str(rng.choice(["Phoenix", "step-down", "callable", "knock-in", "always", "always, callable"]))

    def sheet(worst: str) -> tuple[str, list[Any]]:
        coupons, repaid = Pay(f"{coupon} * ({worst} > {low})", dates), f"where({worst} > {low}, 100, {worst})"
        if kind in ("Phoenix", "callable"):
            return repaid, [
                coupons,
                KnockOut(f"{worst} > {call}", dates, 100) if kind == "Phoenix" else IssuerCall(100, dates),
            ]
        if kind == "step-down":
            levels = {"level": np.linspace(call, low + 10, dates).round(1).tolist()}
            return repaid, [KnockOut(f"{worst} > level", dates, f"100 + {4 * coupon} * t", values=levels)]
        hit = KnockIn("hit", f"{worst} < {low}", 6 * dates if kind == "knock-in" else "always")
        calls = [IssuerCall(100, dates)] * kind.endswith("callable")
        return f"where(hit, min(100, {worst}), 100)", [hit, Pay(coupon, dates), *calls]

    return kind, sheet


def wide_note(rng: Random) -> Drawn:
    """On one geometric basket of four to eight assets, or on the worst of two."""
    dim, count, maturity = int(rng.integers(4, 9)), int(rng.integers(1, 3)), between(rng, 0.7, 3)
    sigma, rho = rng.uniform(0.18, 0.4, dim).round(2), round(rng.uniform(0.1, 0.7), 2)
    rate, yields = round(rng.uniform(0.01, 0.05), 3), rng.uniform(0, 0.03, dim).round(3)
    weights = np.zeros((count, dim))
    for row, members in zip(weights, np.array_split(np.arange(dim), count), strict=True):
        row[members] = rng.dirichlet([8] * len(members)).round(2)
    covariance = (weights * sigma) @ (rho + (1 - rho) * np.eye(dim)) @ (weights * sigma).T
    vols = np.sqrt(covariance.diagonal())
    carry = rate - weights @ (rate - yields - sigma**2 / 2) - vols**2 / 2
    kind, sheet = _terms(rng, float(vols.mean()) * maturity**0.5)
    limit = math.inf if rng.random() < 0.2 else between(rng, 200, 500) * float(weights.max())

    def note(market: BlackScholes, worst: str, limits: np.ndarray) -> Problem:
        payoff, events = sheet(worst)
        box = Cash(Box(-limits, limits)) if limit < math.inf else None
        x0, funding = [100] * len(limits), DifferentialRates(rate)
        return Problem(market, funding, payoff, box, x0, maturity, events=events, settings=_EVENTS_ONLY)

    baskets = [f"100 * exp(dot(log(x / 100), {row.tolist()}))" for row in weights]
    worst = f"min({', '.join(baskets)})" if count > 1 else f"({baskets[0]})"
    wide = note(BlackScholes(0.07, sigma, rho, yields), worst, np.full(dim, limit))
    market = BlackScholes(0.07, vols, covariance / np.outer(vols, vols), carry)
    kind = f"{count} basket{'s' * (count > 1)}, {kind}" + ", free" * (limit == math.inf)
    return _by_the_grid(kind, wide, note(market, "min(x)", limit / weights.max(1)))


def other_markets(rng: Random) -> Drawn:
    """A note on one or two assets that pay cash dividends, or whose volatility rises as they fall."""
    dim, sigma, maturity = int(rng.integers(1, 3)), between(rng, 0.18, 0.35), between(rng, 0.7, 2)
    kind, sheet = _terms(rng, sigma * maturity**0.5)
    name, limit = str(rng.choice(["dividends", "skew"])), between(rng, 2, 5)
    paid = Dividends(np.sort(maturity * rng.uniform(0.05, 0.95, 2)).round(3), [between(rng, 0.5, 4)] * 2)
    market: Any = BlackScholes(0.07, sigma, round(rng.uniform(0, 0.8), 2), cash_dividends=paid)
    if name == "skew":
        market = Diffusion("0.07 * x", f"{sigma} * x * (1 + {between(rng, 0.2, 0.5)} * tanh(2 - x / 50))")
    (payoff, events), funding = sheet("min(x)"), DifferentialRates(round(rng.uniform(0, 0.05), 3))
    box = [Box(-limit, limit), Cash(Box(-80 * limit, 80 * limit)), None][rng.integers(3)]
    return _by_the_grid(f"{name}, {kind}", Problem(market, funding, payoff, box, [100] * dim, maturity, events=events))


def limited_barrier(rng: Random) -> Drawn:
    """An option on one asset with barriers that are watched always, under a limit."""
    sigma, maturity = between(rng, 0.15, 0.4), between(rng, 0.25, 2)
    (rate, dividend), deviation = rng.uniform(0, 0.06, 2).round(3).tolist(), sigma * maturity**0.5
    low, high = (round(100 * math.exp(side * deviation * rng.uniform(0.5, 1.4)), 1) for side in (-1, 1))
    until, rebate = round(maturity * rng.uniform(0.3, 0.8), 3), round(100 * deviation * rng.uniform(0.3, 1), 1)
    sheets: dict[str, tuple[Any, list[Any]]] = {
        "up-and-out": ("pos(x - 100)", [KnockOut(f"x > {high}", "always")]),
        "down-and-out": ("pos(100 - x)", [KnockOut(f"x < {low}", "always", 1)]),
        "one-touch": (0, [KnockOut(f"x > {high}", "always", rebate)]),
        "no-touch": (rebate, [KnockOut(f"x < {low} or x > {high}", "always")]),
        "down-and-in": ("hit * pos(100 - x)", [KnockIn("hit", f"x < {low}", "always")]),
        "window": ("pos(x - 100)", [KnockOut(f"x > {high} and t < {until}", "always")]),
    }
    name, unit, limit = (
        str(rng.choice(list(sheets))),
        str(rng.choice(["shares", "cash", "wealth"])),
        between(rng, 1.2, 3),
    )
    unit = "shares" if unit == "wealth" and "out" not in name or unit == "cash" and name == "window" else unit
    box = {
        "shares": Box(-limit, limit),
        "cash": Cash(Box(-100 * limit, 100 * limit)),
        "wealth": Leverage(Box(-20 * limit, 20 * limit)),
    }[unit]
    market, (payoff, events) = BlackScholes(0.07, sigma, dividend=dividend), sheets[name]
    problem = Problem(market, DifferentialRates(rate), payoff, box, [100], maturity, events=events)
    return _by_the_grid(f"{name} always, {unit}", problem)


def _by_a_strategy(family: Callable[[Random], Drawn], rng: Random) -> Drawn:
    """The family's first problem that takes no whole solve from the outset. The others are the audit's of `solve`."""
    while True:
        try:
            require_suitable(model_of((drawn := family(rng)).problem))
        except UnsuitableError:
            continue
        return drawn


#: Every twenty-four seeds in a row have this mixture.
FAMILIES: list[Any] = [
    *[wide_note] * 4,
    *[limited_barrier, several_assets, functools.partial(one_asset, nodes=2**15)] * 3,
    *[other_markets, knock_in_or_dividends] * 2,
    *[callable_note, beside_a_barrier, memory, tomorrow, functools.partial(term_sheet, nodes=2**15), worst_of_note],
    lambda rng: (tail, term_structures, heston)[rng.integers(3)](rng),
]


def generate_for_networks(seed: int) -> Drawn:
    return _by_a_strategy(FAMILIES[seed * 7 % len(FAMILIES)], np.random.default_rng(seed))


def generate_note(seed: int, always: bool) -> Drawn:
    """The seed's first, or its first without a barrier that is watched ``always``."""
    rng = np.random.default_rng(seed)
    return next(note for note in map(wide_note, itertools.repeat(rng)) if always or "always" not in note.kind)
