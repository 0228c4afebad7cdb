"""A seeded generator of problems whose prices are known from closed forms, transforms, grids and quasi-Monte Carlo."""

import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from audit_grid import Function, Grid
from note_grid import Note
from scipy import integrate, special, stats

from cbsde_pl import (
    Ball,
    BlackScholes,
    Box,
    Cash,
    Curve,
    DifferentialRates,
    Diffusion,
    Exercise,
    Fix,
    Heston,
    KnockOut,
    L1Ball,
    Leverage,
    Net,
    Pay,
    Problem,
)

Random = np.random.Generator
INF = math.inf


class Drawn(NamedTuple):
    """``noise`` is the standard error of ``price``, where that is simulated."""

    kind: str
    problem: Problem
    price: float
    noise: float = 0.0


def between(rng: Random, low: float, high: float) -> float:
    """Uniform in logs, to three digits."""
    return float(f"{math.exp(rng.uniform(math.log(low), math.log(high))):.3g}")


def _pos(x: np.ndarray) -> np.ndarray:
    return np.maximum(x, 0)


def _shape(rng: Random, deviation: float, bounded: bool) -> tuple[str, Callable[[np.ndarray], np.ndarray], float]:
    """A payoff of s, the spot over its start: as a formula and a function, with its steepest rise over a deviation."""
    a = round(math.exp(deviation * rng.uniform(-1, 1.2)), 4)
    w = round(a * deviation * rng.uniform(0.3, 1.2), 4)
    shapes: list[tuple[str, Callable[[np.ndarray], np.ndarray], float]] = [
        (f"(s > {a})", lambda s: 1.0 * (s > a), 1 / deviation),
        (f"(s < {a})", lambda s: 1.0 * (s < a), 1 / deviation),
        (f"({a} < s < {a + w})", lambda s: 1.0 * ((s > a) & (s < a + w)), 1 / deviation),
        (f"clip(s - {a}, 0, {w})", lambda s: np.clip(s - a, 0, w), 0.5),
        (f"pos({w} - abs(s - {a}))", lambda s: _pos(w - abs(s - a)), 0.5),
        (f"pos({a} - s)", lambda s: _pos(a - s), 0.5),
        (f"pos(s - {a}) * (s < {a + 2 * w})", lambda s: _pos(s - a) * (s < a + 2 * w), 1.0),
    ]
    if not bounded:
        shapes += [(f"pos(s - {a})", lambda s: _pos(s - a), 1.0), (f"abs(s - {a})", lambda s: abs(s - a), 1.0)]
    return shapes[rng.integers(len(shapes))]


def one_asset(rng: Random, nodes: int = 2**13) -> Drawn:
    """Any limit, funding and coupon, in any units of price, money and time."""
    spot, notional, year = between(rng, 0.01, 1e4), between(rng, 0.01, 1e6), float(rng.choice([1, 1, 365]))
    sigma, maturity, lend = between(rng, 0.08, 0.7), between(rng, 0.1, 4), round(rng.uniform(0, 0.07), 3)
    dividend, spread, fee = (round(rng.uniform(0.01, 0.06), 3) * (rng.random() < 0.3) for _ in range(3))
    unit, deviation = str(rng.choice(["shares", "shares", "shares", "cash", "wealth", "none"])), sigma * maturity**0.5
    text, payoff, slope = _shape(rng, deviation, bounded=unit not in ("none", "wealth"))
    coupon_text, coupon, _ = _shape(rng, deviation, bounded=True)
    rate = (rng.random() < 0.3) * round(rng.uniform(0.3, 1) / maturity, 3)
    lower, upper = (between(rng, 0.7, 3) * (1.5 + 1 / deviation if unit == "wealth" else slope) for _ in range(2))
    lower, upper = [(-lower, upper), (-lower, upper), (0, upper), (-lower, INF)][
        rng.integers(4 - 2 * (unit == "wealth"))
    ]
    if unit == "cash" and lower == 0:  # the asset could be sent to 0 for nothing, which no grid reaches
        lower = -upper
    limit = (-INF, INF) if unit == "none" else (lower, upper)
    constraint = {
        "shares": Box(*(end * notional / spot for end in limit)),
        "cash": Cash(Box(*(end * notional for end in limit))),
        "wealth": Leverage(Box(*limit)),
        "none": None,
    }[unit]
    running = (lambda s: rate * coupon(s)) if rate else None
    price = Grid(sigma, lend, maturity, payoff, limit, unit, running, spread, dividend, fee, nodes=nodes).price()

    def formula(shape: str, factor: float) -> str:
        return f"{factor} * " + re.sub(r"\bs\b", f"(x / {spot})", shape)

    problem = Problem(
        BlackScholes(0.08 / year, sigma / year**0.5, dividend=dividend / year),
        DifferentialRates(
            lend / year,
            (lend + spread) / year,
            formula(coupon_text, notional * rate / year) if rate else None,
            fee / year,
        ),
        formula(text, notional),
        constraint,
        [spot],
        maturity * year,
    )
    return Drawn(f"one asset, {unit}" + ", coupon" * bool(rate), problem, notional * price)


