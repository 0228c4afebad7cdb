"""A problem as plain data, from which the builder makes it again."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import Tensor

from cbsde_pl.config.keys import squash
from cbsde_pl.formulas.values import plain
from cbsde_pl.problem.catalogue import LATER_KEYS, PROBLEM_KEYS, TERMS, TYPES
from cbsde_pl.problem.dynamics.local_volatility import LocalVolatility
from cbsde_pl.problem.events.base import Event
from cbsde_pl.problem.events.in_book import memory_in_book
from cbsde_pl.problem.events.observations import Observation
from cbsde_pl.problem.events.schedule import BUSINESS_DAYS, Times, Window
from cbsde_pl.problem.imports import PYTHON, Imported
from cbsde_pl.problem.pillars import Pillars
from cbsde_pl.problem.problem import Problem, model_of, trades_of
from cbsde_pl.problem.trade_terms import TRADE_KEYS
from cbsde_pl.surfaces.fit import Fit
from cbsde_pl.surfaces.stored import as_data


def describe(problem: Problem) -> dict[str, Any]:
    """Plain data from which ``build_problem`` makes the same problem, unless it has Python objects."""
    model = model_of(problem)
    spec: dict[str, Any] = {
        "dim": problem.dim,
        "x0": plain(model.x0[: problem.dim]),
        **{name: describe_value(getattr(problem, name)) for name in PROBLEM_KEYS[2:]},
    }
    if isinstance(market := model.dynamics.market, LocalVolatility):
        # The fits and not the quotes, so that a stored run keeps its market. A yield of 0 is not one that is implied.
        spec["dynamics"] = describe_value(market)
        spec["dynamics"] |= {} if market.dividend is None else {"dividend": describe_value(market.dividend)}
    spec |= {"names": list(problem.names)} if problem.names else {}
    spec |= {"quantity": problem.quantity} if problem.quantity != 1 else {}
    if problem.trades:
        return _with_trades(spec, problem)
    reading, final = model.reading, model.reading.final
    # Times say all, unless a formula names a date, events must wait their turn or a past date is still to be paid.
    dated = bool(reading.dates or len(model.term_sheet) > len(problem.events) or any(reading.timeline.owed))
    if problem.events:
        parts = zip(problem.events, model.term_sheet, reading.timeline.coming, reading.timeline.owed, strict=False)
        spec["events"] = [_describe_event(*part, dated) for part in parts]
    if final and final.paid > final.t:
        spec["paid"] = final.paid
    if dated:
        calendar = reading.calendar
        spec |= {"valuation_date": str(calendar.start), "day_count": calendar.day_count}
        spec |= {"calendar": calendar.business.stated()} if calendar.business else {}
        spec["parameters"] |= {name: str(day) for name, v in problem.parameters.items() if (day := calendar.day(v))}
    return spec


def _with_trades(spec: dict[str, Any], book: Problem) -> dict[str, Any]:
    spec["trades"] = []
    for terms, trade in zip(book.trades, trades_of(book), strict=True):
        own = describe(trade)
        spec |= {key: own[key] for key in ("valuation_date", "day_count") if key in own}
        own |= {key: describe_value(terms[key]) for key in ("name", "quantity", "running") if key in terms}
        spec["trades"].append({key: own[key] for key in TRADE_KEYS if key in own})
    return spec


def _describe_event(
    event: Event, bound: Event, coming: list[Observation], owed: list[tuple[Observation, float]], dated: bool
) -> Any:
    name, keys = next(((name, keys) for name, (cls, keys) in TYPES["event"].items() if type(event) is cls), ("", ()))
    if not name:
        return describe_value(event)
    entry = {"type": name} | {key: describe_value(getattr(bound, key)) for key in keys if key not in (*TERMS, "owed")}
    fixings = [fixing for fixing, _ in owed] + coming
    if isinstance(event.at, Window):
        entry["at"] = {"every": "always", "start": event.at.start, "end": event.at.end}
    elif dated and isinstance(event.at, Times):
        entry["at"] = [str(fixing.day) if fixing.day else fixing.t for fixing in fixings]
    elif not (isinstance(bound.at, str) or np.ndim(bound.at) == 0):
        entry["at"] = list(bound.times)
    if bound.always:
        entry |= (
            {"paid": bound.due} if bound.due else {"lag": round(bound.delay * BUSINESS_DAYS)} if bound.delay else {}
        )
    elif owed or any(fixing.paid > fixing.t for fixing in fixings):
        entry["paid"] = [str(fixing.paid_day) if dated and fixing.paid_day else fixing.paid for fixing in fixings]
    if event.values:
        entry["values"] = {key: [fixing.values[key] for fixing in fixings] for key in event.values}
    return entry | ({"owed": [amount for _, amount in owed]} if owed else {})


def describe_value(value: Any) -> Any:
    for types in TYPES.values():
        for name, (cls, keys) in types.items():
            if type(value) is cls:
                entries = {key: describe_value(getattr(value, key)) for key in keys}
                if isinstance(value, Pillars):  # a list of equal values is still one for each time
                    entries = {key: getattr(value, key).tolist() for key in keys}
                    entries |= {"unit": "years"} if value.needs_unit else {}
                return {
                    "type": name,
                    **{key: v for key, v in entries.items() if key not in LATER_KEYS or v not in (0, None)},
                }
    if isinstance(value, Fit):
        return as_data(value)
    if isinstance(value, Imported):
        return value.reference
    if isinstance(value, Tensor) and value.ndim == 1 and len(value):
        return plain(value)
    if isinstance(value, Tensor | np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return {str(key): describe_value(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [describe_value(entry) for entry in value]
    if isinstance(value, int | float):
        return float(value)
    if value is None or isinstance(value, str):
        return value
    return f"{PYTHON} {getattr(value, '__name__', type(value).__name__).strip('<>')}>"


def stored_memory(spec: Mapping[str, Any]) -> dict[str, float]:
    """The memory's names and starts, from a description."""
    if trades := spec.get("trades"):
        kinds = ([TYPES["event"][event["type"]][0] for event in trade.get("events", [])] for trade in trades)
        ends = [any(issubclass(kind, Event) and kind.may_end for kind in own) for own in kinds]
        memories = (memory_in_book(stored_memory(trade), k, ends[k]) for k, trade in enumerate(trades))
        return {name: start for memory in memories for name, start in memory.items()}
    return {event["name"]: event["start"] for event in spec.get("events", []) if event["type"] in ("fix", "knock_in")}


def stored_barriers(spec: Mapping[str, Any]) -> list[int]:
    """The places among a description's events of the barriers that are watched always."""
    events = enumerate(spec.get("events", []))
    return [i for i, event in events if event["type"] in ("knock_out", "knock_in") and "always" in squash(event["at"])]
