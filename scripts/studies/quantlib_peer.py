"""Unconstrained claims as QuantLib prices them, for the benchmark. It is never a dependency."""

from collections.abc import Callable
from typing import Any

import QuantLib as ql
from cases import CASES, Case

from cbsde_pl import BlackScholes, DifferentialRates, Problem

TODAY, DAYS = ql.Date(1, 1, 2027), ql.Actual360()


def _flat(rate: float) -> Any:
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, DAYS))


def _stock(spot: float, sigma: float, rate: float) -> Any:
    vol = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), sigma, DAYS))
    return ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(spot)), _flat(0), _flat(rate), vol)


def _price(option: Any, engine: Any) -> float:
    ql.Settings.instance().evaluationDate = TODAY
    option.setPricingEngine(engine)
    return float(option.NPV())


_CALL, _YEAR = ql.PlainVanillaPayoff(ql.Option.Call, 100), ql.EuropeanExercise(TODAY + 360)


def barrier() -> float:
    option = ql.BarrierOption(ql.Barrier.UpOut, 120, 0, _CALL, ql.EuropeanExercise(TODAY + 180))
    return _price(option, ql.AnalyticBarrierEngine(_stock(100, 0.2, 0.03)))


def american() -> float:
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, 40), ql.AmericanExercise(TODAY, TODAY + 360))
    return _price(option, ql.QdFpAmericanEngine(_stock(36, 0.2, 0.06)))


def asian() -> float:
    fixings = [TODAY + 30 * (k + 1) for k in range(12)]
    option = ql.DiscreteAveragingAsianOption(ql.Average.Arithmetic, 0.0, 0, fixings, _CALL, _YEAR)
    engine = ql.MCDiscreteArithmeticAPEngine(_stock(100, 0.25, 0.03), "ld", controlVariate=True, requiredSamples=2**16)
    return _price(option, engine)


def basket() -> float:
    stocks = ql.StochasticProcessArray(
        [_stock(100, 0.3, 0.03)] * 3, [[1 if i == j else 0.5 for i in range(3)] for j in range(3)]
    )
    option = ql.BasketOption(ql.AverageBasketPayoff(_CALL, 3), _YEAR)
    return _price(option, ql.MCEuropeanBasketEngine(stocks, "ld", timeSteps=1, requiredSamples=2**18))


def heston() -> float:
    spot = ql.QuoteHandle(ql.SimpleQuote(100))
    process = ql.HestonProcess(_flat(0.01), _flat(0.02), spot, 0.04, 4, 0.25, 1, -0.5)
    return _price(ql.VanillaOption(_CALL, _YEAR), ql.AnalyticHestonEngine(ql.HestonModel(process)))


def _basket_problem() -> Problem:
    return Problem(BlackScholes(0.07, 0.3, 0.5), DifferentialRates(0.03), "pos(mean(x) - 100)", None, [100] * 3, 1)


#: QuantLib's price, and ours as a case. The basket's right price is from 2^24 Sobol points.
PEERS: dict[str, tuple[Callable[[], float], Case]] = {
    "barrier": (barrier, CASES["up_and_out_always_free"]),
    "American": (american, CASES["american_put"]),
    "Asian": (asian, CASES["asian_call"]),
    "basket": (basket, Case(_basket_problem, 11.1704, 1e-3)),
    "Heston": (heston, CASES["heston_lewis"]),
}
