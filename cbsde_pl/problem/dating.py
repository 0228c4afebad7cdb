"""Turning the dates and tenors in the parts of a problem into times."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

from cbsde_pl.errors import InputError
from cbsde_pl.formulas.calendar import Calendar
from cbsde_pl.formulas.dates import as_date, orders_of
from cbsde_pl.formulas.times import is_dated, read_time
from cbsde_pl.formulas.values import number
from cbsde_pl.problem.catalogue import TYPES
from cbsde_pl.problem.events.base import Event
from cbsde_pl.problem.events.schedule import on_calendar
from cbsde_pl.problem.pillars import Pillars

#: No claim runs for more years.
_LONGEST = 150


def dated_maturity(value: Any, calendar: Calendar) -> float:
    when = read_time(value, "maturity")
    maturity = calendar.dated(when, "maturity") if is_dated(when) else number(when, "maturity")
    if calendar.is_past(maturity):
        raise InputError(
            f"The claim matures on {calendar.day(maturity)}, which is not after problem.valuation_date. If it is fixed "
            "but not yet paid, state what is owed as the payoff, and the date of the payment as the maturity."
        )
    if maturity <= 0 and (day := calendar.day(maturity)):
        raise InputError(f"Under {calendar.day_count} no time passes until the maturity, {day}. Count by act/365.")
    if maturity <= 0:
        raise InputError(f"maturity is {maturity}. Give a positive time, such as 0.5 for half a year.")
    if calendar.start and maturity > _LONGEST:
        raise InputError(
            f"maturity is {maturity:g} years, which looks like days or a spreadsheet's number for a date. "
            "Write the date, or a tenor such as 182D."
        )
    return maturity


def dated_parameter(value: Any, calendar: Calendar, key: str) -> Any:
    """A date, or a list with dates, as times. Tenors are not read here, where 1M may be a million."""
    entries = value if isinstance(value, list | tuple) else [value]
    orders = orders_of(entries, key)
    days = [entry if is_dated(entry) and isinstance(entry, float) else as_date(entry, key, orders) for entry in entries]
    if all(day is None for day in days):
        return value
    times = [entry if day is None else calendar.dated(day, key) for entry, day in zip(entries, days, strict=True)]
    return times if entries is value else times[0]


def dated_events(events: Sequence[Event], calendar: Calendar, maturity: float) -> Sequence[Event]:
    dated = list(events)
    for place, event in enumerate(events):
        if (at := on_calendar(event.at, calendar, maturity, f"events[{place}].at")) is not event.at:
            dated[place] = copy.copy(event)
            dated[place].at = at
    return events if _same(dated, events) else dated


def with_tables(part: Any, key: str, change: Callable[[Pillars, str], Pillars]) -> Any:
    """A market or a driver with ``change`` applied to each curve and table. It is made again if any has changed."""
    if isinstance(part, Pillars):
        return change(part, key)
    if isinstance(part, list):
        entries = [with_tables(entry, f"{key}[{i}]", change) for i, entry in enumerate(part)]
        return part if _same(entries, part) else entries
    for cls, names in (*TYPES["dynamics"].values(), *TYPES["driver"].values(), *TYPES["quanto"].values()):
        if isinstance(part, cls):
            given = {name: getattr(part, name) for name in names}
            changed = {name: with_tables(value, f"{key}.{name}", change) for name, value in given.items()}
            if not _same([*changed.values()], [*given.values()]):
                part = copy.copy(part)
                cls.__init__(part, **changed)  # type: ignore[misc]
    return part


def tables_in(dynamics: Any, driver: Any) -> dict[str, Pillars]:
    """The curves and tables, by key. One that stands under several, as `lend` does for `borrow`, has the first."""
    found: dict[str, Pillars] = {}
    for key, part in (("dynamics", dynamics), ("driver", driver)):
        with_tables(part, key, lambda table, name: found.setdefault(name, table))
    first = {id(table.quotes): key for key, table in reversed(found.items())}
    return {key: table for key, table in found.items() if key in first.values()}


def _same(these: Sequence[Any], those: Sequence[Any]) -> bool:
    return all(a is b for a, b in zip(these, those, strict=True))
