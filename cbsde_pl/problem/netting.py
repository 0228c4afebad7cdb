"""``netted``: trades that share one limit, as one problem."""

import dataclasses
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from cbsde_pl.config.schema import flatten, merged_settings
from cbsde_pl.errors import InputError
from cbsde_pl.formulas.values import numbers
from cbsde_pl.problem.catalogue import TYPES
from cbsde_pl.problem.description import describe_value
from cbsde_pl.problem.problem import Problem, model_of, trades_of
from cbsde_pl.problem.trade_terms import TRADE_KEYS, few_trades, with_running
from cbsde_pl.settings import CONTINUOUS
from cbsde_pl.torch_state import torch_defaults


@torch_defaults()
def netted(
    trades: Sequence[Problem] | Mapping[str, Problem], quantities: Sequence[float] | Mapping[str, float] | None = None
) -> Problem:
    """The sum of the trades under their one limit, out to the last maturity.

    It has the settings of the longest trade, or of the first whose limit is continuous.

    Args:
        trades: problems with the same market, funding and limit: a list, or a mapping from their names.
        quantities: how many of each are sold, which is negative for one that is bought. By default it is 1.
    """
    given = [*trades.values()] if isinstance(trades, Mapping) else [*trades] if isinstance(trades, Iterator) else trades
    for trade in few_trades(given):
        model_of(trade)
    names = [*map(str, trades)] if isinstance(trades, Mapping) else [f"trade {k + 1}" for k in range(len(given))]
    if isinstance(quantities, Mapping):
        if {*map(str, quantities)} != {*names}:
            raise InputError("quantities has other names than the trades. Give one for each, or a list in their order.")
        by_name = {str(name): quantity for name, quantity in quantities.items()}
        quantities = [by_name[name] for name in names]
    counts = [1.0] * len(given) if quantities is None else numbers(quantities, "quantities").reshape(-1).tolist()
    if len(counts) != len(given):
        raise InputError(f"There are {len(counts)} quantities for {len(given)} trades. Give one for each.")
    longest = max(given, key=lambda trade: trade.maturity)
    _require_one_market(names, given)
    return dataclasses.replace(
        longest,
        **{"payoff": 0.0, "events": (), "paid": None, "lag": None, "calendar": None, "quantity": 1.0},
        settings=next((trade for trade in given if _is_continuous(trade)), longest).settings,
        driver=with_running(longest.driver, None),
        parameters=_market_parameters(longest),
        names=next((trade.names for trade in given if trade.names), None),
        trades=[terms for entry in zip(names, given, counts, strict=True) for terms in _terms(*entry)],
    )


def _is_continuous(trade: Problem) -> bool:
    return merged_settings(trade.settings).time.dates == CONTINUOUS


def _terms(name: str, trade: Problem, quantity: float) -> Iterator[dict[str, Any]]:
    """A book gives those of each of its trades."""
    quantity *= trade.quantity
    for terms, own in zip(trade.trades, trades_of(trade), strict=True):
        yield from _terms(f"{name}: {terms['name']}", own, quantity * terms["quantity"])
    if not trade.trades:
        stated = {key: getattr(trade, key, None) for key in TRADE_KEYS}
        yield stated | {"name": name, "quantity": quantity, "running": getattr(trade.driver, "running", None)}


def _require_one_market(names: Sequence[str], trades: Sequence[Problem]) -> None:
    first, labels = _market(trades[0]), next((trade.names for trade in trades if trade.names), None)
    for name, trade in zip(names[1:], trades[1:], strict=True):
        own = _market(trade)
        keys = [key for key in {**first, **own} if first.get(key) != own.get(key)]
        for key in keys + ["names"] * (trade.names not in (None, labels)):
            values = (labels, trade.names) if key == "names" else (first.get(key), own.get(key))
            raise InputError(
                f"{names[0]} has {values[0]!s:.60} as {key}, but {name} has {values[1]!s:.60}. Trades are netted on "
                "one market and under one limit, so give them the same. A trade on some of the assets picks them, as "
                "min(x[0:2]) does."
            )


def _market(trade: Problem) -> dict[str, Any]:
    """All that trades must share, by key."""
    calendar = model_of(trade).reading.calendar
    parts = {"x0": trade.x0, "dynamics": trade.dynamics, "driver": with_running(trade.driver, None)}
    parts |= {"constraint": trade.constraint, "parameters": _market_parameters(trade)}
    return {
        "valuation_date": calendar.start,
        "day_count": calendar.start and calendar.day_count,
        "the number of assets": trade.dim,
        **dict(flatten(describe_value(parts))),
        "its Python objects": [*_objects([*parts.values()])],
    }


def _objects(part: Any) -> Iterator[Any]:
    """The functions and sets of a user's own, which a description gives by their names alone."""
    keys = next((keys for types in TYPES.values() for cls, keys in types.values() if type(part) is cls), None)
    if keys is not None or isinstance(part, list | tuple):
        for entry in part if keys is None else (getattr(part, key) for key in keys):
            yield from _objects(entry)
    elif callable(part) or hasattr(part, "project"):
        yield part


def _market_parameters(trade: Problem) -> dict[str, Any]:
    """Those that the formulas of the market and of the funding use."""
    stated = describe_value({"dynamics": trade.dynamics, "driver": with_running(trade.driver, None)})
    words = {word for key, text in flatten(stated) if not key.endswith("type") for word in _words(text)}
    return {name: value for name, value in trade.parameters.items() if name in words}


def _words(value: Any) -> list[str]:
    if isinstance(value, list):
        return [word for entry in value for word in _words(entry)]
    return re.findall(r"[^\W\d]\w*", value) if isinstance(value, str) else []
