"""Unconstrained claims as QuantLib prices them, for the benchmark. It is never a dependency."""

from collections.abc import Callable
from typing import Any, NamedTuple

import QuantLib as ql
from cases import CASES, Case
from grid_cases import BASKET_CALL

TODAY, DAYS = ql.Date(1, 1, 2027), ql.Actual360()


def _flat(rate: float) -> Any:
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, DAYS))


def _stock(spot: float, sigma: float, rate: float, dividend: float = 0.0) -> Any:
    vol = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), sigma, DAYS))
    return ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(spot)), _flat(dividend), _flat(rate), vol)


def _price(option: Any, engine: Any) -> float:
    ql.Settings.instance().evaluationDate = TODAY
    option.setPricingEngine(engine)
    return float(option.NPV())


class Peer(NamedTuple):
    """Our case, the error that is asked for, QuantLib's best method, and its finite differences on so many nodes."""

    case: Case
    allowed: float
    special: Callable[[], float] | None
    on_a_grid: Callable[[int], float]


_CALL, _YEAR = ql.PlainVanillaPayoff(ql.Option.Call, 100), ql.EuropeanExercise(TODAY + 360)


def _barrier() -> Peer:
    option = ql.BarrierOption(ql.Barrier.UpOut, 120, 0, _CALL, ql.EuropeanExercise(TODAY + 180))
    stock = _stock(100, 0.2, 0.03)
    return Peer(
        CASES["up_and_out_always_free"],
        1e-4,
        lambda: _price(option, ql.AnalyticBarrierEngine(stock)),
        lambda n: _price(option, ql.FdBlackScholesBarrierEngine(stock, n, n, 2)),
    )


def _american() -> Peer:
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, 40), ql.AmericanExercise(TODAY, TODAY + 360))
    stock = _stock(36, 0.2, 0.06)
    return Peer(
        CASES["american_put"],
        1e-4,
        lambda: _price(option, ql.QdFpAmericanEngine(stock)),
        lambda n: _price(option, ql.FdBlackScholesVanillaEngine(stock, n, n)),
    )


def _asian() -> Peer:
    fixings, stock = [TODAY + 30 * (k + 1) for k in range(12)], _stock(100, 0.25, 0.03)
    option = ql.DiscreteAveragingAsianOption(ql.Average.Arithmetic, 0.0, 0, fixings, _CALL, _YEAR)
    return Peer(
        CASES["asian_call"],
        5e-4,
        lambda: _price(
            option, ql.MCDiscreteArithmeticAPEngine(stock, "ld", controlVariate=True, requiredSamples=2**16)
        ),
        lambda n: _price(option, ql.FdBlackScholesAsianEngine(stock, n, n, n)),
    )


def _heston() -> Peer:
    spot, option = ql.QuoteHandle(ql.SimpleQuote(100)), ql.VanillaOption(_CALL, _YEAR)
    model = ql.HestonModel(ql.HestonProcess(_flat(0.01), _flat(0.02), spot, 0.04, 4, 0.25, 1, -0.5))
    return Peer(
        CASES["heston_lewis"],
        5e-4,
        lambda: _price(option, ql.AnalyticHestonEngine(model)),
        lambda n: _price(option, ql.FdHestonVanillaEngine(model, n // 2, n, n // 2)),
    )


def _max_call() -> Peer:
    dates = ql.BermudanExercise([TODAY + 120 * (k + 1) for k in range(9)])
    option, stock = ql.BasketOption(ql.MaxBasketPayoff(_CALL), dates), _stock(100, 0.2, 0.05, 0.1)
    return Peer(
        CASES["max_call_2d"],
        2e-4,
        None,
        lambda n: _price(option, ql.Fd2dBlackScholesVanillaEngine(stock, stock, 0.0, n, n, n // 2)),
    )


def _basket() -> Peer:
    stocks, rho = [_stock(100, 0.3, 0.03)] * 3, ql.Matrix([[1 if i == j else 0.5 for i in range(3)] for j in range(3)])
    option, array = ql.BasketOption(ql.AverageBasketPayoff(_CALL, 3), _YEAR), ql.StochasticProcessArray(stocks, rho)
    return Peer(
        BASKET_CALL,
        3e-4,
        lambda: _price(option, ql.MCEuropeanBasketEngine(array, "ld", timeSteps=1, requiredSamples=2**18)),
        lambda n: _price(option, ql.FdndimBlackScholesVanillaEngine(stocks, rho, n, n // 2)),
    )


PEERS = {
    "barrier": _barrier(),
    "American": _american(),
    "Asian": _asian(),
    "Heston": _heston(),
    "max-call of two": _max_call(),
    "basket of three": _basket(),
}