def worst_of_note(rng: Random) -> Drawn:
    """An autocallable on one or two assets under a limit, which may remember a knock-in."""
    sigma = tuple(between(rng, 0.18, 0.4) for _ in range(rng.integers(1, 3)))
    rho, (rate, dividend) = round(rng.uniform(-0.2, 0.8), 2), rng.uniform(0, 0.05, 2).round(3).tolist()
    maturity, dates, barrier = between(rng, 0.7, 3), int(rng.choice([2, 4, 6])), float(rng.integers(60, 86))
    coupon, limit, knock_in = between(rng, 1, 5), between(rng, 1.5, 5), bool(rng.integers(2))
    events: list[Any] = [Fix("hit", 0, f"hit or min(x) < {barrier}", dates)] * knock_in
    events += [Pay(f"{coupon} * (min(x) > {barrier})", dates), KnockOut("min(x) > 100", dates, 100)]
    payoff = "where(hit, min(100, min(x)), 100)" if knock_in else f"where(min(x) > {barrier}, 100, min(x))"
    market, x0 = BlackScholes(0.07, sigma, rho, dividend), [100] * len(sigma)
    return Drawn(
        "note" + " with a knock-in" * knock_in,
        Problem(market, DifferentialRates(rate), payoff, Box(-limit, limit), x0, maturity, events=events),
        Note(sigma, rho, rate, dividend, maturity, dates, barrier, coupon, limit, knock_in).price(),
    )


def term_sheet(rng: Random, nodes: int = 2**13) -> Drawn:
    """A barrier, a Bermudan option or an autocallable on one asset, with or without a limit."""
    sigma, maturity, dates = between(rng, 0.15, 0.45), between(rng, 0.3, 3), int(rng.choice([2, 4, 6, 12]))
    (lend, dividend), deviation = rng.uniform(0, 0.06, 2).round(3).tolist(), sigma * maturity**0.5
    low, high = (round(math.exp(sign * deviation * rng.uniform(0.4, 1.5)), 3) for sign in (-1, 1))
    sheets: dict[str, tuple[str, list[Any], Function, Callable[[np.ndarray, np.ndarray], np.ndarray]]] = {
        "up-and-out": (
            "pos(x - 1)",
            [KnockOut(f"x > {high}", dates)],
            lambda x: _pos(x - 1),
            lambda x, v: v * (x <= high),
        ),
        "down-and-out": (
            "pos(1 - x)",
            [KnockOut(f"x < {low}", dates, 0.02)],
            lambda x: _pos(1 - x),
            lambda x, v: np.where(x < low, 0.02, v),
        ),
        "Bermudan": (
            "0",
            [Exercise(f"clip(1 - x, 0, {1 - low})", dates)],
            lambda x: 0 * x,
            lambda x, v: np.maximum(v, np.clip(1 - x, 0, 1 - low)),
        ),
        "autocallable": (
            f"where(x > {low}, 1, x)",
            [Pay(f"0.03 * (x > {low})", dates), KnockOut("x > 1", dates, 1)],
            lambda x: np.where(x > low, 1, x),
            lambda x, v: 0.03 * (x > low) + np.where(x > 1, 1, v),
        ),
    }
    name, unit, limit = (
        str(rng.choice(list(sheets))),
        str(rng.choice(["shares", "cash", "none"])),
        between(rng, 0.7, 4),
    )
    text, events, payoff, event = sheets[name]
    constraint = {"shares": Box(-limit, limit), "cash": Cash(Box(-limit, limit)), "none": None}[unit]
    ends = (-limit, limit) if constraint else (-INF, INF)
    grid = Grid(sigma, lend, maturity, payoff, ends, unit, dividend=dividend, dates=dates, event=event, nodes=nodes)
    market = BlackScholes(0.07, sigma, dividend=dividend)
    return Drawn(
        f"{name}, {unit}",
        Problem(market, DifferentialRates(lend), text, constraint, [1], maturity, events=events),
        grid.price(),
    )


