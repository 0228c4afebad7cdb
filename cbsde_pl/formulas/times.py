"""Lists and columns of times: numbers, dates and tenors, and what only looks like one of them."""

import datetime
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from cbsde_pl.errors import InputError, MisreadError
from cbsde_pl.formulas.calendar import When
from cbsde_pl.formulas.constants import constant
from cbsde_pl.formulas.dates import ORDERS, Tenor, as_date, as_tenor, dashed, orders_of, refuse_a_month
from cbsde_pl.formulas.scope import Parameters, Scope
from cbsde_pl.formulas.values import number, vector
from cbsde_pl.input_limits import MAX_DATES

#: The numbers that spreadsheets give to the dates from 1954 to 2119.
_SERIALS = (20_000, 80_000)


def read_time(value: Any, key: str, scope: Parameters | None = None, orders: Sequence[str] = ORDERS) -> Any:
    """A date, a tenor, or what a text comes to as a formula. Anything else is left as it is."""
    if isinstance(value, str) and scope and _holds_dates(scope.get(value.strip())):
        return scope[value.strip()]
    if when := as_date(dashed(value), key, orders) or as_tenor(value):
        return when
    if isinstance(value, str):
        refuse_a_month(value.strip(), key, dated=isinstance(scope, Scope) and bool(scope.calendar.start))
    return constant(value, key, {} if scope is None else scope)


def _holds_dates(value: Any) -> bool:
    return any(map(_holds_dates, value)) if isinstance(value, list) else is_dated(value)


def read_times(value: Any, key: str, scope: Parameters | None = None) -> Any:
    """``read_time`` of one value, or of each entry of a list."""
    if isinstance(value, np.ndarray) and value.dtype.kind != "M":
        value = value.tolist()
    if isinstance(value, str | Mapping | Tensor) or not isinstance(value, Iterable):
        return read_time(value, key, scope)
    entries = list(value)
    if len(entries) > MAX_DATES + 1:
        raise InputError(f"{key} has {len(entries):,} times, more than the limit of {MAX_DATES:,}.")
    orders = orders_of(entries, key)
    return [read_time(entry, key, scope, orders) for entry in entries]


def stated_times(value: Any, key: str) -> list[When]:
    """One time or a list of them, each checked and still as it was stated."""
    read = read_times(value, key)
    entries = read if isinstance(read, list) else [read]
    if not any(map(is_dated, entries)):
        return list(vector(read, key, infinite=True).tolist())
    stated: list[Any] = [getattr(entry, "stated", entry) for entry in entries]
    return [when if is_dated(when) or when == math.inf else number(when, key) for when in stated]


def listed_times(read: Any, key: str) -> Any:
    """One date as a list of it, where one number is a count. One tenor could be meant in two ways."""
    if isinstance(read, Tenor):
        raise InputError(
            f"{key} is {read}, which may be one time or a period. For one time write [{read}]. "
            f"For a period give a count, or in an event {{every: {read}}}."
        )
    return [read] if is_dated(read) else read


def is_dated(when: Any) -> bool:
    """Whether its time depends on the valuation date."""
    return isinstance(getattr(when, "stated", when), datetime.date | Tenor)


def unit_cautions(stated: Sequence[When], maturity: float, key: str) -> list[str]:
    """Refuses the times of a market's table if they are plainly no years, and warns if they may not be."""
    times = np.array([when for when in stated if isinstance(when, float) and 0 < when < math.inf])
    # A last time such as 999 means "for ever".
    times = times[:-1] if len(times) and re.fullmatch(r"10{2,}|9{2,}", f"{times[-1]:.0f}") else times
    if len(times) < 2 or times.min() < 1 or times.max() <= 4 * maturity:
        return []
    first, last, whole = times.min(), times.max(), not (times % 1).any()
    shown = ", ".join(f"{t:g}" for t in times[:4]) + ", …" * (len(times) > 4)
    start = f"The times of {key} ({shown}) are taken for years, the unit of the maturity of {maturity:g}, but look like"
    if _SERIALS[0] < first and last < _SERIALS[1]:
        raise MisreadError(f"{start} a spreadsheet's numbers for dates. Format the column as dates, or give years.")
    remedy = f"Give years, dates, or tenors with their unit, such as {first:.0f}D, {first:.0f}M or {first:.0f}Y."
    # Years reach 150 at most, and any long curve of them has a pillar at 5 or 10.
    unlike_years = whole and not {5, 10} & {*times}
    if last > 150 or (unlike_years and (last >= 60 or first >= max(7, 2 * maturity) and last >= 14)):
        raise MisreadError(f"{start} days or months. {remedy}")
    if unlike_years and (last >= 12 and len(times) > 2 or first >= max(3, 4 * maturity)):
        return [f"{start} days or months. {remedy}"]
    return []
