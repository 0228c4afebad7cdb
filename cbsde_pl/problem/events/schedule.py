"""When events happen: as times, counts and frequencies, or as dates, tenors and schedules."""

import datetime
import itertools
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from cbsde_pl.config.keys import check_keys, squash
from cbsde_pl.errors import InputError, nearest
from cbsde_pl.formulas.business_days import ROLLS
from cbsde_pl.formulas.calendar import Calendar, When
from cbsde_pl.formulas.dates import Tenor, as_date, as_tenor, month_end
from cbsde_pl.formulas.times import is_dated, listed_times, read_time, read_times, stated_times
from cbsde_pl.formulas.values import number, numbers
from cbsde_pl.input_limits import MAX_DATES

SCHEDULE_KEYS = ("every", "start", "end", "roll", "end_of_month")
#: In a year, where there are no dates to count them by.
BUSINESS_DAYS = 252
#: Events in a year. Without a calendar, a year has 252 trading days and 52 weeks.
_FREQUENCIES = {"daily": 252, "weekly": 52, "monthly": 12, "quarterly": 4, "semiannual": 2, "annual": 1}
_SYNONYMS = {"semiannually": "semiannual", "halfyearly": "semiannual", "annually": "annual", "yearly": "annual"}
_ROLL_SYNONYMS = {"eom": "endofmonth", "monthend": "endofmonth", "unadjusted": "none", "previous": "preceding"}
_ROLL_SYNONYMS |= dict.fromkeys(("mf", "modfollowing"), "modifiedfollowing")
_DAILY = Tenor(0, 1, "1D")
_PERIODS = {252: _DAILY, 52: Tenor(0, 7, "1W")} | {n: Tenor(12 // n, 0, f"{12 // n}M") for n in (12, 4, 2, 1)}


def frequency(at: Any) -> int | None:
    word = squash(at) if isinstance(at, str) else ""
    return _FREQUENCIES.get(_SYNONYMS.get(word, word))


class Schedule:
    """Times at regular intervals, as an event's ``at``.

    Args:
        every: a frequency such as "monthly", or a tenor such as "2M". Daily dates are the calendar's business days.
            With "always" it is a window, which is watched at all times from ``start`` to ``end``.
        start: the first time, from which the others are counted forward. Without it they are counted back from ``end``.
        end: the last time. It is the maturity by default. Like ``start`` it is a date, a tenor or a number.
        roll: how a date moves to a business day: "following", "modified_following", "preceding" or
            "modified_preceding". By default it does not.
        end_of_month: keeps dates that are counted from the end of a month at the ends of the months.
    """

    def __init__(
        self, every: Any, start: Any = None, end: Any = None, roll: str | None = None, end_of_month: bool = False
    ) -> None:
        self.every, self.roll, self.end_of_month = every, roll, end_of_month
        self.start, self.end = (
            None if when is None else _one_time(when, f"A schedule's {name}")
            for name, when in (("start", start), ("end", end))
        )
        period = _DAILY if is_always(every) else _PERIODS.get(frequency(every) or 0) or as_tenor(every)
        if period is None or not (period.months or period.days):
            raise InputError(
                f"A schedule's `every` is {every!r:.40}. Give a tenor such as 2M, or a word. "
                f"{nearest(every, [*_FREQUENCIES, 'always'])}"
            )
        if squash(end_of_month) not in ("true", "yes", "false", "no", "none"):
            raise InputError(f"A schedule's end_of_month is {end_of_month!r:.40}. Give true or false.")
        word, keeps = _ROLL_SYNONYMS.get(squash(roll), squash(roll)), squash(end_of_month) in ("true", "yes")
        self._period, self._month_ends = period, keeps or word == "endofmonth"
        self._roll = next((name for name in ROLLS if squash(name) == word), None)
        if not self._roll and word not in ("none", "endofmonth"):
            raise InputError(f"A schedule's roll is {roll!r:.40}. Give {', '.join(ROLLS)}, end_of_month or none.")
        if self._month_ends and period.days:
            raise InputError(f"A schedule that is {every} cannot keep to the ends of months. Drop its end_of_month.")

    def window(self, calendar: Calendar, maturity: float, key: str) -> "Window | Times":
        """Of one that is watched always. A window that is past has no times."""
        start, end = (
            calendar.business.rolled(day, self._roll) if (day := calendar.day(when)) else when
            for when in (0.0 if self.start is None else self.start, maturity if self.end is None else self.end)
        )
        first, last = calendar.time(start, key), min(calendar.time(end, key), math.inf if self.end else maturity)
        if self.start is not None and first >= last:
            raise InputError(f"{key} starts at {start}, which is not before its end at {end}. Mend one.")
        if last > maturity * (1 + 1e-7):
            raise InputError(f"{key} ends at {end}, after the maturity. Drop its end, or lengthen the maturity.")
        if last <= 0:
            return Times(self, [], [(0, last, calendar.day(end))])
        return Window(self, max(first, 0.0), min(last, maturity), calendar.day(start), calendar.day(end))

    def times(self, calendar: Calendar, maturity: float, key: str) -> "Times":
        end = maturity if self.end is None else self.end
        anchor = end if self.start is None else self.start
        first, last = calendar.day(anchor), calendar.day(end)
        if self._month_ends and (first is None or not _ends_its_month(first, calendar)):
            raise InputError(
                f"{key} is counted from {first or anchor}, which is not the last day of a month, so it cannot keep to "
                "the ends of months. Give such a date as its start or end."
            )
        if not first and (self._roll or (calendar.business and self._period == _DAILY)):
            raise InputError(
                f"{key} needs business days, but is counted from {anchor}, which is no date. Give "
                "problem.valuation_date, and a date or a tenor as the maturity or as the schedule's start."
            )
        latest = calendar.time(end, key) + 1e-7 * maturity

        def moved(when: When) -> When:
            return calendar.business.rolled(day, self._roll) if (day := calendar.day(when)) else when

        def is_inside(when: When) -> bool:
            day = calendar.day(when)
            if self.start is None:
                return not calendar.is_past(moved(when)) if day else calendar.time(when, key) > 1e-6 / self._per_year
            return day <= last if day and last else calendar.time(when, key) <= latest

        def is_end(when: When) -> bool:
            if calendar.day(when) and last:
                return moved(when) == moved(last)
            return abs(calendar.time(when, key) - calendar.time(end, key)) <= 1e-7 * maturity

        if self.start is not None and not is_inside(anchor):
            raise InputError(f"{key} starts at {anchor}, after its end at {last or end}. Mend one.")
        found, steps = list[When](), self._steps(anchor, -1 if self.start is None else 1, calendar, key)
        while is_inside(beyond := next(steps)):
            found.append(moved(beyond))
            if len(found) > MAX_DATES:
                raise InputError(f"{key} has more times than the limit of {MAX_DATES:,}.")
        caveats = []
        if self.start is not None and self._period != _DAILY and not is_end(found[-1]):
            if is_end(beyond):  # it lies after the end, and rolls back
                found.append(moved(beyond))
            elif self.end is not None:
                caveats.append(
                    f"{key} ends at {last or end}, which is not among its regular dates, so it has a short last period "
                    f"after {found[-1]}. If that is meant, list the dates. If not, end it at {found[-1]}."
                )
                found.append(moved(end))
        times = _placed(self, list(dict.fromkeys(found[:: -1 if self.start is None else 1])), calendar, maturity, key)
        if self.start is None and isinstance(beyond, datetime.date):
            times.before = beyond, calendar.business.rolled(beyond, self._roll)
        times.caveats = caveats
        return times

    @property
    def _per_year(self) -> float:
        named = [count for count, period in _PERIODS.items() if period == self._period]
        return named[0] if named else 1 / Calendar().time(self._period, "every")

    def _steps(self, anchor: When, sign: int, calendar: Calendar, key: str) -> Iterator[When]:
        """Before any roll."""
        first = calendar.day(anchor)
        for k in itertools.count():
            if first is None:
                yield calendar.time(anchor, key) + sign * k / self._per_year
                continue
            day = self._period.after(first, sign * k)
            if self._period != _DAILY or calendar.business.is_open(day):
                yield month_end(day) if self._month_ends and k else day

    def __repr__(self) -> str:
        given = {"start": self.start, "end": self.end, "roll": self.roll, "end_of_month": self.end_of_month or None}
        shown = (f", {name}={str(v) if is_dated(v) else v!r}" for name, v in given.items() if v is not None)
        return f"Schedule({self.every!r}{''.join(shown)})"


def _ends_its_month(day: datetime.date, calendar: Calendar) -> bool:
    """Whether no business day of the month follows it."""
    return calendar.business.after(day, 1).month != day.month


def _one_time(value: Any, key: str) -> When:
    when = read_time(value, key)
    return getattr(when, "stated", when) if is_dated(when) else number(when, key)


@dataclass(frozen=True)
class Window:
    """All times from ``start`` to ``end``, with their dates if they have any."""

    stated: Schedule
    start: float
    end: float
    first_day: datetime.date | None
    last_day: datetime.date | None

    def __repr__(self) -> str:
        return repr(self.stated)


#: A time's place in the list as it was stated, the time, and its date.
Entry = tuple[int, float, datetime.date | None]


class Times(list[float]):
    """An ``at`` that has become the times of its ``entries``, without those that are ``gone``.

    It remembers how it was ``stated``, so that it follows a change of the valuation date or the maturity.
    """

    #: Of a schedule that is counted back, the date that would precede the first: as it falls, and after any roll.
    before: tuple[datetime.date, datetime.date] | None = None
    caveats: Sequence[str] = ()

    def __init__(self, stated: Any, entries: Sequence[Entry], gone: Sequence[Entry] = ()) -> None:
        super().__init__(t for _, t, _ in entries)
        self.stated, self.entries, self.gone = stated, entries, gone
        self.days, self.past = [day for _, _, day in entries], len(gone)


def is_always(at: Any) -> bool:
    return isinstance(at, Window) or (isinstance(at, str) and squash(at) == "always")


def on_calendar(at: Any, calendar: Calendar, maturity: float, key: str) -> Any:
    """An ``at`` with dates, tenors or a schedule as ``Times``, without the dates that are past. Others are left."""
    if isinstance(at, Times | Window):
        if calendar.start is None and isinstance(at, Times) and (at.past or any(at.days)):
            return list(at)
        at = at.stated
    if isinstance(at, Mapping):
        check_keys(at, key, SCHEDULE_KEYS, ["every"])
        at = Schedule(**at)
    if isinstance(at, Schedule):
        return (at.window if is_always(at.every) else at.times)(calendar, maturity, key)
    if frequency(at) and (calendar.day(maturity) or (calendar.business and frequency(at) == BUSINESS_DAYS)):
        times = Schedule(at).times(calendar, maturity, key)
        times.stated = at
        return times
    if is_word(at, key):
        return at
    if isinstance(read := listed_times(read_times(at, key), key), list) and any(map(is_dated, read)):
        return _placed(at, stated_times(read, key), calendar, maturity, key)
    return read if isinstance(at, str) or isinstance(read, list) and str in map(type, at) else at


def _placed(at: Any, stated: Sequence[When], calendar: Calendar, maturity: float, key: str) -> Times:
    entries = [(place, calendar.time(when, key), calendar.day(when)) for place, when in enumerate(stated)]
    entries.sort(key=lambda entry: (entry[1], entry[2] or datetime.date.min))
    coming = [entry for entry in entries if not calendar.is_past(entry[2])]
    days, last = [day for _, _, day in coming if day], calendar.day(maturity)
    for day, following in itertools.pairwise(days):
        if day == following:
            raise InputError(f"{key} has a time twice, {day}. Drop one, or list the event twice.")
    if last and days and days[-1] > last:
        remedy = "Drop it, or lengthen the maturity."
        if getattr(at, "roll", None) and days[-1] == calendar.business.after(last, 0):
            remedy = f"That is no business day. Make {days[-1]} the maturity, and {last} the schedule's end."
        raise InputError(f"{key} has the date {days[-1]}, outside the claim's life up to {last}. {remedy}")
    return Times(at, coming, [entry for entry in entries if calendar.is_past(entry[2])])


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
