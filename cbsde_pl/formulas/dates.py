"""Dates and tenors, as people and spreadsheets write them."""

import calendar
import contextlib
import datetime
import re
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cbsde_pl.errors import AccuracyWarning, InputError, MisreadError

_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_MONTH = rf"(?:{'|'.join(f'{name[:3]}(?:{name[3:]})?' for name in _MONTHS)}|sept)"
_DAY = r"(\d{1,2})(?:st|nd|rd|th)?"
_YEAR_FIRST = re.compile(rf"(\d{{4}})([-/. ])(\d{{1,2}}|{_MONTH})\2(\d{{1,2}})")
_YEAR_LAST = re.compile(r"(\d{1,2})([-/.])(\d{1,2})\2(\d{4}|\d{2})")
_DAY_FIRST = re.compile(rf"{_DAY}[-/. ]*({_MONTH})[-/., ]*(\d{{4}}|\d{{2}})")
_MONTH_FIRST = re.compile(rf"({_MONTH})[-/. ]+{_DAY}[-/., ]+(\d{{4}}|\d{{2}})")
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[., ]+")
_CLOCK = re.compile(r"(?:t|,? )(\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[ap]m)?) ?(?:z|utc|gmt|[-+]\d\d:?\d\d)?$")
_MIDNIGHT = re.compile(r"[0:.]+|12[0:.]+ ?am")
_TYPOGRAPHY = str.maketrans("−–‑\u00a0\u202f", "---  ", "\u200b\u200e\ufeff")
#: The orders in which a date of three numbers may be written.
ORDERS = ("dmy", "mdy", "ymd")
_YEAR, _PART = r"(?:19|20|21)\d\d", r"[0-3]?\d"
_IN_TEXT = (
    *(rf"{_YEAR}{s}(?:{_PART}|{_MONTH}){s}{_PART}|{_PART}{s}{_PART}{s}{_YEAR}" for s in ("-", "/", r"\.")),
    # With two digits for the year, 1/2/12 is arithmetic, and 01/02/27 and 12/18/27 are not.
    *(rf"0\d{s}{_PART}{s}\d\d|{_PART}{s}0\d{s}\d\d|{_PART}{s}{_PART}{s}(?:2[1-9]|3\d)" for s in ("-", "/", r"\.")),
    rf"{_PART}[-/ ]?{_MONTH}[-/ ]?(?:{_YEAR}|\d\d)|{_MONTH} {_PART},? {_YEAR}",
)
#: A pattern for a date within a formula, perhaps in quotes.
DATE_IN_TEXT = rf"""["']?(?i:{"|".join(_IN_TEXT)})(?:[T ]00:00(?::00)?)?(?![\w.%])["']?"""
_NUMBERED = r"(?:0?[1-9]|1[0-2])"
_MONTH_AND_YEAR = re.compile(
    rf"20\d\d[-/]{_NUMBERED}|{_NUMBERED}[-/]20[2-9]\d|0[1-9][-/]\d\d|{_NUMBERED}-[2-9]\d|{_MONTH}[-/ ]+(?:20)?\d\d"
)
#: The years that a fraction such as 12/27 is taken to end in, and those of them that also divide a year.
_YEARS, _DIVISORS = range(25, 40), (25, 26, 30, 32, 36)

_PERIOD = r"(\d{1,5}(?:\.\d+)?) ?(d(?:ays?)?|w(?:ks?|eeks?)?|m(?:os?|ths?|onths?)?|y(?:rs?|ears?)?) ?"
_MONTHS_AND_DAYS = {"d": (0, 1), "w": (0, 7), "m": (1, 0), "y": (12, 0)}


@dataclass(frozen=True)
class Tenor:
    """A length of time, such as `6M`, in whole months and days."""

    months: int
    days: int
    text: str = field(default="", compare=False)

    def __str__(self) -> str:
        return self.text

    def __repr__(self) -> str:
        return repr(self.text)

    def after(self, day: datetime.date, count: int = 1) -> datetime.date:
        """``count`` of it later. A day that the month lacks becomes its last."""
        year, month = divmod(12 * day.year + day.month - 1 + count * self.months, 12)
        try:
            moved = datetime.date(year, month + 1, 1)
            return moved.replace(day=min(day.day, month_end(moved).day)) + datetime.timedelta(count * self.days)
        except (ValueError, OverflowError):
            raise InputError(f"{self} from {day} lies outside the calendar. Give a shorter tenor.") from None


def month_end(day: datetime.date) -> datetime.date:
    return day.replace(day=calendar.monthrange(day.year, day.month)[1])


