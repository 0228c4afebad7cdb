"""When events happen: as times, counts and frequencies, or as dates, tenors and schedules."""

import datetime
import itertools
import math
import re
from collections.abc import Iterator, Sequence
from typing import Any

from cbsde_pl.config.keys import squash
from cbsde_pl.errors import InputError, nearest
from cbsde_pl.formulas.calendar import Calendar, When
from cbsde_pl.formulas.dates import Tenor, as_date, as_tenor, month_end
from cbsde_pl.formulas.times import is_dated, listed_times, read_time, read_times, stated_times
from cbsde_pl.formulas.values import number, numbers
from cbsde_pl.input_limits import MAX_DATES

#: Events in a year. Without a calendar, a year has 252 trading days and 52 weeks.
_FREQUENCIES = {"daily": 252, "weekly": 52, "monthly": 12, "quarterly": 4, "semiannual": 2, "annual": 1}
_SYNONYMS = {"semiannually": "semiannual", "halfyearly": "semiannual", "annually": "annual", "yearly": "annual"}
_DAILY = Tenor(0, 1, "1D")
_PERIODS = {252: _DAILY, 52: Tenor(0, 7, "1W")} | {n: Tenor(12 // n, 0, f"{12 // n}M") for n in (12, 4, 2, 1)}


def frequency(at: Any) -> int | None:
    word = squash(at) if isinstance(at, str) else ""
    return _FREQUENCIES.get(_SYNONYMS.get(word, word))


class Schedule:
    """Times at regular intervals, as an event's ``at``.

    Args:
        every: a frequency such as "monthly", or a tenor such as "2M". Daily dates are Monday to Friday.
        start: the first time, from which the others are counted forward. Without it they are counted back from ``end``.
        end: no time is later. It is the maturity by default. Like ``start`` it is a date, a tenor or a number.
        roll: "end_of_month" keeps dates that are counted from the last day of a month on the last days.
    """

    def __init__(self, every: Any, start: Any = None, end: Any = None, roll: str | None = None) -> None:
        self.every, self.roll = every, roll
        self.start, self.end = (
            None if when is None else _one_time(when, f"A schedule's {name}")
            for name, when in (("start", start), ("end", end))
        )
        period = _PERIODS.get(frequency(every) or 0) or as_tenor(every)
        if period is None or not (period.months or period.days):
            raise InputError(
                f"A schedule's `every` is {every!r:.40}. Give a tenor such as 2M, or a word. "
                f"{nearest(every, _FREQUENCIES)}"
            )
        self._period, self._month_ends = period, squash(roll) in ("endofmonth", "eom", "monthend")
        if not self._month_ends and squash(roll) not in ("none", "unadjusted"):
            raise InputError(f"A schedule's roll is {roll!r:.40}. Give end_of_month or none. Holidays are not known.")
        if self._month_ends and period.days:
            raise InputError(f"A schedule that is {every} cannot keep to the ends of months. Drop its roll.")

    def stated(self, calendar: Calendar, maturity: float, key: str) -> list[When]:
        """Its dates, or its times if it is not counted from a date. Those after ``start`` may be past."""
        end = maturity if self.end is None else self.end
        anchor, sign = (end, -1) if self.start is None else (self.start, 1)
        day, last = calendar.day(anchor), calendar.time(end, key) + 1e-7 * maturity
        if self._month_ends and (day is None or day != month_end(day)):
            raise InputError(
                f"{key} is counted from {day or anchor}, which is not the last day of a month, so it cannot keep to "
                "the ends of months. Give such a date as its start or end."
            )

        def is_inside(when: When) -> bool:
            if sign < 0:
                return not calendar.is_past(when) if day else calendar.time(when, key) > 1e-6 / self._per_year
            now, last_day = calendar.day(when), calendar.day(end)
            return now <= last_day if now and last_day else calendar.time(when, key) <= last

        if sign > 0 and not is_inside(anchor):
            raise InputError(f"{key} starts at {anchor}, after its end at {calendar.day(end) or end}. Mend one.")
        first = calendar.time(anchor, key)
        steps = self._days(day, sign) if day else (first + sign * k / self._per_year for k in itertools.count())
        found = list(itertools.islice(itertools.takewhile(is_inside, steps), MAX_DATES + 1))
        if len(found) > MAX_DATES:
            raise InputError(f"{key} has more times than the limit of {MAX_DATES:,}.")
        return found

    @property
    def _per_year(self) -> float:
        named = [count for count, period in _PERIODS.items() if period == self._period]
        return named[0] if named else 1 / Calendar().time(self._period, "every")

    def _days(self, anchor: datetime.date, sign: int) -> Iterator[When]:
        for k in itertools.count():
            day = self._period.after(anchor, sign * k)
            if self._period != _DAILY or day.weekday() < 5:
                yield month_end(day) if self._month_ends else day

    def __repr__(self) -> str:
        given = {"start": self.start, "end": self.end, "roll": self.roll}
        shown = (f", {name}={str(v) if is_dated(v) else v!r}" for name, v in given.items() if v is not None)
        return f"Schedule({self.every!r}{''.join(shown)})"


def _one_time(value: Any, key: str) -> When:
    when = read_time(value, key)
    return getattr(when, "stated", when) if is_dated(when) else number(when, key)


class Times(list[float]):
    """An ``at`` that has become times, each with its date in ``days`` if it has one.

    It remembers how it was ``stated``, so that it follows a change of the valuation date or the maturity.
    """

    def __init__(self, stated: Any, times: Sequence[float], days: Sequence[datetime.date | None], past: int) -> None:
        super().__init__(times)
        self.stated, self.days, self.past = stated, days, past


def on_calendar(at: Any, calendar: Calendar, maturity: float, key: str) -> Any:
    """An ``at`` with dates, tenors or a schedule as ``Times``, without the dates that are past. Others are left."""
    if isinstance(at, Times):
        if calendar.start is None and (at.past or any(at.days)):
            return list(at)
        at = at.stated
    last = calendar.day(maturity)
    if isinstance(at, Schedule) or (last and frequency(at)):
        stated = (at if isinstance(at, Schedule) else Schedule(at)).stated(calendar, maturity, key)
    elif is_word(at, key):
        return at
    elif isinstance(read := listed_times(read_times(at, key), key), list) and any(map(is_dated, read)):
        stated = stated_times(read, key)
    else:
        return read if isinstance(at, str) or isinstance(read, list) and str in map(type, at) else at
    coming = [(calendar.time(when, key), calendar.day(when)) for when in stated if not calendar.is_past(when)]
    coming.sort(key=lambda pair: (pair[0], pair[1] or datetime.date.min))
    days = [day for _, day in coming if day]
    for day, following in itertools.pairwise(days):
        if day == following:
            raise InputError(f"{key} has a time twice, {day}. Drop one, or list the event twice.")
    if last and days and days[-1] > last:
        raise InputError(
            f"{key} has the date {days[-1]}, outside the claim's life up to {last}. Drop it, or lengthen the maturity."
        )
    return Times(at, [t for t, _ in coming], [day for _, day in coming], len(stated) - len(coming))


def is_word(at: Any, key: str) -> bool:
    """Whether it is meant as a frequency or as `always`, however it is spelt."""
    return isinstance(at, str) and bool(re.fullmatch(r"[^\W\d][\w -]*", at)) and as_date(at, key) is None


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
            "Drop it, or lengthen the maturity. A number is in the maturity's unit: for days write 30D, or the date."
            if t > 0
            else "Drop past times, and start the memory from what they left."
        )
        raise InputError(f"{key} has the time {t:g}, outside the claim's life from 0 to {maturity:g}. {remedy}")
    if any(later - earlier <= slack for earlier, later in itertools.pairwise(times)):
        raise InputError(f"{key} has a time twice. Drop one, or list the event twice.")
    return tuple(0.0 if t <= slack else maturity if t >= maturity - slack else t for t in times)
