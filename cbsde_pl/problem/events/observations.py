"""An event's dates, each with its own values and the time of its payment."""

import datetime
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from cbsde_pl.errors import InputError
from cbsde_pl.formulas.calendar import Calendar, When
from cbsde_pl.formulas.constants import constant
from cbsde_pl.formulas.scope import Scope
from cbsde_pl.formulas.times import read_times, stated_times
from cbsde_pl.formulas.values import number, numbers, vector
from cbsde_pl.formulas.whitelist import is_free_name
from cbsde_pl.problem.events.schedule import BUSINESS_DAYS, Times, event_times

#: A longer lag is likelier to be a date or a mistake, and so is a payment more years after T.
_LONGEST_LAG, _LONGEST_WAIT = 260, 10


class Observation(NamedTuple):
    """A fixing at the time ``t``, which is ``paid`` at another. Each has its date where that is known."""

    t: float
    day: datetime.date | None
    paid: float
    paid_day: datetime.date | None
    values: Mapping[str, Any]


class Payments:
    """When fixings are paid: ``lag`` business days later, or at ``paid``, which is one time for all or one for each."""

    def __init__(self, paid: Any, lag: Any, calendar: Calendar, maturity: float, key: str) -> None:
        if paid is not None and lag is not None:
            raise InputError(f"{key} has both paid and lag. Give the dates of the payments or the lag, but not both.")
        self.calendar, self.key, self._slack = calendar, key, 1e-7 * maturity
        self.lag = None if lag is None else _business_days(lag, f"{key}.lag")
        read = None if paid is None else read_times(paid, f"{key}.paid")
        self.is_listed = isinstance(read, list) or np.ndim(read) > 0  # type: ignore[arg-type]
        self.stated: list[When] = []
        if read is not None and not (self.is_listed and not len(read)):
            self.stated = stated_times(read, f"{key}.paid")
        for when in self.stated:
            if isinstance(when, float) and when > maturity + _LONGEST_WAIT:
                raise InputError(f"{key}.paid is {when:g} years. Give the date, or for business days use lag.")

    def require(self, count: int, remedy: str = "") -> None:
        if self.is_listed and len(self.stated) != count:
            raise InputError(
                f"{self.key}.paid has {len(self.stated)} entries for {count} fixings. Give one for each{remedy}, or "
                "one time without brackets for all."
            )

    def of(self, place: int, t: float, day: datetime.date | None) -> tuple[float, datetime.date | None]:
        """The time and the date at which the fixing at that place of the list is paid."""
        calendar, key = self.calendar, f"{self.key}.paid"
        if self.lag is not None:
            later = day and calendar.business.after(day, self.lag)
            return (calendar.time(later, key), later) if later else (t + self.lag / BUSINESS_DAYS, None)
        if not self.stated:
            return t, day
        when = self.stated[place if self.is_listed else 0]
        paid, later = calendar.time(when, key), calendar.day(when)
        if (later < day) if later and day else (paid < t - self._slack):
            raise InputError(
                f"{key} has {later or when}, which is before its fixing at {day or f't = {t:g}'}. "
                "A payment is made on or after its fixing. A tenor counts from the valuation date: for a delay use lag."
            )
        return max(paid, t), later

    def is_pending(self, paid: float, day: datetime.date | None) -> bool:
        return not self.calendar.is_past(day) if day else paid > 0


def _business_days(lag: Any, key: str) -> int:
    spelt = (
        re.fullmatch(r"(?:t ?\+ ?)?(\d+) ?(?:bd?|business days?)?", lag.strip().lower())
        if isinstance(lag, str)
        else None
    )
    if isinstance(lag, str) and not spelt:
        raise InputError(f"{key} is {lag!r:.40}. Give a number of business days, such as 3, or give dates as paid.")
    days = float(spelt[1]) if spelt else number(lag, key)
    if days < 0:
        raise InputError(f"{key} is {days:g}, which is a payment before its fixing. Give business days from 0 up.")
    if days % 1 or days > _LONGEST_LAG:
        raise InputError(f"{key} is {days:g}. Give whole business days up to {_LONGEST_LAG}, or give times as paid.")
    return int(days)


def observations(
    at: Any, values: Any, payments: Payments, maturity: float, scope: Scope
) -> tuple[list[Observation], list[Observation]]:
    """Those to come, in the order of their dates, and those that are past but not yet paid."""
    key = payments.key
    if not isinstance(at, Times):
        times = event_times(at, maturity, f"{key}.at")
        places = np.argsort(numbers(at, key).reshape(-1).numpy()).tolist() if np.ndim(at) else range(len(times))
        at = Times(at, [(place, t, None) for place, t in zip(places, times, strict=True)])
    count = len(at.entries) + len(at.gone)
    remedy = ", past ones included" * bool(at.gone) + " (a schedule has past dates only from a start)" * bool(at.before)
    payments.require(count, remedy)
    columns = _columns(values, count, remedy, scope, f"{key}.values")
    coming, gone = (
        [
            Observation(t, day, *payments.of(place, t, day), {name: rows[place] for name, rows in columns.items()})
            for place, t, day in entries
        ]
        for entries in (at.entries, at.gone)
    )
    return coming, [past for past in gone if payments.is_pending(past.paid, past.paid_day)]


def _columns(values: Any, count: int, remedy: str, scope: Scope, key: str) -> dict[str, list[Any]]:
    if not isinstance({} if values is None else values, Mapping):
        raise InputError(f"{key} must map names to lists with an entry for each date, as in {{level: [95, 90]}}.")
    columns = {}
    for name, given in (values or {}).items():
        if not is_free_name(name) or name in (*scope, *scope.memory):
            raise InputError(
                f"{key} has the name {name}, which is no word, or is that of a variable, a function, a parameter or a "
                "memory. Give it one of its own."
            )
        rows = constant(given.tolist() if hasattr(given, "tolist") else given, f"{key}.{name}", scope)
        rows = rows if isinstance(rows, list | tuple | range) else [rows]
        if len(rows) != count:
            raise InputError(f"{key}.{name} has {len(rows)} entries for {count} dates. Give one for each{remedy}.")
        entries = (vector(constant(row, f"{key}.{name}", scope), f"{key}.{name}", infinite=True) for row in rows)
        columns[name] = [entry.tolist() if len(entry) > 1 else entry.item() for entry in entries]
    return columns
