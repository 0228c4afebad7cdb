"""A book of trades: a CSV file whose columns change a config, written back with the prices."""

import csv
import difflib
import io
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from cbsde_pl.config.keys import squash
from cbsde_pl.config.loading import Config, split_override
from cbsde_pl.config.schema import flatten
from cbsde_pl.errors import InputError
from cbsde_pl.formulas.csv_table import Table, as_text, column_name, read_number
from cbsde_pl.settings import fields
from cbsde_pl.storage.files import write_bytes

#: The keys of a problem that a column may name without `problem.` before them.
_PROBLEM_KEYS = ("x0", "dim", "maturity", "payoff", "valuation_date", "day_count")


class Book:
    """A column names one of the config's parameters, or any config key. The others are carried along."""

    def __init__(self, path: Path, config: Config, decimal: str | None, encoding: str | None) -> None:
        self.config, problem = config, config.split("problem")[0]
        known = {key: key for key, _ in fields()} | {key.rpartition(".")[2]: key for key in ("time.dates", "seed")}
        known |= {key: key for key, _ in flatten({"problem": problem})}
        known |= {key: f"problem.{key}" for key in _PROBLEM_KEYS}
        known |= {str(name): f"problem.parameters.{name}" for name in problem.get("parameters") or {}}
        self.table = table = Table(path, None, decimal or ".", encoding, known=list(known))
        by_name = {column_name(name): key for name, key in known.items()}
        self.keys: dict[int, str] = {}
        for i, (header, name) in enumerate(zip(table.header, table.names, strict=True)):
            if key := known.get(header) or by_name.get(name) or (header if _is_key(header) else None):
                if key in self.keys.values():
                    raise InputError(f"{path} has two columns for {key}. Drop one.")
                self.keys[i] = key
            elif close := difflib.get_close_matches(name, by_name, n=1, cutoff=0.8):
                raise InputError(
                    f"{path}: the column {header} names nothing. Did you mean {by_name[close[0]]}? If not, rename it."
                )
        if carried := [header for i, header in enumerate(table.header) if header and i not in self.keys]:
            warnings.warn(
                f"These columns name no parameter or key, and change no price: {', '.join(carried)}.", stacklevel=2
            )
        table.select([table.names[i] for i in self.keys], decimal)
        self.rows = [cells for _, cells in table.rows()]
        if not self.rows:
            raise InputError(f"{path} has no rows of trades under its header.")

    def trade(self, cells: Sequence[str]) -> Config:
        """An empty cell keeps the config's value."""
        if not any(cells[i].strip() for i in self.keys) or squash(cells[0]) in ("total", "totals", "sum"):
            raise InputError("This row is a total, or states nothing of a trade. Drop it.")
        changes = []
        for i, key in self.keys.items():
            text, value = cells[i].strip(), read_number(cells[i], self.table.decimal)
            if text:
                changes.append(
                    split_override(f"{key}={text}") if value is None else (key, int(value) if value % 1 == 0 else value)
                )
        return self.config.updated(changes)

    def priced(self, results: dict[int, dict[str, Any]]) -> list[list[Any]]:
        """The header and the rows, with the results that there are so far."""
        assets = max((len(result.get("delta", ())) for result in results.values()), default=1) or 1
        added = ["price", "error", *(f"delta{i + 1}" for i in range(assets)), "warnings", "failure"]
        prefix = "cbsde_" if {*added} & {*self.table.names} else ""
        rows: list[list[Any]] = [[*self.table.header, *(prefix + name for name in added)]]
        for place, cells in enumerate(self.rows):
            result = results.get(place, {"failure": "Not priced yet."})
            given = [cell.strip() for cell in cells]
            for i in self.keys:
                given[i] = given[i] if (value := read_number(cells[i], self.table.decimal)) is None else f"{value:.15g}"
            delta = [*result.get("delta", ()), *[None] * assets][:assets]
            empty = [f"{self.table.header[i]} is the config's." for i in self.keys if not given[i]]
            notes = " ".join([*result.get("warnings", ()), *empty]), " ".join(result.get("failure", "").split())
            rows.append([*given, result.get("price"), result.get("error"), *delta, *notes])
        return rows


def _is_key(header: str) -> bool:
    section, dot, _ = header.partition(".")
    return bool(dot) and section in ("problem", *(key.partition(".")[0] for key, _ in fields()))


def save_rows(rows: Sequence[Sequence[Any]], path: Path) -> None:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        [as_text(c) if isinstance(c, str) else c for c in row] for row in rows
    )
    write_bytes(path, text.getvalue().encode())
