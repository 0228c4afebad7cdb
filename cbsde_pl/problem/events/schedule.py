"""When events happen: as times, counts and frequencies, or as calendar dates."""

import calendar
import datetime
import itertools
import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from cbsde_pl.config.keys import squash
from cbsde_pl.errors import InputError, nearest
from cbsde_pl.formulas.values import numbers
from cbsde_pl.input_limits import MAX_DATES

#: Events in a year. Without a calendar, a year has 252 trading days and 52 weeks.
_FREQUENCIES = {"daily": 252, "weekly": 52, "monthly": 12, "quarterly": 4, "semiannual": 2, "annual": 1}
_SYNONYMS = {"semiannually": "semiannual", "halfyearly": "semiannual", "annually": "annual", "yearly": "annual"}
_MONTHS = [
    name.lower() for name in ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
]
_YEAR_FIRST = re.compile(r"(\d{4})([-/.])(\d{1,2})\2(\d{1,2})(?:[T ]00:00(?::00)?Z?)?")
_YEAR_LAST = re.compile(r"(\d{1,2})([-/.])(\d{1,2})\2(\d{4}|\d{2})")
_WORDED = re.compile(r"(?:(\d{1,2})[-. ]*([a-z]{3,9})|([a-z]{3,9})[. ]+(\d{1,2}))[-., ]+(\d{4})")


def _thirty_360(start: datetime.date, end: datetime.date) -> float:
    first = min(start.day, 30)
    last = 30 if end.day == 31 and first == 30 else end.day
    return end.year - start.year + (end.month - start.month) / 12 + (last - first) / 360


def _in_years(day: datetime.date) -> float:
    return day.year + (day.timetuple().tm_yday - 1) / (365 + calendar.isleap(day.year))


DAY_COUNTS: dict[str, Callable[[datetime.date, datetime.date], float]] = {
    "act/365": lambda start, end: (end - start).days / 365,
    "act/360": lambda start, end: (end - start).days / 360,
    "act/act": lambda start, end: _in_years(end) - _in_years(start),
    "30/360": _thirty_360,
    "bus/252": lambda start, end: int(np.busday_count(start, end)) / 252,
}


def frequency(at: Any) -> int | None:
    word = squash(at) if isinstance(at, str) else ""
    return _FREQUENCIES.get(_SYNONYMS.get(word, word))


def event_times(at: Any, maturity: float, key: str) -> tuple[float, ...]:
    """From a list of times, a count, or a frequency in years, which is counted back from T."""
    if per_year := frequency(at):
        count = math.ceil(maturity * per_year - 1e-6)
        times = [maturity - k / per_year for k in reversed(range(min(count, MAX_DATES + 1)))]
    elif isinstance(at, str):
        raise InputError(
            f"{key} is {at!r:.40}. Give times, a count, or a word. {nearest(at, [*_FREQUENCIES, 'always'])}"
        )
    elif (given := numbers(at, key)).ndim:
        times = sorted(given.reshape(-1).tolist())
    elif given < 1 or given % 1:
        raise InputError(f"{key} is {float(given):g}. One number is a count. For one time, write [{float(given):g}].")
    else:
        times = [maturity * (k + 1) / int(given) for k in range(min(int(given), MAX_DATES + 1))]
    if len(times) > MAX_DATES:
        raise InputError(f"{key} has more times than the limit of {MAX_DATES:,}.")
    slack = 1e-7 * maturity
    for t in (t for t in times if not -slack <= t <= maturity + slack):
        remedy = (
            "Drop it, or lengthen the maturity."
            if t > 0
            else "Drop past times, and start the memory from what they left."
        )
        raise InputError(f"{key} has the time {t:g}, outside the claim's life from 0 to {maturity:g}. {remedy}")
    if any(later - earlier <= slack for earlier, later in itertools.pairwise(times)):
        raise InputError(f"{key} has a time twice. Drop one, or list the event twice.")
    return tuple(0.0 if t <= slack else maturity if t >= maturity - slack else t for t in times)


def as_date(value: Any, key: str) -> datetime.date | None:
    """The date that a text spells, or None if it is not meant as one."""
    text = value.strip().lower() if isinstance(value, str) else ""
    if match := _YEAR_FIRST.fullmatch(text.upper()):
        year, month, day = (int(match[k]) for k in (1, 3, 4))
    elif (match := _WORDED.fullmatch(text)) and (match[2] or match[3])[:3] in _MONTHS:
        year, month, day = int(match[5]), 1 + _MONTHS.index((match[2] or match[3])[:3]), int(match[1] or match[4])
    elif _YEAR_LAST.fullmatch(text):
        raise InputError(
            f"{key}: the date {value} is ambiguous, as day and month may come in either order. Write YYYY-MM-DD."
        )
    else:
        return None
    try:
        return datetime.date(year, month, day)
    except ValueError:
        raise InputError(f"{key}: {value} is not a day of the calendar. Write YYYY-MM-DD.") from None


class Calendar:
    """Turns a config's dates into years since ``valuation_date``. Weekends are known, and holidays are not."""

    def __init__(self, valuation_date: Any, day_count: Any) -> None:
        self.start = as_date(valuation_date, "problem.valuation_date")
        self.end: datetime.date | None = None
        if valuation_date is not None and self.start is None:
            raise InputError(f"problem.valuation_date is {valuation_date!r:.40}. Write a date as YYYY-MM-DD.")
        word = squash(day_count).replace("actual", "act").removesuffix("fixed").removesuffix("f")
        if self.start and word not in DAY_COUNTS:
            raise InputError(f"With a valuation_date, problem.day_count must be one of {', '.join(DAY_COUNTS)}.")
        self._years = DAY_COUNTS.get(word, DAY_COUNTS["act/365"])

    def time(self, value: Any, key: str) -> Any:
        """A date as a time. Anything else is left as it is."""
        day = as_date(value, key)
        if day is None:
            return value
        if self.start is None:
            raise InputError(f"{key} is a date, which needs problem.valuation_date and problem.day_count.")
        return self._years(self.start, day)

    def maturity(self, value: Any) -> Any:
        time, self.end = self.time(value, "problem.maturity"), as_date(value, "problem.maturity")
        if self.end and time <= 0:
            raise InputError(f"The claim matures on {self.end}, which is not after problem.valuation_date.")
        return time

    def times(self, at: Any, key: str) -> Any:
        """An event's ``at``. Dates up to the valuation date, that one included, are past and are dropped."""
        if self.start and self.end and (per_year := frequency(at)):
            at = [str(day) for day in _rolled_back(self.start, self.end, per_year)]
            return sorted({time for day in at if (time := self.time(day, key)) > 0})
        if not isinstance(at, list) and as_date(at, key) is None:
            return at
        listed = at if isinstance(at, list) else [at]
        return [self.time(entry, key) for entry in listed if as_date(entry, key) is None or self.time(entry, key) > 0]


def _rolled_back(start: datetime.date, end: datetime.date, per_year: int) -> list[datetime.date]:
    days = []
    for k in range(2 * MAX_DATES):
        year, month = divmod(12 * end.year + end.month - 1 - k * 12 // per_year, 12)
        day = datetime.date(year, month + 1, min(end.day, calendar.monthrange(year, month + 1)[1]))
        day = day if per_year <= 12 else end - datetime.timedelta(days=k * (7 if per_year == 52 else 1))
        if day <= start:
            break
        days += [day] * (per_year < 252 or day.weekday() < 5)
    return days
