"""A file of quotes: where its header is, and its cells as numbers and as times."""

import itertools
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from cbsde_pl.errors import InputError
from cbsde_pl.formulas.calendar import When
from cbsde_pl.formulas.csv_table import Table, read_number
from cbsde_pl.formulas.dates import as_date, as_tenor, dashed, orders_of
from cbsde_pl.input_limits import MAX_DATES, MAX_QUOTES
from cbsde_pl.surfaces.headers import EXPIRIES, STRIKES, header_of

_GAP = re.compile(r"(?i)[-–—.\s\x1a]*|#?n/?a\b.*|nan|null|none|#(value!|num!|div/0!)")
#: An option expires on its day, at whatever hour.
_CLOCK = re.compile(r"(?i)(?:t|,? +)\d{1,2}:\d\d.*$")


def is_dated(text: str) -> bool:
    """Whether a cell has the form of a date or a tenor."""
    try:
        return bool(as_tenor(text) or as_date(dashed(_CLOCK.sub("", text.strip())), ""))
    except InputError:
        return True


def is_label(text: str) -> bool:
    """Whether it may head a column of a table of strikes by expiries."""
    return is_dated(text) or is_at_the_money(text) or any(read_number(text, mark) is not None for mark in ".,")


def is_at_the_money(text: str) -> bool:
    return text.strip().lower() == "atm"


class Sheet(Table):
    """``cells`` has each column's texts, without the spaces around them, and ``lines`` each row's number."""

    def __init__(self, path: Path, decimal: str | None, encoding: str | None) -> None:
        _require_few_rows(path)
        super().__init__(path, None, decimal or ".", encoding)
        self.headers, self._given = [header_of(text) for text in self.header], decimal
        self.lines: list[int] = []
        self.cells: list[list[str]] = [[] for _ in self.header]
        kept = [i for i, text in enumerate(self.header) if self.headers[i].role or not i or is_label(text)]
        rows = self.rows()
        while piece := list(itertools.islice(rows, 2000)):
            self.lines += [line for line, _ in piece]
            for i in kept:
                self.cells[i] += [row[i].strip() for _, row in piece]
        if not self.lines:
            raise InputError(f"{path} has no rows under its header.")

    def _find_header(self, wanted: list[str], required: bool) -> tuple[int, str, list[str]]:
        best: tuple[int, int, str, list[str]] = (0, 0, ",", [])
        for number, delimiter, cells in self.first_rows():
            score = _merit(cells[:500])
            best = (score, number, delimiter, cells) if score > best[0] else best
        if not best[0]:
            raise InputError(
                f"{self.path} has no header that is understood. Give strikes by expiries, as in `strike,1M,3M,1Y`, or "
                "a row for each quote, under `expiry,strike,vol` or `expiry,strike,type,price`."
            )
        return best[1:]

    def settle_decimal(self, columns: Sequence[int]) -> None:
        """From the columns that hold numbers."""
        self.columns = list(columns)
        self.decimal = self._mark or self._given or self._find_decimal()

    def read(self, texts: Sequence[str], column: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Numbers with NaN for a gap, and which had a percent sign. They are a column's, or else the header's."""
        values = {}
        for text in dict.fromkeys(texts):
            try:
                values[text] = float(text) if self.decimal == "." and text[-1:].isdigit() else float("")
            except ValueError:
                value = 1.0 if is_at_the_money(text) else read_number(text.lstrip("$€£¥"), self.decimal)
                if value is None and not _GAP.fullmatch(text):
                    raise self._refusal(text, column, f"is not a number such as 1{self.decimal}5") from None
                values[text] = np.nan if value is None else value
        signed = {text for text in values if "%" in text or is_at_the_money(text)}
        found = np.array([values[text] for text in texts])
        return np.where(np.isinf(found), np.nan, found), np.array([text in signed for text in texts], dtype=bool)

    def times(self, texts: Sequence[str], unit: str | None, column: int | None = None) -> tuple[list[When], np.ndarray]:
        """The different times among the texts, and the place of each text among those."""
        different = {text: _CLOCK.sub("", text) for text in dict.fromkeys(texts)}
        if len(different) > MAX_DATES:
            raise InputError(f"{self.path} has {len(different):,} expiries, and the limit is {MAX_DATES:,}.")
        orders, found = orders_of(different.values(), str(self.path)), dict[str, When]()
        for text, day in different.items():
            when: When | None = as_date(dashed(day), str(self.path), orders) or as_tenor(day)
            if not when and "%" not in day and (value := read_number(day, self.decimal)) is not None:
                when = value if unit in (None, "years") else value / 365 if unit == "days" and value % 1 else None
                when = as_tenor(f"{value:g} {unit}") if when is None else when
            if when is None:
                raise self._refusal(text, column, "is no expiry. Give years, a tenor such as 6M, or YYYY-MM-DD")
            found[text] = when
        places = {when: place for place, when in enumerate(dict.fromkeys(found.values()))}
        place_of = {text: places[when] for text, when in found.items()}
        return list(places), np.array([place_of[text] for text in texts])

    def _refusal(self, text: str, column: int | None, cause: str) -> InputError:
        if column is None:
            return InputError(f"{self.path}: {text!r:.40} in the header {cause}.")
        return self.refusal(self.lines[self.cells[column].index(text)], column, text, cause)


def _merit(cells: list[str]) -> int:
    """Of a row as the header. One that names its columns comes first, and then the one with most labels."""
    roles, labels = {header_of(cell).role for cell in cells} - {""}, [is_label(cell) for cell in cells]
    strikes, expiries, count = bool(roles & {*STRIKES, "delta"}), bool(roles & {*EXPIRIES[:3]}), sum(labels)
    if strikes and len(roles) > 1 and (expiries or not count):
        return 2000
    if (strikes and count) or (expiries and count > 1):
        return 1000 + count
    return count if count > 1 and not labels[0] and all(labels[labels.index(True) :]) else 0


def _require_few_rows(path: Path) -> None:
    """Before anything is parsed."""
    feeds = returns = 0
    if path.is_file() and path.stat().st_size > MAX_QUOTES and not path.suffix.lower().startswith(".xls"):
        with path.open("rb") as file:
            while (block := file.read(2**22)) and max(feeds, returns) <= MAX_QUOTES + 1:
                feeds, returns = feeds + block.count(b"\n"), returns + block.count(b"\r")
    if max(feeds, returns) > MAX_QUOTES + 1:
        raise InputError(f"{path} has more than the limit of {MAX_QUOTES:,} rows. Give one asset on one day.")
