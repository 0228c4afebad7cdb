"""CSV files of numbers, read as spreadsheets save them and written so that spreadsheets read them safely."""

import csv
import io
import itertools
import math
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np

from cbsde_pl.errors import InputError
from cbsde_pl.formulas.workbook import is_workbook, sheet_as_csv
from cbsde_pl.text import GUESS, encoding_of

_DELIMITERS = ",;\t|"
_ALIASES = {"time": "t", "x": "x1", "spot": "x1", "volatility": "vol", "sigma": "vol"}
_HEADER_WITHIN = 100
_CELLS_IN_A_CHUNK = 200_000
_NUMBER = re.compile(r"[-+]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][-+]?[0-9]+)?")
_TYPOGRAPHY = str.maketrans("−–\u00a0\u202f’", "--  '", "\u200b\ufeff\x1a")


@dataclass(frozen=True)
class Chunk:
    """Rows of a table: their line numbers, their cells, and the wanted columns as numbers (rows, wanted)."""

    lines: list[int]
    cells: list[list[str]]
    numbers: np.ndarray


class Table:
    """A CSV or .xlsx file with the ``wanted`` columns, in any order and among others. A number d wants t and x1 to xd.

    If none is wanted, the header is the row with most of the ``known`` names. ``decimal`` is "." or ",".
    It and ``encoding`` are told from the file if they are None.
    """

    def __init__(
        self,
        path: Path,
        wanted: int | Sequence[str] | None,
        decimal: str | None = None,
        encoding: str | None = None,
        known: Sequence[str] = (),
    ) -> None:
        if decimal not in (None, ".", ","):
            raise InputError(f"The decimal mark must be . or , and not {decimal!r:.20}.")
        # A workbook's numbers are written out with one mark, which no text in another cell may then overrule.
        self._mark = (decimal or ".") if is_workbook(path) else None
        self._sheet = sheet_as_csv(path, self._mark) if self._mark else None
        found = "utf-8" if self._mark else encoding_of(path)
        self.path, self.encoding = path, encoding or found
        try:
            "t".encode(self.encoding)
        except LookupError:
            raise InputError(f"Unknown --encoding {encoding}. Give one such as utf-8, cp1251 or gbk.") from None
        if not encoding and found == GUESS:
            message = f"{path} is not UTF-8, so its text is read as {GUESS}. If that garbles it, give --encoding."
            warnings.warn(message, stacklevel=2)
        dim = wanted if isinstance(wanted, int) else None
        names = state_columns(wanted) if isinstance(wanted, int) else list(wanted or ())
        self._skip, self.delimiter, self.header = self._find_header(names or list(known), required=bool(names))
        self.names = [column_name(cell) for cell in self.header]
        self.select(names, decimal)
        if dim and f"x{dim + 1}" in self.names:
            raise InputError(f"{path} has a column x{dim + 1}, but the problem has {dim} assets. {self._needs(names)}")

    def select(self, wanted: Sequence[str], decimal: str | None = None) -> None:
        """Make these the columns that are read as numbers."""
        for name in wanted:
            if self.names.count(column_name(name)) != 1:
                fault = "no column" if column_name(name) not in self.names else "two columns named"
                raise InputError(f"{self.path}, row {self._skip}: the header has {fault} {name}. {self._needs(wanted)}")
        self.columns = [self.names.index(column_name(name)) for name in wanted]
        self.decimal = self._mark or decimal or self._find_decimal()

    def _open(self) -> IO[str]:
        if self._sheet is not None:
            return io.StringIO(self._sheet, newline="")
        return self.path.open(encoding=self.encoding, errors="replace", newline="")

    @staticmethod
    def _needs(wanted: Sequence[str]) -> str:
        if len(wanted) > 2 and list(wanted) == state_columns(len(wanted) - 1):
            return f"It needs the columns t and x1 to {wanted[-1]}."
        return f"It needs the column{'s' * (len(wanted) > 1)} {' and '.join(wanted)}."

    def _find_header(self, wanted: list[str], required: bool) -> tuple[int, str, list[str]]:
        best: tuple[int, int, str, list[str]] = (0, 0, ",", [])
        names = {*map(column_name, wanted)}
        for number, delimiter, cells in self.first_rows():
            if (found := len({*map(column_name, cells)} & names)) and (
                found > best[0] or (number == best[1] and found == best[0] and len(cells) > len(best[3]))
            ):
                best = (found, number, delimiter, cells)
        if not best[0]:
            needs = self._needs(wanted) if required else f"No column names any of {', '.join(wanted[::-1][:12])}."
            raise InputError(f"{self.path} has no header in its first {_HEADER_WITHIN} rows. {needs}")
        return best[1:]

    def first_rows(self) -> Iterator[tuple[int, str, list[str]]]:
        """Each row that may be the header: its number, and under each delimiter its cells up to the last with text."""
        with self._open() as file:
            for number in range(1, _HEADER_WITHIN):
                line = file.readline(2**17 - 1)
                for delimiter in _DELIMITERS if self._sheet is None else ",":
                    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
                    cells = [cell.translate(_TYPOGRAPHY).strip() for cell in cells]
                    while cells and not cells[-1]:
                        cells.pop()
                    yield number, delimiter, cells

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """Each row's line number and cells."""
        width = len(self.header)
        for line, cells in self._records():
            if not "".join(cells).strip(" \t\u00a0\x1a"):
                continue
            if len(cells) != width:
                if "".join(cells[width:]).strip():
                    raise InputError(
                        f"{self.path}, row {line} has {len(cells)} cells, but the header has {width}. "
                        "If numbers have decimal commas, quote them or separate the cells with semicolons."
                    )
                cells = (cells + [""] * width)[:width]
            yield line, cells

    def _records(self) -> Iterator[tuple[int, list[str]]]:
        """A quote that is not closed would take the rows below it for the text of one cell."""
        taken: list[str] = []

        def lines(file: IO[str]) -> Iterator[str]:
            # A quote left open in the last row takes the added line.
            for text in itertools.chain(itertools.islice(file, self._skip, None), "\n"):
                taken.append(text)
                yield text

        line = self._skip + 1
        with self._open() as file:
            try:
                for cells in csv.reader(lines(file), delimiter=self.delimiter, skipinitialspace=True):
                    if len(taken) > 1:
                        next(csv.reader(taken, delimiter=self.delimiter, skipinitialspace=True, strict=True))
                        if sum(text.count(self.delimiter) >= len(self.header) - 1 for text in taken) > 1:
                            raise csv.Error("it runs on over what looks like another row")
                    yield line, cells
                    line += len(taken)
                    taken.clear()
            except csv.Error as error:
                raise InputError(
                    f"{self.path}, row {line}: a quote is not closed ({error}). Close it in that row, or remove it."
                ) from None

    def _find_decimal(self) -> str:
        """From the first number that can be read in one way only."""
        doubtful = None
        for line, cells in self.rows():
            for column in self.columns:
                readings = {mark: read_number(cells[column], mark) for mark in ".,"}
                possible = [mark for mark, value in readings.items() if value is not None]
                if len(possible) == 1:
                    return possible[0]
                if readings["."] != readings[","] and ("," in cells[column] or self.delimiter == ";"):
                    doubtful = doubtful or (line, column, cells[column])
        if doubtful:
            raise self.refusal(*doubtful, "may have a decimal mark or a thousands separator. Give --decimal . or ,")
        return "."

    def refusal(self, line: int, column: int, cell: object, cause: str) -> InputError:
        return InputError(f"{self.path}, row {line}, column {self.header[column]}: {cell!r:.40} {cause}.")

    def chunks(self) -> Iterator[Chunk]:
        """The rows in pieces of bounded size."""
        rows = self.rows()
        while piece := list(itertools.islice(rows, max(1, _CELLS_IN_A_CHUNK // len(self.header)))):
            lines, cells = [line for line, _ in piece], [row for _, row in piece]
            yield Chunk(lines, cells, np.stack([self._column(lines, cells, column) for column in self.columns], axis=1))

    def numeric(self) -> list[str]:
        """The names of the columns that hold a number in some row, under either decimal mark."""
        rows = [cells for _, cells in itertools.islice(self.rows(), 100)]
        holds = [
            any(read_number(row[i], mark) is not None for row in rows for mark in ".,") for i in range(len(self.names))
        ]
        return list(itertools.compress(self.names, holds))

    def numbers(self) -> np.ndarray:
        """All of the wanted columns: (rows, wanted)."""
        chunks = [chunk.numbers for chunk in self.chunks()]
        if not chunks:
            raise InputError(f"{self.path} has no rows under its header.")
        return np.concatenate(chunks)

    def _column(self, lines: list[int], cells: list[list[str]], column: int) -> np.ndarray:
        texts = [row[column] for row in cells]
        joined = "\n".join(texts)
        if not re.search(rf"[^-+0-9eE\n{self.decimal}]", joined) and joined.count("\n") == len(texts) - 1:
            try:
                values = np.array([float(text) for text in joined.replace(",", ".").split("\n")])
                if np.isfinite(values).all():
                    return values
            except ValueError:
                pass  # the slow way below names the cell
        read = [read_number(text, self.decimal) for text in texts]
        if None in read:
            row = read.index(None)
            cause = f"is not a number such as 1{self.decimal}5" if texts[row].strip() else "is empty. Give a number"
            raise self.refusal(lines[row], column, texts[row], cause)
        return np.array(read)


def state_columns(dim: int) -> list[str]:
    return ["t", *(f"x{i + 1}" for i in range(dim))]


def column_name(cell: str) -> str:
    """A header without case, spaces and underscores."""
    name = re.sub(r"[\s_]", "", cell.translate(_TYPOGRAPHY)).lower()
    return _ALIASES.get(name, name)


def read_number(cell: str, decimal: str) -> float | None:
    """A finite number, which may have separators between thousands. In brackets it is negative, as in accounts."""
    text, other = cell.translate(_TYPOGRAPHY).strip(), "," if decimal == "." else "."
    if (inner := re.fullmatch(r"\(\s*([0-9.,][^()]*)\)(\s*%)?", text)) is not None:
        text = f"-{inner[1]}{inner[2] or ''}".strip()
    if text.endswith("%") and "%" not in text[:-1]:
        return None if (share := read_number(text[:-1], decimal)) is None else share / 100
    if re.fullmatch(rf"[-+]?[1-9][0-9]{{0,2}}([{other} '][0-9]{{3}})+([{decimal}][0-9]*)?", text):
        text = re.sub(f"[{other} ']", "", text)
    if other in text or not _NUMBER.fullmatch(text):
        return None
    value = float(text.replace(",", "."))
    return value if math.isfinite(value) else None


def as_text(cell: str) -> str:
    """A cell that a spreadsheet will not run as a formula."""
    risky = cell[:1] in ("\t", "\r") or cell.lstrip()[:1] in ("=", "+", "-", "@")
    return f"'{cell}" if risky and not _NUMBER.fullmatch(cell) else cell