def black(forward: float, strike: float, deviation: float) -> float:
    d = math.log(forward / strike) / deviation + deviation / 2
    return float(forward * special.ndtr(d) - strike * special.ndtr(d - deviation))


def tail(rng: Random) -> Drawn:
    """A call far out of the money, or over a long life at a high volatility."""
    far, rate = rng.random() < 0.5, round(rng.uniform(0, 0.05), 3)
    sigma, maturity = (
        (between(rng, 0.1, 0.4), between(rng, 0.1, 2)) if far else (between(rng, 0.4, 0.7), between(rng, 5, 15))
    )
    deviation, forward = sigma * maturity**0.5, 100 * math.exp(rate * maturity)
    strike = round(forward * math.exp(deviation * (rng.uniform(2.3, 3.6) if far else rng.uniform(-0.5, 0.5))), 2)
    problem = Problem(
        BlackScholes(0.06, sigma),
        DifferentialRates(rate),
        f"pos(x - {strike})",
        [None, Box(0, 1)][rng.integers(2)],
        [100],
        maturity,
    )
    return Drawn("far call" if far else "long call", problem, black(forward, strike, deviation) * 100 / forward)


def term_structures(rng: Random) -> Drawn:
    """A spike in the volatility and a step in the rate, as curves or as formulas."""
    maturity, low, high = between(rng, 0.25, 3), between(rng, 0.1, 0.3), between(rng, 0.4, 1.2)
    start, turn = (round(maturity * rng.uniform(0.05, 0.9), 4) for _ in range(2))
    end, (early, late) = (
        round(start + maturity * between(rng, 0.004, 0.08), 4),
        rng.uniform(0, 0.08, 2).round(3).tolist(),
    )
    variance, growth = (
        low**2 * maturity + (high**2 - low**2) * (end - start),
        math.exp(early * turn + late * (maturity - turn)),
    )
    strike, rates = round(100 * math.exp(variance**0.5 * rng.uniform(-1, 1)), 1), Curve([turn, maturity], [early, late])
    market: Any = BlackScholes(0.05, Curve([start, end, maturity], [low, high, low]))
    if by_formula := rng.random() < 0.5:
        market = Diffusion("0.05 * x", f"where({start} < t < {end}, {high}, {low}) * x")
    problem = Problem(market, DifferentialRates(rates), f"pos(x - {strike})", None, [100], maturity)
    return Drawn(
        "spike, " + ("formula" if by_formula else "curve"),
        problem,
        black(100 * growth, strike, variance**0.5) / growth,
    )


