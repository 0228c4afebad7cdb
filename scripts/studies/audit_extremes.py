"""Problems for the grid's audit: those of the networks' audit that it takes, and others at the edges of its range.

No right price uses anything of the package.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from audit_grid import Grid
from audit_problems import (
    Drawn,
    Random,
    between,
    black,
    diffusion,
    heston,
    nonlinear,
    one_asset,
    several_assets,
    simulated,
    tail,
    term_sheet,
    term_structures,
    worst_of_note,
)
from scipy import integrate, stats

from cbsde_pl import (
    BlackScholes,
    Box,
    Cash,
    DifferentialRates,
    Dividends,
    Fix,
    IssuerCall,
    KnockIn,
    KnockOut,
    Pay,
    Problem,
    Quanto,
)

_EVENTS_ONLY = {"time.dates": 1}
#: The right prices must be better than the error bars.
_NODES = 2**15


def _rates(rng: Random) -> list[float]:
    return list(rng.uniform(0, 0.06, 2).round(3).tolist())


def _call(spot: float, strike: float, sigma: float, rate: float, dividend: float, maturity: float) -> float:
    forward = spot * math.exp((rate - dividend) * maturity)
    return math.exp(-rate * maturity) * black(forward, strike, sigma * maturity**0.5)


def untouched(payoff: Callable[[float], float], barrier: float, drift: float, sigma: float, maturity: float) -> float:
    """The mean of a payoff of log(x / x0), on the paths that never reach log(barrier / x0). By images."""
    mean, deviation = drift * maturity, sigma * maturity**0.5

    def weighted(w: float) -> float:
        alive = -math.expm1(-2 * barrier * (barrier - w) / deviation**2)
        return float(payoff(w) * alive * stats.norm.pdf(w, mean, deviation))

    ends = sorted([barrier, mean - math.copysign(10 * deviation, barrier)])
    return float(integrate.quad(weighted, *ends, epsabs=0, epsrel=1e-9, limit=400)[0])


def beside_a_barrier(rng: Random) -> Drawn:
    """The spot is within 2% of a barrier that is watched always, or daily under a limit."""
    sigma, maturity, (rate, dividend) = between(rng, 0.12, 0.5), between(rng, 0.1, 2), _rates(rng)
    side, strike = int(rng.choice([-1, 1])), round(rng.uniform(0.92, 1.08), 3)
    barrier, sign = round(1 + side * between(rng, 1e-4, 0.02), 6), int(rng.choice([-1, 1]))
    strike = round(1 - side * 0.15, 3) if sign == side else strike  # or it could never pay
    when, payoff = f"x {'>' if side > 0 else '<'} {barrier}", f"pos({sign} * (x - {strike}))"
    market, funding = BlackScholes(0.07, sigma, dividend=dividend), DifferentialRates(rate)
    if rng.random() < 0.6:
        problem = Problem(market, funding, payoff, None, [1], maturity, events=[KnockOut(when, "always")])
        drift = rate - dividend - sigma**2 / 2
        mean = untouched(lambda w: max(sign * (math.exp(w) - strike), 0), math.log(barrier), drift, sigma, maturity)
        return Drawn("beside a barrier, always", problem, math.exp(-rate * maturity) * mean)
    dates, limit = int(rng.integers(20, 50)), between(rng, 1.2, 4)
    grid = Grid(
        *(sigma, rate, dates / 252, lambda x: np.maximum(sign * (x - strike), 0), (-limit, limit)),
        dividend=dividend,
        dates=dates,
        nodes=_NODES,
        event=lambda x, v: v * (side * (x - barrier) <= 0),
    )
    events = [KnockOut(when, dates)]
    problem = Problem(
        market, funding, payoff, Box(-limit, limit), [1], dates / 252, events=events, settings=_EVENTS_ONLY
    )
    return Drawn("beside a barrier, daily", problem, grid.price())


def tomorrow(rng: Random) -> Drawn:
    """A long claim with an event in a day or two, at a level beside the spot."""
    sigma, maturity, (rate, dividend) = between(rng, 0.12, 0.5), between(rng, 0.5, 5), _rates(rng)
    soon, dim = int(rng.integers(1, 3)) / 365, int(rng.integers(1, 4))
    level = round(100 * math.exp(sigma * soon**0.5 * rng.uniform(-1.5, 1.5)), 2)
    market, funding = BlackScholes(0.07, sigma, 0.5, dividend), DifferentialRates(rate)
    if dim == 1:  # the facelift of the coupon is a call spread
        limit, events = between(rng, 1, 20), [Pay(f"10 * (x > {level})", [soon])]
        low, high = (_call(100, strike, sigma, rate, dividend, soon) for strike in (level - 10 / limit, level))
        problem = Problem(
            market, funding, 100, Box(-limit, limit), [100], maturity, events=events, settings=_EVENTS_ONLY
        )
        return Drawn("tomorrow", problem, 100 * math.exp(-rate * maturity) + limit * (low - high))
    factor = np.linalg.cholesky(0.5 + 0.5 * np.eye(dim))

    def paid(normal: np.ndarray) -> np.ndarray:
        first, rest = (
            (rate - dividend - sigma**2 / 2) * h + sigma * h**0.5 * part @ factor.T
            for h, part in ((soon, normal[:, :dim]), (maturity - soon, normal[:, dim:]))
        )
        final = 100 * np.exp((first + rest).min(1)).clip(max=1) * math.exp(-rate * maturity)
        return np.where(100 * np.exp(first.min(1)) > level, 100 * math.exp(-rate * soon), final)

    out = [KnockOut(f"min(x) > {level}", [soon], 100)]
    problem = Problem(market, funding, "min(100, min(x))", None, [100] * dim, maturity, events=out)
    return Drawn("tomorrow", problem, *simulated(paid, 2 * dim, rng))


def volatility(rng: Random) -> Drawn:
    """A tiny or a huge one, under a digital whose facelift is a call spread, or under a call."""
    tiny, (rate, dividend), maturity = rng.random() < 0.5, _rates(rng), between(rng, 0.25, 2)
    sigma = between(rng, 0.002, 0.02) if tiny else between(rng, 1, 1.9)
    deviation = sigma * maturity**0.5
    strike = round(100 * math.exp((rate - dividend) * maturity + deviation * rng.uniform(-0.8, 0.5)), 3)
    call = functools.partial(_call, 100, sigma=sigma, rate=rate, dividend=dividend, maturity=maturity)
    market, funding, kind = (
        BlackScholes(0.07, sigma, dividend=dividend),
        DifferentialRates(rate),
        "tiny" if tiny else "huge",
    )
    if rng.random() < 0.3:
        return Drawn(
            f"{kind} volatility",
            Problem(market, funding, f"pos(x - {strike})", Box(0, 1), [100], maturity),
            call(strike),
        )
    limit = 100 / (strike * min(deviation, 0.6) * between(rng, 0.3, 1.5))
    problem = Problem(market, funding, f"100 * (x > {strike})", Box(-limit, limit), [100], maturity)
    return Drawn(f"{kind} volatility", problem, limit * (call(strike - 100 / limit) - call(strike)))


def correlated(rng: Random) -> Drawn:
    """Two assets with a correlation near ±1, under a worst-of digital in cash or an exchange option."""
    rho = float(rng.choice([-1, 1]) * (1 - between(rng, 0.002, 0.05)))
    sigma, maturity, rate = rng.uniform(0.15, 0.4, 2).round(2), between(rng, 0.3, 2), _rates(rng)[0]
    market, funding = BlackScholes(0.07, sigma, rho), DifferentialRates(rate)
    if rng.random() < 0.4:
        spread = math.sqrt(sigma @ sigma - 2 * rho * sigma.prod())
        problem = Problem(market, funding, "pos(x[0] - x[1])", None, [100, 100], maturity)
        return Drawn("correlation near ±1", problem, black(100, 100, spread * maturity**0.5))
    level, limit = round(100 * math.exp(-sigma.mean() * maturity**0.5 * rng.uniform(0.3, 1))), between(rng, 300, 1500)

    def lifted(normal: np.ndarray) -> np.ndarray:
        shocks = normal @ np.array([[1, rho], [0, math.sqrt(1 - rho**2)]]) * sigma * maturity**0.5
        short = np.maximum(math.log(level / 100) - (rate - sigma**2 / 2) * maturity - shocks, 0)
        return math.exp(-rate * maturity) * np.maximum(100 - limit * short.sum(1), 0)

    problem = Problem(market, funding, f"100 * (min(x) > {level})", Cash(Box(-limit, limit)), [100, 100], maturity)
    return Drawn("correlation near ±1", problem, *simulated(lifted, 2, rng))


def _note(sigma: float, rate: float, dividend: float, maturity: float, dates: int, low: float, limit: float) -> float:
    """An autocallable on one asset that starts at 1, under a limit in cash."""
    return Grid(
        *(sigma, rate, maturity, lambda x: np.where(x > low, 1, x), (-limit, limit), "cash"),
        dividend=dividend,
        dates=dates,
        nodes=_NODES,
        event=lambda x, v: 0.03 * (x > low) + np.where(x > 1.05, 1, v),
    ).price()


def note_on(underlying: str, market: Any, rate: float, dim: int, maturity: float, *terms: Any) -> Problem:
    dates, low, limit = terms
    events = [Pay(f"0.03 * ({underlying} > {low})", dates), KnockOut(f"{underlying} > 1.05", dates, 1)]
    payoff, box = (
        f"where({underlying} > {low}, 1, {underlying})",
        Cash(Box(-limit, limit)) if limit < math.inf else None,
    )
    return Problem(
        market, DifferentialRates(rate), payoff, box, [1] * dim, maturity, events=events, settings=_EVENTS_ONLY
    )


def thirty_years(rng: Random) -> Drawn:
    sigma, (rate, dividend) = between(rng, 0.12, 0.35), _rates(rng)
    terms = (int(rng.choice([6, 30])), round(rng.uniform(0.5, 0.8), 2), between(rng, 1.2, 4))
    problem = note_on("x", BlackScholes(0.07, sigma, dividend=dividend), rate, 1, 30, *terms)
    return Drawn("thirty years", problem, _note(sigma, rate, dividend, 30, *terms))


def basket_note(rng: Random) -> Drawn:
    """A geometric basket is one lognormal asset. The cheapest move is in the asset with the most weight."""
    dim, maturity, rate = int(rng.integers(2, 4)), between(rng, 0.5, 3), _rates(rng)[0]
    sigma, rho = rng.uniform(0.15, 0.4, dim).round(2), round(rng.uniform(-0.2, 0.8), 2)
    weights = rng.dirichlet([6] * dim).round(2)
    variance = float((weights * sigma) @ (rho + (1 - rho) * np.eye(dim)) @ (weights * sigma))
    dividend = rate - float(weights @ (rate - sigma**2 / 2)) - variance / 2
    basket, market = f"exp(dot(log(x), {weights.tolist()}))", BlackScholes(0.07, sigma, rho)
    dates, low = int(rng.choice([2, 4, 12])), round(rng.uniform(0.65, 0.85), 2)
    limit = math.inf if rng.random() < 0.3 else between(rng, 0.7, 6)
    right = _note(variance**0.5, rate, dividend, maturity, dates, low, limit / weights.max())
    return Drawn("basket note", note_on(basket, market, rate, dim, maturity, dates, low, limit), right)


def memory(rng: Random) -> Drawn:
    """An average, a running extreme, a target redemption or a cliquet, with no limit. By quasi-Monte Carlo."""
    sigma, maturity, (rate, dividend) = between(rng, 0.1, 0.45), between(rng, 0.5, 3), _rates(rng)
    dates, strike = int(rng.choice([4, 6, 12])), round(rng.uniform(92, 108))
    target, cap = round(100 * sigma * rng.uniform(0.5, 2), 1), round(sigma * rng.uniform(0.2, 0.6), 3)
    times = maturity * np.arange(1, dates + 1) / dates
    discount = np.exp(-rate * times)

    def redemption(x: np.ndarray) -> np.ndarray:
        gains = np.maximum(x - strike, 0).cumsum(1)
        alive = np.column_stack([np.ones(len(x)), gains[:, :-1] < target])
        paid = np.diff(gains.clip(max=target), prepend=0) - 2 * np.maximum(strike - x, 0)
        return (alive * paid) @ discount

    def cliquet(x: np.ndarray) -> np.ndarray:
        returns = (x / np.column_stack([np.full(len(x), 100), x[:, :-1]]) - 1).clip(-cap, cap)
        return 100 * discount[-1] * np.maximum(returns.sum(1), 0)

    sheets: dict[str, tuple[str, list[Any], Callable[[np.ndarray], np.ndarray]]] = {
        "average": (
            f"pos(average - {strike})",
            [Fix("average", 0, f"average + x / {dates}", dates)],
            lambda x: discount[-1] * np.maximum(x.mean(1) - strike, 0),
        ),
        "running maximum": (
            "high - x",
            [Fix("high", 100, "max(high, x)", dates)],
            lambda x: discount[-1] * (x.max(1).clip(100) - x[:, -1]),
        ),
        "target redemption": (
            "0",
            [
                Pay(f"min(pos(x - {strike}), {target} - gains) - 2 * pos({strike} - x)", dates),
                Fix("gains", 0, f"gains + pos(x - {strike})", dates),
                KnockOut(f"gains >= {target}", dates),
            ],
            redemption,
        ),
        "cliquet": (
            "100 * pos(total)",
            [Fix("total", 0, f"total + clip(x / last - 1, -{cap}, {cap})", dates), Fix("last", 100, "x", dates)],
            cliquet,
        ),
    }
    name, (values, vectors) = str(rng.choice(list(sheets))), np.linalg.eigh(np.minimum.outer(times, times))
    payoff, events, paid = sheets[name]

    def value(normal: np.ndarray) -> np.ndarray:
        motion = normal @ (vectors * values**0.5)[:, ::-1].T
        return paid(100 * np.exp((rate - dividend - sigma**2 / 2) * times + sigma * motion))

    market = BlackScholes(0.07, sigma, dividend=dividend)
    problem = Problem(
        market, DifferentialRates(rate), payoff, None, [100], maturity, events=events, settings=_EVENTS_ONLY
    )
    return Drawn(name, problem, *simulated(value, dates, rng))


def callable_note(rng: Random) -> Drawn:
    """One that its issuer may call, on an asset that may be quanto, with a funding spread and late payments."""
    sigma, maturity, (rate, dividend) = between(rng, 0.15, 0.4), between(rng, 0.7, 3), _rates(rng)
    dates, low, limit = int(rng.choice([4, 6, 12])), round(rng.uniform(0.6, 0.85), 2), between(rng, 1.5, 5)
    coupon, spread, late = (
        round(maturity / dates * rng.uniform(0.06, 0.14), 4),
        _rates(rng)[0] / 3,
        between(rng, 0.01, 0.1),
    )
    foreign, fx_vol, rho = _rates(rng)[0], between(rng, 0.05, 0.2), round(rng.uniform(-0.6, 0.6), 2)
    quanto = Quanto(foreign, fx_vol, rho) if rng.random() < 0.5 else None
    growth, paid = (foreign - rho * sigma * fx_vol if quanto else rate) - dividend, math.exp(-(rate + spread) * late)
    grid = Grid(
        *(sigma, rate + spread, maturity, lambda x: np.where(x > low, 1, x), (-limit, limit), "cash"),
        dividend=rate + spread - growth,
        dates=dates,
        nodes=_NODES,
        event=lambda x, v: paid * coupon * (x > low) + np.minimum(v, 1),
    )
    payments = (maturity * np.arange(1, dates + 1) / dates + late).tolist()
    problem = Problem(
        BlackScholes(0.07, sigma, dividend=dividend, quanto=quanto),
        DifferentialRates(rate, spread=spread),
        payoff=f"where(x > {low}, 1, x)",
        constraint=Cash(Box(-limit, limit)),
        x0=[1],
        maturity=maturity,
        events=[Pay(f"{coupon} * (x > {low})", dates, paid=payments), IssuerCall(1, dates)],
        settings=_EVENTS_ONLY,
    )
    return Drawn("callable" + ", quanto" * bool(quanto), problem, grid.price())


def knock_in_or_dividends(rng: Random) -> Drawn:
    """A put that is knocked in at any time, or a digital under a limit on a stock that pays cash."""
    sigma, maturity, (rate, dividend) = between(rng, 0.15, 0.4), between(rng, 0.3, 2), _rates(rng)
    level, funding = round(math.exp(-sigma * maturity**0.5 * rng.uniform(0.2, 1.5)), 3), DifferentialRates(rate)
    if rng.random() < 0.5:
        out = untouched(
            lambda w: max(-math.expm1(w), 0), math.log(level), rate - dividend - sigma**2 / 2, sigma, maturity
        )
        put = _call(1, 1, sigma, rate, dividend, maturity) - math.exp(-dividend * maturity) + math.exp(-rate * maturity)
        market, events = BlackScholes(0.07, sigma, dividend=dividend), [KnockIn("hit", f"x < {level}", "always")]
        problem = Problem(market, funding, "hit * pos(1 - x)", None, [1], maturity, events=events)
        return Drawn("knock-in, always", problem, put - math.exp(-rate * maturity) * out)
    when, cash, limit = round(maturity * rng.uniform(0.1, 0.9), 3), between(rng, 0.005, 0.08), between(rng, 3, 20)

    def after(normal: float) -> float:
        spot = max(math.exp((rate - sigma**2 / 2) * when + sigma * when**0.5 * normal) - cash, 1e-9)
        low, high = (_call(spot, strike, sigma, rate, 0, maturity - when) for strike in (1 - 1 / limit, 1))
        return float(limit * (low - high) * stats.norm.pdf(normal))

    market = BlackScholes(0.07, sigma, cash_dividends=Dividends([when], [cash]))
    problem = Problem(market, funding, "x > 1", Box(-limit, limit), [1], maturity)
    return Drawn("cash dividend", problem, math.exp(-rate * when) * integrate.quad(after, -9, 9, limit=200)[0])


#: Every thirty seeds in a row have this mixture.
FAMILIES: list[Any] = [
    *[functools.partial(one_asset, nodes=_NODES)] * 5,
    *[callable_note, knock_in_or_dividends],
    *[functools.partial(term_sheet, nodes=_NODES)] * 2,
    *[worst_of_note, diffusion, beside_a_barrier, volatility, memory, basket_note] * 2,
    *[functools.partial(several_assets, most=3)] * 2,
    functools.partial(nonlinear, most=3),
    *[tail, term_structures, heston, tomorrow, correlated, thirty_years],
]


def generate_for_grid(seed: int) -> Drawn:
    drawn: Drawn = FAMILIES[seed * 7 % len(FAMILIES)](np.random.default_rng(seed))
    return drawn
