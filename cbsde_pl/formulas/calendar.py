"""From dates and tenors to years since the valuation date."""

import calendar
import datetime
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

from cbsde_pl.errors import InputError
from cbsde_pl.formulas.business_days import BusinessDays
from cbsde_pl.formulas.dates import Tenor, as_date, dashed

#: A time as it was stated.
When = float | datetime.date | Tenor


def _thirty_360(start: datetime.date, end: datetime.date) -> float:
    first = min(start.day, 30)
    last = 30 if end.day == 31 and first == 30 else end.day
    return end.year - start.year + (end.month - start.month) / 12 + (last - first) / 360


def _in_years(day: datetime.date) -> float:
    return day.year + (day.timetuple().tm_yday - 1) / (365 + calendar.isleap(day.year))


#: Those that need no holidays.
DAY_COUNTS: dict[str, Callable[[datetime.date, datetime.date], float]] = {
    "act/365": lambda start, end: (end - start).days / 365,
    "act/360": lambda start, end: (end - start).days / 360,
    "act/act": lambda start, end: _in_years(end) - _in_years(start),
    "30/360": _thirty_360,
}
#: Without case and punctuation. ICMA's act/act and the European and US 30/360 are other rules, and are not among them.
_SPELLINGS = {
    "act/365": r"a(ct(ual)?)?365(f|fixed)?",
    "act/360": r"a(ct(ual)?)?360(f|fixed)?",
    "act/act": r"(act(ual)?){2}(isda|historical)?",
    "30/360": r"30a?360(isda)?(bond(basis)?)?|bondbasis",
    "bus/252": r"(bus(iness)?|bd)252",
}


class Dated(float):
    """A time that remembers how it was stated, so that it follows a change of the valuation date."""

    stated: datetime.date | Tenor


@dataclass(frozen=True)
class Calendar:
    """Without a ``start``, a month is 1/12 and a day 1/365."""

    start: datetime.date | None = None
    day_count: str = "act/365"
    business: BusinessDays = BusinessDays()

    @classmethod
    def of(cls, valuation_date: Any, day_count: Any, calendar: Any = None) -> Self:
        """From a problem's three keys."""
        business = BusinessDays.of(calendar)
        if valuation_date is None:
            if business:
                raise InputError("problem.calendar needs dates. Give problem.valuation_date and problem.day_count too.")
            return cls()
        start = as_date(dashed(valuation_date), "problem.valuation_date")
        if start is None:
            raise InputError(f"problem.valuation_date is {valuation_date!r:.40}. Write a date as YYYY-MM-DD.")
        word = re.sub(r"[\W_]", "", str(day_count)).lower()
        for name, spelling in _SPELLINGS.items():
            if re.fullmatch(spelling, word):
                return cls(start, name, business)
        raise InputError(
            f"With a valuation_date, problem.day_count must be one of {', '.join(_SPELLINGS)}, not {day_count!r:.40}. "
            "Here act/365 is the fixed one, act/act is ISDA's and 30/360 is the bond basis."
        )

    def day(self, when: Any) -> datetime.date | None:
        """The date that it falls on, if that is known."""
        if isinstance(when, Dated):
            when = when.stated if self.start else None
        if isinstance(when, Tenor):
            return when.after(self.start) if self.start else None
        return when if isinstance(when, datetime.date) else None

    def time(self, when: When, key: str) -> float:
        day = self.day(when)
        if day is None:
            return when.months / 12 + when.days / 365 if isinstance(when, Tenor) else float(when)  # type: ignore[arg-type]
        if self.start is None:
            raise InputError(f"{key} has the date {day}, which needs problem.valuation_date and problem.day_count.")
        if self.day_count == "bus/252":
            return self.business.between(self.start, day) / 252
        return DAY_COUNTS[self.day_count](self.start, day)

    def dated(self, when: When, key: str) -> float:
        """``time``, as a ``Dated`` unless it was stated as a number."""
        stated = when.stated if isinstance(when, Dated) and self.start else when
        if not isinstance(stated, datetime.date | Tenor):
            return float(stated)
        time = Dated(self.time(stated, key))
        time.stated = stated
        return time

    def is_past(self, when: When | None) -> bool:
        """Whether it is a date up to the valuation date. A later one may have the time 0 too."""
        day = self.day(when)
        return day is not None and self.start is not None and day <= self.start