def diffusion(rng: Random) -> Drawn:
    """Square-root, constant-elasticity and mean-reverting processes."""
    kind, maturity = str(rng.choice(["CIR", "CEV", "reverting"])), between(rng, 0.5, 5)
    if kind == "CIR":
        kappa, theta, xi, r = (
            between(rng, 0.2, 2),
            between(rng, 0.02, 0.07),
            between(rng, 0.08, 0.4),
            between(rng, 0.01, 0.08),
        )
        root = math.sqrt(kappa**2 + 2 * xi**2)
        below = (root + kappa) * math.expm1(root * maturity) + 2 * root
        level = (2 * root * math.exp((root + kappa) * maturity / 2) / below) ** (2 * kappa * theta / xi**2)
        problem = Problem(Diffusion(f"{kappa} * ({theta} - x)", f"{xi} * sqrt(x)"), "-x * y", 100, None, [r], maturity)
        return Drawn(kind, problem, 100 * level * math.exp(-2 * math.expm1(root * maturity) / below * r))
    if kind == "CEV":  # absorbed at 0 (Schroder, 1989)
        beta, sigma, strike = round(rng.uniform(0.3, 0.9), 2), between(rng, 0.2, 0.5), round(rng.uniform(0.8, 1.3), 2)
        c, degrees = 1 / (sigma**2 * (1 - beta) ** 2 * maturity), 1 / (1 - beta)
        a = c * strike ** (2 - 2 * beta)
        price = stats.ncx2.sf(a, degrees + 2, c) - strike * stats.ncx2.cdf(c, degrees, a)
        market = Diffusion(0, f"{50 * sigma} * (x / 50)^{beta}")
        return Drawn(kind, Problem(market, None, f"pos(x - {50 * strike})", None, [50], maturity), 50 * float(price))
    kappa, vol, x0 = between(rng, 1, 10) / maturity, between(rng, 5, 40), round(rng.uniform(30, 70))
    mean, deviation = (
        50 + (x0 - 50) * math.exp(-kappa * maturity),
        vol * math.sqrt(-math.expm1(-2 * kappa * maturity) / 2 / kappa),
    )
    strike = round(mean + deviation * rng.uniform(-1, 1), 1)
    d = (mean - strike) / deviation
    problem = Problem(Diffusion(f"{kappa} * (50 - x)", vol), "-0.02 * y", f"pos(x - {strike})", None, [x0], maturity)
    return Drawn(kind, problem, math.exp(-0.02 * maturity) * deviation * float(d * special.ndtr(d) + stats.norm.pdf(d)))


def heston(rng: Random) -> Drawn:
    """A call, or a digital under a limit in shares, whose facelift is a call spread. By Lewis's formula."""
    kappa, theta, xi, rho = (
        between(rng, 0.5, 4),
        between(rng, 0.02, 0.1),
        between(rng, 0.2, 0.9),
        round(rng.uniform(-0.8, 0.2), 2),
    )
    v0, maturity, (r, q) = between(rng, 0.015, 0.1), between(rng, 0.25, 2), rng.uniform(0, 0.05, 2).round(3).tolist()

    def call(strike: float) -> float:
        def integrand(u: float) -> float:
            z = u - 0.5j
            b = kappa - 1j * rho * xi * z
            d = np.sqrt(b**2 + xi**2 * (z**2 + 1j * z))
            g, fade = (b - d) / (b + d), np.exp(-d * maturity)
            log = kappa * theta * ((b - d) * maturity - 2 * np.log((1 - g * fade) / (1 - g))) + v0 * (b - d) * (
                1 - fade
            ) / (1 - g * fade)
            return float(
                np.exp(1j * u * (math.log(100 / strike) + (r - q) * maturity) + log / xi**2).real / (u**2 + 0.25)
            )

        integral = integrate.quad(integrand, 0, 2000, limit=2000)[0]
        return (
            100 * math.exp(-q * maturity)
            - 10 * strike**0.5 * math.exp(-(r + q) * maturity / 2) * float(integral) / math.pi
        )

    strike, limit, market = round(rng.uniform(90, 112)), between(rng, 3, 12), Heston(0.06, kappa, theta, xi, rho, q)
    if rng.random() < 0.5:
        return Drawn(
            "Heston call",
            Problem(market, DifferentialRates(r), f"pos(x[0] - {strike})", None, [100, v0], maturity),
            call(strike),
        )
    problem = Problem(market, DifferentialRates(r), f"100 * (x[0] > {strike})", Box(-limit, limit), [100, v0], maturity)
    return Drawn("Heston digital", problem, limit * (call(strike - 100 / limit) - call(strike)))


