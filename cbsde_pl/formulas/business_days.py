"""The days on which a trade's exchanges are open, and how a date is moved onto one."""

import datetime
import functools
import re
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from cbsde_pl.errors import InputError, nearest
from cbsde_pl.formulas.dates import as_date, dashed, orders_of
from cbsde_pl.input_limits import MAX_DATES

#: Each convention's direction, and whether it turns back rather than leave the month.
ROLLS = {
    "following": (1, False),
    "modified_following": (1, True),
    "preceding": (-1, False),
    "modified_preceding": (-1, True),
}
_KEY = "problem.calendar"
#: Names that desks use and the library does not.
_ALIASES = {"TARGET": "XECB", "TARGET2": "XECB", "T2": "XECB", "NASDAQ": "XNAS", "XTKS": "XJPX", "XETRA": "XETR"}


@dataclass(frozen=True)
class BusinessDays:
    """Those on which all ``exchanges`` are open, but for ``holidays``. With no exchange they are Monday to Friday."""

    exchanges: tuple[str, ...] = ()
    holidays: frozenset[datetime.date] = frozenset()

    @classmethod
    def of(cls, given: Any) -> Self:
        """From an exchange's code, several joined by +, or a list of codes and dates."""
        listed = isinstance(given, list | tuple | set | frozenset | np.ndarray)
        entries = [] if given is None else list(given) if listed else [given]
        entries = [dashed(e) for entry in entries for e in (entry if isinstance(entry, list | tuple) else [entry])]
        if len(entries) > MAX_DATES:
            raise InputError(f"{_KEY} has {len(entries):,} entries, and the limit is {MAX_DATES:,}.")
        orders, codes, days = orders_of(entries, _KEY), set[str](), set()
        for entry in entries:
            if day := as_date(entry, _KEY, orders):
                days.add(day)
            elif isinstance(entry, str):
                words = re.findall(r"[^\s+,&;]+", entry.upper())
                codes |= {_exchange(word) for word in words if word not in ("NONE", "WEEKENDS")}
            else:
                raise InputError(f"{_KEY} has {entry!r:.40}. Give exchanges' codes such as XNYS, or dates of holidays.")
        return cls(tuple(sorted(codes)), frozenset(days))

    def __bool__(self) -> bool:
        return bool(self.exchanges or self.holidays)

    def __str__(self) -> str:
        return " + ".join(self.stated()) or "Monday to Friday"

    def stated(self) -> list[str]:
        return [*self.exchanges, *map(str, sorted(self.holidays))]

    def is_open(self, day: datetime.date) -> bool:
        return bool(_open_days(self, day.year)[day.timetuple().tm_yday - 1])

    def rolled(self, day: datetime.date, roll: str | None) -> datetime.date:
        """By one of ``ROLLS``, or not at all."""
        if roll is None or self.is_open(day):
            return day
        sign, modified = ROLLS[roll]
        moved = self._next(day, sign)
        return self._next(day, -sign) if modified and moved.month != day.month else moved

    def after(self, day: datetime.date, count: int) -> datetime.date:
        """``count`` business days later. With none, a holiday still becomes the next business day."""
        for _ in range(count):
            day = self._next(day, 1)
        return self.rolled(day, "following")

    def between(self, start: datetime.date, end: datetime.date) -> int:
        """How many lie from ``start`` on and before ``end``."""
        if not self:
            return int(np.busday_count(start, end))
        if end < start:
            return -self.between(end, start)
        days = np.concatenate([_open_days(self, year) for year in range(start.year, end.year + 1)])
        return int(days[start.timetuple().tm_yday - 1 :][: (end - start).days].sum())

    def _next(self, day: datetime.date, sign: int) -> datetime.date:
        while not self.is_open(day := day + datetime.timedelta(sign)):
            pass
        return day


def _exchange(word: str) -> str:
    import holidays

    code, known = _ALIASES.get(word, word), holidays.list_supported_financial()
    if code not in known:
        raise InputError(
            f"{_KEY} has the unknown calendar {word!r:.40}. {nearest(word, [*known, *_ALIASES])} "
            "Give an exchange's ISO 10383 code, such as XNYS, or list the holidays' dates."
        )
    return code


@functools.lru_cache(maxsize=1024)
def _open_days(business: BusinessDays, year: int) -> np.ndarray:
    """For each day of the year."""
    first = datetime.date(year, 1, 1)
    days = [first + datetime.timedelta(k) for k in range(datetime.date(year, 12, 31).timetuple().tm_yday)]
    found = np.array([day not in business.holidays and (bool(business.exchanges) or day.weekday() < 5) for day in days])
    for code in business.exchanges:
        import holidays

        # A holiday may be observed in the year before or after its own.
        closed = holidays.financial_holidays(code, years=(year - 1, year, year + 1))
        if not closed.start_year <= year <= closed.end_year:
            raise InputError(
                f"The calendar {code} covers the years {closed.start_year} to {closed.end_year}, and not {year}. "
                f"Check the dates, or list the holidays in {_KEY} in its place."
            )
        found &= np.array([day not in closed and not closed.is_weekend(day) for day in days])
    return found
