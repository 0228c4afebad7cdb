"""A book of trades: a CSV file whose columns change a config, written back with the prices."""

import csv
import io
import itertools
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from cbsde_pl.config.loading import Config
from cbsde_pl.errors import InputError
from cbsde_pl.formulas.csv_table import Table, as_text
from cbsde_pl.input_limits import MAX_SWEEP_RUNS
from cbsde_pl.problem.imports import code_in
from cbsde_pl.storage.files import write_bytes
from cbsde_pl.tables.book_cells import Cells
from cbsde_pl.tables.book_columns import Columns

_TOTAL = re.compile(r"((grand|sub)[ -]?)?totals?:?|sum:?", re.IGNORECASE)
#: These start processes, and must be the same for all trades.
_COMMANDS_OWN = ("devices", "num_nodes")


class Book:
    """A column names one of the config's parameters, or any config key. Harmless others are carried along."""

    def __init__(self, path: Path, config: Config, decimal: str | None, encoding: str | None) -> None:
        self.config, problem = config, config.split("problem")[0]
        self._code, self._trainer = code_in(problem), config.settings().trainer
        columns = Columns(problem)
        self.table = table = Table(path, None, decimal or ".", encoding, known=columns.known)
        found = dict(itertools.islice(table.rows(), MAX_SWEEP_RUNS + 1))
        self.lines, self.rows = list(found), list(found.values())
        if not self.rows:
            raise InputError(f"{path} has no rows of trades under its header.")
        if len(self.rows) > MAX_SWEEP_RUNS:
            raise InputError(f"{path} has more trades than the limit of {MAX_SWEEP_RUNS:,}. Split it into several.")
        cells = list(zip(*self.rows, strict=True))
        try:
            self.keys, worded = columns.read(table.header, cells)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        if worded:
            readings = ", ".join(f"{table.header[i]} as {self.keys[i]}" for i in worded)
            warnings.warn(f"These columns are read: {readings}.", stacklevel=2)
        if carried := [header for i, header in enumerate(table.header) if header and i not in self.keys]:
            warnings.warn(f"These columns are carried along, and change no price: {', '.join(carried)}.", stacklevel=2)
        table.select([table.names[i] for i in self.keys], decimal)
        by_key = {key: cells[i] for i, key in self.keys.items()}
        self._cells = Cells(by_key, table.decimal, decimal is not None, problem)
        self._shown = [self._as_shown(row) for row in self.rows]

    def trade(self, cells: Sequence[str]) -> Config:
        """An empty cell keeps the config's value."""
        stated = {key: cells[i] for i, key in self.keys.items() if cells[i].strip()}
        if not stated or _TOTAL.fullmatch(next(cell.strip() for cell in cells if cell.strip())):
            raise InputError("This row is a total, or states nothing of a trade. Drop it.")
        config = self.config.updated([(key, self._cells.value(key, cell)) for key, cell in stated.items()])
        # After interpolation, by which cells that are harmless alone could spell a name together.
        for name in sorted(code_in(config.split("problem")[0]) - self._code):
            raise InputError(f"This row names the code {name:.80}, and only the config may. Write a formula instead.")
        for name in _COMMANDS_OWN if any(key.startswith("trainer") for key in stated) else ():
            if getattr(config.settings().trainer, name) != getattr(self._trainer, name):
                raise InputError(f"A row cannot change trainer.{name}. Give it on the command line, for all trades.")
        return config

    def priced(self, results: dict[int, dict[str, Any]]) -> list[list[Any]]:
        """The header and the rows, with the results that there are so far."""
        assets = max((len(result.get("delta", ())) for result in results.values()), default=1) or 1
        added = ["price", "error", *(f"delta{i + 1}" for i in range(assets)), "warnings", "failure"]
        prefix = "cbsde_" if {*added} & {*self.table.names} else ""
        rows: list[list[Any]] = [[*self.table.header, *(prefix + name for name in added)]]
        for place, (given, remarks) in enumerate(self._shown):
            result = results.get(place, {"failure": "Not priced yet."})
            delta = [*result.get("delta", ()), *[None] * assets][:assets]
            notes = " ".join([*result.get("warnings", ()), *remarks]), " ".join(result.get("failure", "").split())
            rows.append([*given, result.get("price"), result.get("error"), *delta, *notes])
        return rows

    def _as_shown(self, cells: Sequence[str]) -> tuple[list[str], list[str]]:
        """A row's cells as they were understood, and remarks on them."""
        given = [self._cells.shown(cell) if i in self.keys else cell.strip() for i, cell in enumerate(cells)]
        remarks = {i: self._cells.remark(key, cells[i]) for i, key in self.keys.items()}
        return given, [f"{self.table.header[i]} {remark}" for i, remark in remarks.items() if remark]


def save_rows(rows: Sequence[Sequence[Any]], path: Path) -> None:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        [as_text(c) if isinstance(c, str) else c for c in row] for row in rows
    )
    write_bytes(path, text.getvalue().encode())
