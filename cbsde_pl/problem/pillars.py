"""What the tables of a market share: times that may be dates or tenors, and so wait for a calendar."""

import copy
import datetime
import itertools
import warnings
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from cbsde_pl.errors import AccuracyWarning, InputError, MisreadError
from cbsde_pl.formulas.calendar import Calendar, When
from cbsde_pl.formulas.times import is_dated, unit_cautions


class Pillars:
    """A table with a row of ``quotes`` for each of the ``stated`` times. ``times`` (k,) and ``values`` follow."""

    stated: Sequence[When]
    quotes: Tensor
    #: What the quotes are, in words.
    meaning: str
    #: Doubts about the file that it came from, and whether that said in what unit its times are.
    notes: tuple[str, ...] = ()
    has_unit = False
    #: The stated times that count, in their order.
    taken: Sequence[When] = ()
    _table: tuple[Tensor, Tensor] | None = None

    def _begin(self, stated: Sequence[When], quotes: Tensor) -> None:
        self.stated, self.quotes = stated, quotes
        if not any(isinstance(when, datetime.date) for when in stated):
            self._place(Calendar(), "A table")

    @property
    def waits(self) -> bool:
        """Whether it has dates, and no problem has yet said which day it is."""
        return self._table is None

    @property
    def times(self) -> Tensor:
        return self._placed()[0]

    @property
    def values(self) -> Tensor:
        return self._placed()[1]

    def _placed(self) -> tuple[Tensor, Tensor]:
        if self._table is None:
            raise InputError("A table with dates has times only within a Problem that has a valuation_date.")
        return self._table

    def on(self, calendar: Calendar, key: str) -> Self:
        """With its dates and tenors counted from the valuation date."""
        if not any(map(is_dated, self.stated)) or not (calendar.start or self.waits):
            return self
        placed = copy.copy(self)
        placed._place(calendar, key)
        return placed

    def _place(self, calendar: Calendar, key: str) -> None:
        rows = list(range(len(self.stated)))
        times = [calendar.time(when, key) for when in self.stated]
        if any(map(is_dated, self.stated)):
            days = [calendar.day(when) or datetime.date.min for when in self.stated]
            rows.sort(key=lambda row: (times[row], days[row]))
            for a, b in itertools.pairwise(rows):
                if (times[a], days[a]) == (times[b], days[b]):
                    raise InputError(f"{key} has a time twice, as {self.stated[a]} and {self.stated[b]}. Drop one.")
            # Under 30/360 or bus/252 two dates may share a time.
            rows = sorted({times[row]: row for row in reversed(rows)}.values(), key=times.__getitem__)
        stated = [self.stated[row] for row in rows]
        self._table = self._settle(stated, torch.tensor(times, dtype=torch.float64)[rows], self.quotes[rows])
        self.taken = stated[len(stated) - len(self._table[0]) :]

    def _settle(self, stated: Sequence[When], times: Tensor, quotes: Tensor) -> tuple[Tensor, Tensor]:
        """The checked times and values. Rows may be dropped from the front."""
        raise NotImplementedError

    @property
    def needs_unit(self) -> bool:
        """Whether its times are known to be years, but as plain numbers might be doubted."""
        if not self.has_unit and not any(map(is_dated, self.stated)):
            return False
        try:
            return bool(unit_cautions(self.times.tolist(), 0.0, "A table"))
        except MisreadError:
            return True

    def in_years(self) -> Self:
        """Itself, with its times known to be years."""
        self.has_unit = True
        return self

    def add_caveat(self, note: str) -> None:
        """Warn now, and again with the result."""
        self.notes += (note,)
        warnings.warn(note, AccuracyWarning, stacklevel=4)

    def cautions(self, maturity: float, key: str) -> list[str]:
        """Signs that it is not the table that was meant. Plain ones raise."""
        return [*self.notes, *([] if self.has_unit else unit_cautions(self.stated, maturity, key))]


def waits(*values: Any) -> bool:
    """Whether any of these term structures has dates that are not yet times."""
    return any(waits(*v) if isinstance(v, list) else isinstance(v, Pillars) and v.waits for v in values)


def in_order(stated: Sequence[When]) -> list[int]:
    """The rows of a file by their times. Dates and tenors are sorted once they have times."""
    rows = list(range(len(stated)))
    return rows if any(map(is_dated, stated)) else sorted(rows, key=lambda row: stated[row])  # type: ignore[arg-type, return-value]
