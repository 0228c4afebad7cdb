"""A term sheet as it was understood: each date with its events, levels and payment date, and the forwards."""

import collections
import datetime
import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from cbsde_pl.problem.catalogue import TYPES
from cbsde_pl.problem.events.base import Event
from cbsde_pl.problem.events.observations import Observation
from cbsde_pl.problem.forwards import DIGITS, forwards
from cbsde_pl.problem.problem import Problem, model_of, trades_of

#: An event that does the same on more dates than this is not shown on each.
_DENSE = 60
_MOST_ASSETS = 5
_WORDS = {"amount": "", "when": "if ", "pays": "for ", "update": "to "}


def term_sheet(problem: Problem) -> list[dict[str, Any]]:
    """A row for each thing that happens, in its order. What is watched always has one, where that begins."""
    model = model_of(problem)
    rows = _rows_of_book(problem) if problem.trades else _rows(problem)
    ranked = sorted(rows, key=lambda pair: (pair[1]["t"], pair[1]["date"] or "", pair[0]))
    ahead = forwards(model, [row["t"] for _, row in ranked if row["t"] >= 0])
    return [row | {"forwards": None if row["event"] == "owed" else ahead.get(row["t"])} for _, row in ranked]


def _rows_of_book(book: Problem) -> Iterator[tuple[int, dict[str, Any]]]:
    yield from ((rank, {"trade": ""} | row) for rank, row in _rows(book) if row["event"] == "dividend")
    for k, (terms, trade) in enumerate(zip(book.trades, trades_of(book), strict=True)):
        label = f"{terms['quantity']:g} × {terms['name']}"
        yield from ((k, {"trade": label} | row) for _, row in _rows(trade) if row["event"] != "dividend")


def _rows(problem: Problem) -> Iterator[tuple[int, dict[str, Any]]]:
    """Each with its rank among those of one date."""
    model = model_of(problem)
    reading, calendar = model.reading, model.reading.calendar
    names = {cls: name for name, (cls, _) in TYPES["event"].items()}
    for place, (event, bound) in enumerate(zip(problem.events, model.term_sheet, strict=False)):
        name = names.get(type(event), type(event).__name__)
        for fixing, amount in reading.timeline.owed[place]:
            yield -2, _row(fixing, "owed", f"{amount:g}")
        for fixing in reading.timeline.coming[place]:
            yield place, _row(fixing, name, _terms(problem, event, fixing.values), bool(event.payment))
        if bound.always:
            start, day = getattr(event.at, "start", 0.0), getattr(event.at, "first_day", None)
            opening = Observation(start, day if start else calendar.start, bound.due, None, {})
            end, last = getattr(event.at, "end", model.maturity), getattr(event.at, "last_day", None)
            last = last or (calendar.day(problem.maturity) if end == model.maturity else None)
            terms = f"{_terms(problem, event, {})}, at any time up to {last or f't = {end:.4g}'}"
            yield (
                place,
                _row(
                    opening,
                    name,
                    terms + f", paid {event.lag} business days later" * bool(bound.delay),
                    bool(bound.due),
                ),
            )
    days = {
        t: calendar.day(when)
        for key, table in reading.tables.items()
        if "cash_dividends" in key
        for t, when in zip(table.times.tolist(), table.taken, strict=True)
    }
    for fall in (event for event in model.events if event.moves_market):
        for t in fall.times:
            amounts = (model.x0 - fall.happen(t, model.x0[None], model.payoff).x[0])[model.dynamics.is_traded]
            yield -1, _row(Observation(t, days.get(t), t, None, {}), "dividend", _number(amounts.tolist()), False)
    if reading.final:
        yield len(problem.events), _row(reading.final, "payoff", _spelt(problem, problem.payoff, {}))


def _row(fixing: Observation, event: str, terms: str, pays: bool = True) -> dict[str, Any]:
    def text(day: datetime.date | None) -> str | None:
        return str(day) if day else None

    paid = {"paid_date": text(fixing.paid_day), "paid": fixing.paid} if pays else {"paid_date": None, "paid": None}
    return {
        "date": text(fixing.day),
        "t": round(fixing.t, DIGITS),
        "event": event,
        "terms": terms,
        "values": {**fixing.values},
    } | paid


def _terms(problem: Problem, event: Event, values: Mapping[str, Any]) -> str:
    parts = [_WORDS.get(key, f"{key} ") + _spelt(problem, getattr(event, key), values) for key in event.functions]
    return " ".join([getattr(event, "name", ""), *parts]).strip()


def _spelt(problem: Problem, source: Any, values: Mapping[str, Any]) -> str:
    """With its numbers in place of each parameter's name."""
    if callable(source):
        given = "".join(f", {name} = {_number(value)}" for name, value in values.items())
        return f"the function {getattr(source, '__name__', type(source).__name__)}{given}"
    known, calendar = {**problem.parameters, **values}, model_of(problem).reading.calendar

    def spelt(match: re.Match[str]) -> str:
        value = known.get(match[0])
        if value is None or (isinstance(value, list) and len(value) > _MOST_ASSETS):
            return match[0]
        return str(calendar.day(value) or _number(value))

    return re.sub(r"(?<![\w.])[^\W\d]\w*(?![\w(])", spelt, source) if isinstance(source, str) else _number(source)


def _number(value: Any) -> str:
    if not isinstance(value, list | tuple):
        return f"{value:.8g}"
    return _number(value[0]) if len(value) == 1 else f"[{', '.join(map(_number, value))}]"


def term_sheet_table(
    rows: list[dict[str, Any]], whole: bool = False, names: Sequence[str] | None = None
) -> list[dict[str, str]]:
    """As text, with a date and its forwards given once. Unless it is ``whole``, long runs of like dates are cut."""
    dates = [list(group) for _, group in itertools.groupby(rows, key=lambda row: (row["t"], row["date"]))]
    counts = collections.Counter((row["event"], row["terms"]) for row in rows)
    dense = {key for key, count in counts.items() if count > _DENSE and not whole}
    table = []
    for cut, run in itertools.groupby(dates, key=lambda day: all((r["event"], r["terms"]) in dense for r in day)):
        days = list(run)
        for day in days[:1] if cut and len(days) > 2 else days:
            table += [_cells(row, first=not place) for place, row in enumerate(day)]
        if cut and len(days) > 2:
            last = days[-1][0]["date"] or f"t = {days[-1][0]['t']:.4f}"
            table.append(
                dict.fromkeys(table[0], "") | {"event": "…", "terms": f"{len(days) - 1} more dates, to {last}"}
            )
    filled = [name for name in table[0] if any(row[name] for row in table)]
    titles = {"forwards": "forwards of " + " ".join(names[:_MOST_ASSETS])} if names else {}
    return [{titles.get(name, name): row[name] for name in filled} for row in table]


def _cells(row: Mapping[str, Any], first: bool) -> dict[str, str]:
    ahead = (row["forwards"] or []) * first
    later = row["paid"] is not None and row["paid"] > row["t"] + 10.0**-DIGITS
    return {
        "date": (row["date"] or "") * first,
        "t": f"{row['t']:.4f}" * first,
        "forwards": " ".join(f"{price:#.6g}" for price in ahead[:_MOST_ASSETS]) + " …" * (len(ahead) > _MOST_ASSETS),
        "paid": row["paid_date"] or (f"t = {row['paid']:.4f}" if later else ""),
        "trade": row.get("trade", ""),
        "event": row["event"],
        "terms": row["terms"],
    }