def nonlinear(rng: Random, most: int = 20) -> Drawn:
    """Burgers's equation, whose solution is a travelling wave, and a quadratic driver, by Cole and Hopf."""
    dim, maturity = min(most, int(rng.choice([1, 1, 2, 5, 12, 20]))), between(rng, 0.3, 1)
    if rng.random() < 0.5:
        vol, shift = between(rng, 1, 3) * dim**0.5, round(rng.uniform(-1, 1), 2)
        driver = f"{vol / dim} * (y - {0.5 + dim / vol**2}) * sum(z)"
        problem = Problem(
            Diffusion(0, vol), driver, f"sigmoid({maturity + shift} + mean(x))", None, [0] * dim, maturity
        )
        return Drawn("Burgers", problem, float(special.expit(shift)))
    weight = between(rng, 0.3, 2)
    mean = stats.chi2(dim).expect(lambda s: (2 + maturity * s) ** -weight)
    problem = Problem(Diffusion(0, 1), f"-{weight / 2} * sum(z^2)", "log(2 + sum(x^2))", None, [0] * dim, maturity)
    return Drawn("quadratic", problem, -math.log(mean) / weight)


def simulated(function: Callable[[np.ndarray], np.ndarray], dim: int, rng: Random) -> tuple[float, float]:
    """The mean over standard normal points (n, d), and its standard error."""
    means = [function(special.ndtri(stats.qmc.Sobol(dim, seed=rng).random(2**17).clip(1e-12))).mean() for _ in range(8)]
    return float(np.mean(means)), float(np.std(means, ddof=1) / 8**0.5)


def _cost_of_raising(short: np.ndarray, single: float, net: float, gross: float) -> np.ndarray:
    """The cheapest move of at least ``short`` ≥ 0 (n, d): the largest positions go to the assets that lack most."""
    shares = np.diff(np.minimum(single * np.arange(short.shape[1] + 1), min(net, gross)))
    return -np.sort(-short, axis=1) @ shares


