"""A market's table: a column of times, and columns of numbers whose headers may state a unit."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from cbsde_pl.errors import InputError
from cbsde_pl.formulas.calendar import When
from cbsde_pl.formulas.csv_table import Table, read_number
from cbsde_pl.formulas.dates import as_date, as_tenor, dashed, orders_of

_UNITS = ("years", "days", "weeks", "months")
_NAMES = ("t", "date", "tenor", "term", "maturity", "expiry", "expiration", "pillar", "time", "ttm")
#: The headers of a time column, the preferred first, each with the unit of its numbers if it states one.
_TIME_COLUMNS: dict[str, str | None] = {
    "t": None,
    **dict.fromkeys(f"{name}date" for name in ("maturity", "expiry", "expiration", "pillar", "end")),
    **dict.fromkeys([*_NAMES, "dates", "times", "tenors", "maturities", "expiries", "yearfraction", "timetomaturity"]),
    **{
        form.format(name, unit): unit
        for unit in _UNITS
        for name in _NAMES
        for form in ("{1}", "{0}{1}", "{0}({1})", "{0}[{1}]", "{0}in{1}", "{1}to{0}")
    },
    **{f"{name}({unit[0]})": unit for unit in ("years", "days") for name in _NAMES},
}
#: Other headers, which tell the header's row from a title such as `Date,2027-03-17`.
_VALUE_COLUMNS = ("x", "value", "vol", "rate", "df", "zerorate", "discountfactor", "impliedvol", "forwardrate")
_SCALES = {r"%|(?<![a-z])(?:pct|per ?cent)(?![a-z])": 100, r"(?<![a-z])(?:bps?|basis points)(?![a-z])": 10_000}


class TimeTable(Table):
    """``others`` are the names of its columns that hold no times. ``times`` and ``values`` are further headers."""

    def __init__(
        self,
        path: Path,
        decimal: str | None,
        encoding: str | None,
        times: Sequence[str] = (),
        values: Sequence[str] = (),
    ) -> None:
        known = [*values, *times, *_VALUE_COLUMNS, *_TIME_COLUMNS, *_NAMES[::-1]]
        super().__init__(path, None, decimal or ".", encoding, known=known)
        found = [name for name in (*times, *_TIME_COLUMNS) if name in self.names]
        if not found:
            raise InputError(
                f"{path} has no column of times in its header. Name it t, date or {'ex_date' if times else 'tenor'}."
            )
        if len(found) > 1 and found[0] == "date":  # beside a tenor it may be the day of the quotes
            place = self.names.index("date")
            found = found[1:] if len({cells[place] for _, cells in self.rows()}) == 1 else found
        self._time, self._given = found[0], decimal
        self.others = [name for name in self.names if name and name not in found and name not in _TIME_COLUMNS]
        #: Whether the header says what the times' numbers count.
        self.has_unit = bool(_TIME_COLUMNS.get(self._time))

    def title(self, name: str) -> str:
        """A column's header as it was written."""
        return self.header[self.names.index(name)]

    def read(self, names: list[str]) -> tuple[list[When], np.ndarray]:
        """The times as they are stated, and these columns as fractions or plain numbers: (rows, names)."""
        self.select([self._time, *names], self._given)
        place, rows = self.columns[0], list(self.rows())
        self.select(names, self.decimal)
        values = self.numbers()
        for k, column in enumerate(self.columns):
            for pattern, scale in _SCALES.items():
                if re.search(pattern, header := self.header[column].lower()) and not header[:1].isdigit():
                    values[["%" not in cells[column] for _, cells in rows], k] /= scale
        lines = {cells[place].strip(): line for line, cells in reversed(rows)}
        orders = orders_of(lines, str(self.path))
        times = {text: self._when(text, line, place, orders) for text, line in reversed(lines.items())}
        return [times[cells[place].strip()] for _, cells in rows], values

    def _when(self, text: str, line: int, column: int, orders: list[str]) -> When:
        if when := as_date(dashed(text), f"{self.path}, row {line}", orders) or as_tenor(text):
            return when
        value, unit = read_number(text, self.decimal), _TIME_COLUMNS.get(self._time)
        if value is not None and unit in (None, "years"):
            return value
        if value is not None and (tenor := as_tenor(f"{value:g} {unit}")):
            return tenor
        raise self.refusal(line, column, text, "is no time. Give years, a tenor such as 6M, or a date as YYYY-MM-DD")
