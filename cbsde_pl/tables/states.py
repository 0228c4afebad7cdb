"""A table of times and states for a run, in which a time may be a number, a tenor or a date."""

import functools
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from cbsde_pl.analysis.run import Run
from cbsde_pl.formulas.calendar import Calendar
from cbsde_pl.formulas.csv_table import Chunk, Table, read_number
from cbsde_pl.formulas.dates import as_date, as_tenor, dashed, orders_of
from cbsde_pl.problem.problem import model_of

#: Without a column t, the first of these holds the times.
_OTHER_NAMES = ("date", "tenor")


class StateTable(Table):
    """The numbers of its chunks are t, x1 to xd, and the ``memory`` of these names."""

    def __init__(
        self, path: Path, run: Run, decimal: str | None, encoding: str | None, memory: Sequence[str] = ()
    ) -> None:
        self._memory, self._calendar, self._maturity = memory, _calendar_of(run), run.surface.grid.times[-1]
        super().__init__(path, run.dim, decimal, encoding)
        self.time, *self.columns = self.columns

    def select(self, wanted: Sequence[str], decimal: str | None = None) -> None:
        time = next((name for name in ("t", *_OTHER_NAMES) if name in self.names), "t")
        super().select([time, *wanted[1:], *self._memory], decimal)

    def chunks(self) -> Iterator[Chunk]:
        for chunk in super().chunks():
            lines = {cells[self.time]: line for line, cells in zip(chunk.lines[::-1], chunk.cells[::-1], strict=True)}
            times = {cell: self._time(cell, line) for cell, line in sorted(lines.items(), key=lambda item: item[1])}
            t = np.array([times[cells[self.time]] for cells in chunk.cells])
            yield Chunk(chunk.lines, chunk.cells, np.column_stack([t, chunk.numbers]))

    def time_advice(self, t: float) -> str:
        """For a time outside the claim's life."""
        if t > 2 * self._maturity and t % 1 == 0:
            return "If it counts days, write it as in 30D. If it is a spreadsheet's number for a date, write YYYY-MM-DD"
        since = f", which is {self._calendar.start}" if self._calendar.start else ""
        return f"Give the time since the start{since}"

    def _time(self, cell: str, line: int) -> float:
        text, place = dashed(cell.strip()), f"{self.path}, row {line}"
        if (number := read_number(text, self.decimal)) is not None:
            return number
        if tenor := as_tenor(text):
            return self._calendar.time(tenor, place)
        day = as_date(text, place, self._orders)
        if day and self._calendar.start:
            # A day count may give the day before the start the time 0.
            return self._calendar.time(day, place) - 1e-9 * (day < self._calendar.start)
        if day:
            cause = (
                "is a date, but the run has no valuation date. Give the time since the start, or a tenor such as 30D"
            )
        elif text:
            cause = f"is no time. Give a number such as 0{self.decimal}25, a tenor such as 3M, or a date"
        else:
            cause = "is empty. Give a time"
        raise self.refusal(line, self.time, cell, cause)

    @functools.cached_property
    def _orders(self) -> list[str]:
        return orders_of(
            {cells[self.time] for _, cells in self.rows()}, f"{self.path}, column {self.header[self.time]}"
        )


def _calendar_of(run: Run) -> Calendar:
    """A run's config holds plain times, so a loaded run knows its valuation date from what it understood."""
    if run.problem and (calendar := model_of(run.problem).reading.calendar).start:
        return calendar
    stated = re.fullmatch(r"(\S+), with years by (\S+)", run.result.get("understood", {}).get("valuation date", ""))
    business = run.result.get("understood", {}).get("calendar", "").split(" + ")
    return Calendar.of(stated[1], stated[2], business) if stated else Calendar()
