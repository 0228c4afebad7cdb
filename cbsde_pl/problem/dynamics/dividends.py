"""Cash dividends."""

import os
from typing import Any, Self

import torch
from torch import Tensor

from cbsde_pl.errors import InputError, MisreadError
from cbsde_pl.formulas.calendar import Calendar
from cbsde_pl.formulas.time_table import TimeTable
from cbsde_pl.formulas.times import is_dated, stated_times
from cbsde_pl.formulas.values import file_path, numbers
from cbsde_pl.input_limits import MAX_DATES
from cbsde_pl.problem.curve import names_a_table
from cbsde_pl.problem.pillars import Pillars
from cbsde_pl.torch_state import torch_defaults

_EX_DATES = [
    f"ex{dash}{word}" for word in ("date", "dividenddate", "divdate", "dividend", "effdate") for dash in ("", "-", "/")
]
_AMOUNTS = ("amount", "amounts", "cashamount", "dividend", "dividends", "cashdividend", "dividendamount", "cash")
_ASSETS = ("ticker", "symbol", "asset", "underlying", "isin", "ric", "stock", "name")
NO_YIELD = "Cash dividends are amounts for one share, in the units of x0. For a yield use dynamics.dividend."


class Dividends(Pillars):
    """At each of the ex-dates ``times`` a share pays one of ``amounts``, and its price falls by that.

    A time is a number, a tenor or a date. One amount stands for all. Those that are past or after T are left out.
    """

    meaning = "cash dividends"

    @torch_defaults()
    def __init__(self, times: Any, amounts: Any) -> None:
        stated = [] if isinstance(times, list | tuple) and not times else stated_times(times, "cash_dividends.times")
        quotes = numbers(amounts, "cash_dividends.amounts")
        quotes = quotes if quotes.ndim else quotes.repeat(len(stated))
        if quotes.shape != (len(stated),):
            raise InputError(
                f"Cash dividends have {len(stated)} times and {quotes.numel()} amounts. Give one amount for each time, "
                "and for several assets a list with the dividends of each."
            )
        if len(stated) > MAX_DATES:
            raise InputError(f"There are {len(stated):,} cash dividends. The limit is {MAX_DATES:,}.")
        if (quotes < 0).any():
            raise InputError(f"A cash dividend is {quotes.min():g}. Give what a share pays, which is not negative.")
        if twice := next((when for when, same in zip(stated, _repeats(stated), strict=True) if same), None):
            raise InputError(f"Cash dividends have the time {twice} twice. Drop one, or give their sum.")
        self._begin(stated, quotes)

    @classmethod
    def from_csv(cls, path: str | os.PathLike[str], *, decimal: str | None = None, encoding: str | None = None) -> Self:
        """From a CSV or .xlsx file for one asset, with a column of ex-dates or times and one of amounts."""
        table = TimeTable(file_path(path, "cash_dividends"), decimal, encoding, _EX_DATES, _AMOUNTS)
        named = [name for name in _AMOUNTS if name in table.others]
        named = named or [name for name in table.numeric() if name in table.others]
        if len(named) != 1:
            raise InputError(f"{table.path} needs one column of amounts beside its ex-dates. Head it amount.")
        cells = {name: {row[table.names.index(name)].strip() for _, row in table.rows()} for name in table.others}
        for name in (name for name in _ASSETS if len(cells.get(name, set()) - {""}) > 1):
            raise InputError(f"{table.path} has several assets under {table.title(name)}. Give a file for each.")
        title = table.title(named[0]).lower()
        if "yield" in title or any("%" in text for text in (title, *cells[named[0]])):
            raise InputError(f"{table.path} holds percentages under {table.title(named[0])}. {NO_YIELD}")
        stated, amounts = table.read(named)
        try:
            dividends = cls(stated, amounts[:, 0])
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        dividends.has_unit = table.has_unit
        return dividends

    @property
    def amounts(self) -> Tensor:
        """Those of ``times``: (k,)."""
        return self.values

    def _place(self, calendar: Calendar, key: str) -> None:
        timed = [(calendar.time(when, key), row) for row, when in enumerate(self.stated) if not calendar.is_past(when)]
        sums: dict[float, float] = {}
        taken = {}
        for t, row in sorted(pair for pair in timed if pair[0] >= 0):  # a day count may give two dates one time
            sums[t], taken[t] = sums.get(t, 0.0) + float(self.quotes[row]), self.stated[row]
        self._table = torch.tensor([*sums], dtype=torch.float64), torch.tensor([*sums.values()], dtype=torch.float64)
        self.taken = [*taken.values()]

    def cautions(self, maturity: float, key: str) -> list[str]:
        """Dividends after T are left out, so times in another unit would be lost in silence."""
        first = min((when for when in self.stated if isinstance(when, float) and not is_dated(when)), default=0.0)
        if not self.has_unit and first > max(3, 2 * maturity):
            raise MisreadError(
                f"{key} begins at t = {first:g} years, long after the maturity of {maturity:g}. If that counts days or "
                "months, or is a spreadsheet's number for a date, write a tenor such as 30D, or the date."
            )
        return super().cautions(maturity, key)

    @property
    def needs_unit(self) -> bool:
        return bool(len(self.times)) and (float(self.times[0]) > 3 or super().needs_unit)

    def __repr__(self) -> str:
        return f"Dividends({[str(when) if is_dated(when) else when for when in self.stated]}, {self.quotes.tolist()})"


def _repeats(entries: list[Any]) -> list[bool]:
    first = {entry: place for place, entry in reversed([*enumerate(entries)])}
    return [first[entry] != place for place, entry in enumerate(entries)]


def as_dividends(value: Any, listed: bool = False) -> Any:
    """None or ``Dividends``, or a list with one of them for each asset. A path is read."""
    if isinstance(value, os.PathLike) or (isinstance(value, str) and names_a_table(value)):
        return Dividends.from_csv(value)
    if isinstance(value, list | tuple) and not listed:
        return [as_dividends(entry, True) for entry in value] or None
    if value is not None and not isinstance(value, Dividends):
        raise InputError(
            f"dynamics.cash_dividends has {value!r:.60}. Give Dividends(times, amounts) or a file, or a list with one "
            "of them or None for each asset."
        )
    return value