def several_assets(rng: Random, most: int = 10) -> Drawn:
    """Digitals whose facelift is a distance to a set. The limits are such that no facelift before T binds.

    With at ``most`` three assets they are boxes, for the grid.
    """
    dim, maturity = min(most, int(rng.choice([2, 2, 3, 3, 4, 5, 6, 10]))), between(rng, 0.3, 2)
    sigma, rho, rate = (
        rng.uniform(0.15, 0.4, dim).round(2),
        round(rng.uniform(0, 0.7), 2),
        round(rng.uniform(0, 0.05), 3),
    )
    dividend, deviation = rng.uniform(0, 0.03, dim).round(3) * (rng.random() < 0.5), sigma.mean() * maturity**0.5
    cash, level = rng.random() < 0.5, round(100 * math.exp(-deviation * rng.uniform(0.2, 1)))
    high, k = round(1e4 / level), int(rng.integers(1, dim + 1))
    chart = np.log if cash else (lambda x: x)
    single = between(rng, 1, 3) / deviation * (100 if cash else 1)
    limits: list[Any] = [Box(-single, single)]
    net, gross = (
        single * round(rng.uniform(1.1, 2), 2) if cash and dim < 7 < most and rng.random() < p else INF
        for p in (0.6, 0.3)
    )
    limits += ([Net(-net, net)] if net < INF else []) + ([L1Ball(gross)] if gross < INF else [])

    def short(x: np.ndarray) -> np.ndarray:
        return _pos(chart(level) - chart(x))

    shapes: dict[str, tuple[str, Callable[[np.ndarray], np.ndarray]]] = {
        "worst-of": (f"min(x) > {level}", lambda x: _cost_of_raising(short(x), single, net, gross))
    }
    if len(limits) == 1:
        shapes["best-of"] = (f"max(x) > {high}", lambda x: single * _pos(chart(high) - chart(x.max(1))))
        shapes["k of n"] = (f"sum(x > {level}) >= {k}", lambda x: single * np.sort(short(x), axis=1)[:, :k].sum(1))
        shapes["corridor"] = (
            f"min(x) > {level} and max(x) < {2 * high - 100}",
            lambda x: single * (short(x) + _pos(chart(x) - chart(2 * high - 100))).sum(1),
        )
        shapes["spread"] = ("x[0] > x[1]", lambda x: single * _pos(chart(x[:, 1]) - chart(x[:, 0])))
    name = str(rng.choice(list(shapes)))
    values, vectors = np.linalg.eigh(rho + (1 - rho) * np.eye(dim))

    def lifted(normal: np.ndarray) -> np.ndarray:
        shocks = normal @ (vectors * values**0.5)[:, ::-1].T * sigma * maturity**0.5
        x = 100 * np.exp((rate - dividend - sigma**2 / 2) * maturity + shocks)
        return math.exp(-rate * maturity) * _pos(100 - shapes[name][1](x))

    market, constraint = BlackScholes(0.07, sigma, rho, dividend), Cash(limits) if cash else limits[0]
    problem = Problem(market, DifferentialRates(rate), f"100 * ({shapes[name][0]})", constraint, [100] * dim, maturity)
    return Drawn(
        f"{name}, " + ("cash" if cash else "shares") + ", list" * (len(limits) > 1),
        problem,
        *simulated(lifted, dim, rng),
    )


def baskets(rng: Random) -> Drawn:
    """Brownian assets under a ball, and a claim on a weighted sum or on the distance from the origin."""
    dim, vol = int(rng.choice([2, 4, 8, 15, 20])), between(rng, 0.1, 30)
    weights, strike = rng.uniform(-0.5, 1, dim).round(2), round(vol * rng.uniform(-0.5, 1), 3)
    length, radius = float(np.linalg.norm(weights)), between(rng, 0.7, 2.5) / vol
    limit: Any
    if dim <= 4 and rng.random() < 0.5:
        edge = round(vol * dim**0.5 * rng.uniform(0.5, 1), 3)
        name, payoff, limit = "bump", f"norm(x) < {edge}", Ball(radius)
        price = stats.chi(dim, scale=vol).expect(
            lambda s: 1 - radius * max(s - edge, 0), ub=edge + 1 / radius, points=[edge]
        )
    else:
        limit, dual = [(Ball(radius), length), (L1Ball(radius * dim**0.5), np.abs(weights).sum() / dim**0.5)][
            rng.integers(2)
        ]
        name, payoff, width = "basket", f"dot(x, {weights.tolist()}) > {strike}", dual / radius
        low, high = ((end - strike) / vol / length for end in (width, 0))
        price = (
            vol
            * length
            / width
            * sum(sign * (d * special.ndtr(d) + stats.norm.pdf(d)) for sign, d in ((1, low), (-1, high)))
        )
    return Drawn(
        name, Problem(Diffusion(0, vol), "-0.03 * y", payoff, limit, [0] * dim, 1), math.exp(-0.03) * float(price)
    )


#: Every twenty seeds in a row have this mixture.
FAMILIES = [
    *[one_asset] * 8,
    term_sheet,
    worst_of_note,
    tail,
    term_structures,
    diffusion,
    diffusion,
    heston,
    nonlinear,
    *[several_assets] * 3,
    baskets,
]


def generate(seed: int) -> Drawn:
    return FAMILIES[seed * 7 % len(FAMILIES)](np.random.default_rng(seed))