def as_tenor(value: Any) -> Tenor | None:
    """The tenor that a text such as `13D`, `1Y6M` or `3 months` spells, or None."""
    if not isinstance(value, str):
        return value if isinstance(value, Tenor) else None
    text = _tidy(value)
    text = {"on": "1d", "o/n": "1d", "overnight": "1d"}.get(text, text)
    if not re.fullmatch(f"(?:{_PERIOD}){{1,3}}", text):
        return None
    periods = [(float(count), *_MONTHS_AND_DAYS[unit[0]]) for count, unit in re.findall(_PERIOD, text)]
    months, days = (round(sum(period[0] * period[k] for period in periods), 9) for k in (1, 2))
    return Tenor(int(months), round(days + 30 * (months % 1)), value.strip())


def as_date(value: Any, key: str, orders: Sequence[str] = ORDERS) -> datetime.date | None:
    """The date that a text or an object stands for, or None if it is not meant as one. ``key`` is what errors blame."""
    if isinstance(value, np.datetime64 | datetime.date):
        value = str(value)
    readings = _readings(value, key)
    if readings is None:
        return None
    days = {day for order, day in readings.items() if order in orders} or {*readings.values()}
    if not days:
        raise InputError(f"{key}: {value} is not a day of the calendar. Write YYYY-MM-DD.")
    if len(days) > 1:
        listed = " or ".join(map(str, sorted(days)))
        raise InputError(f"{key}: the date {value} is ambiguous, as it may be {listed}. Write YYYY-MM-DD.")
    return days.pop()


def dashed(value: Any) -> Any:
    """20270317 as 2027-03-17, for places where no number is that large. Anything else is left as it is."""
    match = re.fullmatch(r"((?:19|20)\d\d)(\d\d)(\d\d)", str(value).strip()) if isinstance(value, str | int) else None
    return "-".join(match.groups()) if match else value


def orders_of(values: Iterable[Any], key: str) -> list[str]:
    """The ``ORDERS`` that fit all the dates of one list or column, where 19/08/2027 settles what 03/04/2027 is."""
    fitting = set(ORDERS)
    for value in values:
        fitting &= {*(_readings(value, key) or ORDERS)}
    if not fitting:
        raise InputError(f"{key}: some dates have the day first, and others the month. Write YYYY-MM-DD.")
    return [order for order in ORDERS if order in fitting]


def refuse_a_month(text: str, key: str, dated: bool) -> None:
    """For a time that would pass as arithmetic, such as 12/27. The problem may be ``dated``."""
    fraction = re.fullmatch(rf"({_NUMBERED})/(\d\d)", text)
    year = int(fraction[2]) if fraction else 0
    remedy = "Write a whole date as YYYY-MM-DD, or arithmetic with spaces around its sign."
    if _MONTH_AND_YEAR.fullmatch(text.lower()) or (year in _YEARS and (dated or year not in _DIVISORS)):
        raise MisreadError(f"{key}: {text} looks like a month and a year. {remedy}")
    if fraction and year in _YEARS and fraction[1] != "1":
        message = f"{key}: {text} is read as a fraction, and not as a month and a year. {remedy}"
        warnings.warn(message, AccuracyWarning, stacklevel=2)


def _tidy(text: str) -> str:
    return " ".join(text[:100].translate(_TYPOGRAPHY).lower().split())


def _readings(value: Any, key: str) -> dict[str, datetime.date] | None:
    """The date under each order that gives one, or None if the text has not the form of a date."""
    if not isinstance(value, str) or re.fullmatch(r"\d*\.?\d*", value):
        return None
    text = _WEEKDAY.sub("", _tidy(value))
    clock = _CLOCK.search(text)
    text = text[: clock.start()] if clock else text
    if match := _YEAR_FIRST.fullmatch(text):
        parts = dict.fromkeys(ORDERS, (match[1], match[3], match[4]))
    elif match := _DAY_FIRST.fullmatch(text):
        parts = dict.fromkeys(ORDERS, (match[3], match[2], match[1]))
    elif match := _MONTH_FIRST.fullmatch(text):
        parts = dict.fromkeys(ORDERS, (match[3], match[1], match[2]))
    elif match := _YEAR_LAST.fullmatch(text):
        first, _, second, last = match.groups()
        parts = {"dmy": (last, second, first), "mdy": (last, first, second)}
        if len(first) == len(last) == 2 and match[2] != ".":
            parts["ymd"] = (first, second, last)
    else:
        return None
    if clock and not _MIDNIGHT.fullmatch(clock[1]):
        raise InputError(f"{key}: {value} has a time of day, which no day count reads. Write the date alone.")
    readings = {}
    for order, (year, month, day) in parts.items():
        century = 0 if len(year) == 4 else 2000 if int(year) < 80 else 1900
        number = int(month) if month.isdigit() else 1 + [name[:3] for name in _MONTHS].index(month[:3])
        with contextlib.suppress(ValueError):
            readings[order] = datetime.date(century + int(year), number, int(day))
    return readings
