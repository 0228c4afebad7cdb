"""The model of so many of a claim, and that of a book of trades under one limit."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from cbsde_pl.errors import InputError
from cbsde_pl.formulas.scope import Scope
from cbsde_pl.formulas.user_function import UserFunction
from cbsde_pl.input_limits import MAX_BOOK_MEMORIES
from cbsde_pl.problem.constraints.binding import as_constraint
from cbsde_pl.problem.drivers.base import Driver
from cbsde_pl.problem.drivers.differential_rates import DifferentialRates
from cbsde_pl.problem.drivers.function import as_driver
from cbsde_pl.problem.dynamics.with_memory import WithMemory
from cbsde_pl.problem.events.base import SAME_TIME, Event
from cbsde_pl.problem.events.ex_dividend import with_dividends
from cbsde_pl.problem.events.in_book import InBook, Maturity, Place, memory_in_book
from cbsde_pl.problem.model import Model, Trade


def sized(model: Model, quantity: float) -> Model:
    """``quantity`` of a claim, which is negative for one that is bought."""
    if quantity == 1:
        return model
    whole = Place(model.noises, model.noises, model.memory, model.memory, model.maturity, model.dynamics)
    return dataclasses.replace(
        model,
        events=tuple(event.sized(quantity) for event in model.events),
        bare_payoff=model.bare_payoff.scaled(quantity),
        driver=_paying(model.driver, [Trade("", quantity, model)], [whole]),
    )


def book_model(empty: Model, trades: Sequence[Trade], driver: Any, constraint: Any, scope: Scope) -> Model:
    """``empty`` is the book without its trades, and ``driver`` and ``constraint`` are as they were given."""
    starts, places = dict[str, float](), list[Place]()
    for k, model in enumerate(trade.model for trade in trades):
        own = dict(zip(model.memory, model.x0[model.noises :].tolist(), strict=True))
        named = memory_in_book(own, k, any(event.may_end for event in model.events))
        places.append(
            Place(empty.noises, empty.noises + len(starts), model.memory, tuple(named), model.maturity, empty.dynamics)
        )
        starts |= named
    if len(starts) > MAX_BOOK_MEMORIES:
        raise InputError(
            f"The book has {len(starts)} memories, counting one for each trade that can end early, and the limit for "
            f"netting is {MAX_BOOK_MEMORIES}. Each doubles the work. Split the book and its limit."
        )
    x0, scope = torch.cat([empty.x0, empty.x0.new_tensor([*starts.values()])]), scope.within(scope)
    dynamics, scope.memory = WithMemory(empty.dynamics, len(starts)) if starts else empty.dynamics, tuple(starts)
    book = dataclasses.replace(
        empty,
        dynamics=dynamics,
        bare_payoff=UserFunction(0.0, "payoff", "x", "scalar", scope),
        driver=as_driver(driver).bind(dynamics, x0, scope),
        constraint=as_constraint(constraint, len(x0), dynamics),
        x0=x0,
        memory=scope.memory,
        places=tuple(dataclasses.replace(place, dynamics=dynamics) for place in places),
    )
    return _with_trades(book, trades)


def with_more(book: Model, k: int, more: float) -> Model:
    """With that much added to the quantity of its k-th trade."""
    trades = list(book.trades)
    trades[k] = dataclasses.replace(trades[k], quantity=trades[k].quantity + more)
    return _with_trades(book, trades)


def _with_trades(book: Model, trades: Sequence[Trade]) -> Model:
    events = list[Event]()
    for trade, place in zip(trades, book.places, strict=True):
        model = trade.model
        # The book has the dividends, and makes again the copies of choices that they call for.
        own = [e.sized(trade.quantity) for e in model.events if not (e.moves_market or (e.implied and e.is_choice))]
        events += [InBook(event, place, book.maturity) for event in own]
        payoff, starts = model.bare_payoff.scaled(trade.quantity), model.x0[model.noises :]
        events.append(Maturity(payoff, model.final_delay, starts, place, book.maturity))
    return dataclasses.replace(
        book,
        events=with_dividends(_on_common_times(events, book.maturity), book.dynamics, book.x0, book.maturity),
        driver=_paying(book.driver, trades, book.places),
        trades=tuple(trades),
    )


def _on_common_times(events: list[Event], maturity: float) -> list[Event]:
    """Times of two trades that differ by rounding alone become one."""
    common, last = dict[float, float](), maturity
    for t in sorted({t for event in events for t in event.times}, reverse=True):
        common[t] = last = last if last - t < SAME_TIME * maturity / 1e3 else t
    return [event.changed(times=tuple(common[t] for t in event.times)) for event in events]


def _paying(driver: Driver, trades: Sequence[Trade], places: Sequence[Place]) -> Driver:
    """With the sum of the trades' running payoffs."""
    paying = [
        (trade, place) for trade, place in zip(trades, places, strict=True) if trade.model.driver.has_running_part
    ]
    if isinstance(driver, DifferentialRates):
        return driver.paying(_Running(paying, max(place.maturity for place in places))) if paying else driver
    if paying and _pays(paying[0][0].model):
        raise InputError(
            "The driver pays something to one who has no wealth and no shares. To buy, scale or net the claim, that "
            "part must be told from the funding: state it as the `running` of DifferentialRates."
        )
    return driver


def _pays(model: Model) -> bool:
    noise = torch.randn(256, model.dim, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    x = model.dynamics.displace(0.0, model.x0.repeat(256, 1), noise * model.maturity**0.5)
    return any(model.driver.reduced((k + 0.5) / 32 * model.maturity, x, 0 * x[:, 0], 0 * x).any() for k in range(32))


class _Running:
    """Each trade's running payoff, for as long as the trade lasts."""

    arguments = "tx"

    def __init__(self, paying: Sequence[tuple[Trade, Place]], horizon: float) -> None:
        self._paying = paying
        self.formulas = [f.renamed(place.renames) for trade, place in paying for f in trade.model.driver.formulas]
        self.uses = "x" if all(trade.model.driver.steady and at.maturity == horizon for trade, at in paying) else "tx"

    def __call__(self, t: float, x: Tensor) -> Tensor:
        total = x.new_zeros(len(x))
        for trade, place in self._paying:
            if t <= place.maturity:
                own = place.own(x)
                total = total + trade.quantity * place.alive(x) * trade.model.driver.running_part(
                    t, own, 0 * total, 0 * own
                )
        return total
