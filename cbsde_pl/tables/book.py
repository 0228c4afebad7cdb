"""A book of trades: a CSV file whose columns change a config, written back with the prices."""

import csv
import io
import itertools
import re
import warnings
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from cbsde_pl.config.keys import check_keys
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
_CONFIG, _QUANTITY = "config", "problem.quantity"
#: The headers of a trade's name, the likeliest first, and the words for its direction.
_NAMES = ("name", "trade", "tradename", "tradeid", "id", "ref")
_DIRECTIONS = {"buy", "sell", "b", "s", "bought", "sold", "long", "short"}


class Book:
    """A column names one of the config's parameters, or any config key. Harmless others are carried along.

    With ``changes``, a column `config` may name a row's own, to which they are made. A ``netted`` book has quantities.
    """

    def __init__(
        self,
        path: Path,
        config: Config,
        decimal: str | None,
        encoding: str | None,
        changes: Sequence[tuple[str, Any]] | None = None,
        netted: bool = False,
    ) -> None:
        self.config, problem = config, config.split("problem")[0]
        self._code, self._trainer = code_in(problem), config.settings().trainer
        own = [_CONFIG] * (changes is not None) + ["quantity"] * netted
        self.table = table = Table(path, None, decimal or ".", encoding, known=[*Columns(problem).known, *own])
        found = dict(itertools.islice(table.rows(), MAX_SWEEP_RUNS + 1))
        self.lines, self.rows = list(found), list(found.values())
        if not self.rows:
            raise InputError(f"{path} has no rows of trades under its header.")
        if len(self.rows) > MAX_SWEEP_RUNS:
            raise InputError(f"{path} has more trades than the limit of {MAX_SWEEP_RUNS:,}. Split it into several.")
        cells = list(zip(*self.rows, strict=True))
        self._own = table.names.index(_CONFIG) if _CONFIG in own and _CONFIG in table.names else None
        named = () if self._own is None else {cell.strip() for cell in cells[self._own]}
        self._configs = {name: self._own_config(name, changes or ()) for name in named if name} | {"": config}
        specs = {name: c.split("problem")[0] for name, c in self._configs.items() if isinstance(c, Config)}
        parameters = {name: value for spec in specs.values() for name, value in (spec.get("parameters") or {}).items()}
        try:
            headers = ["" if i == self._own else header for i, header in enumerate(table.header)]
            self.keys, worded = Columns({**problem, "parameters": parameters}).read(headers, cells)
            self.keys |= self._quantities(cells) if netted else {}
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        self._netted, self._named = netted, next((table.names.index(n) for n in _NAMES if n in table.names), None)
        if worded:
            readings = ", ".join(f"{table.header[i]} as {self.keys[i]}" for i in worded)
            warnings.warn(f"These columns are read: {readings}.", stacklevel=2)
        used = {*self.keys, self._named if netted else None}
        if carried := [header for i, header in enumerate(headers) if header and i not in used]:
            warnings.warn(f"These columns are carried along, and change no price: {', '.join(carried)}.", stacklevel=2)
        table.select([table.names[i] for i in self.keys], decimal)
        by_key = {key: cells[i] for i, key in self.keys.items()}
        self._cells = {name: Cells(by_key, table.decimal, decimal is not None, spec) for name, spec in specs.items()}
        self._shown = [self._as_shown(row) for row in self.rows]

    def _own_config(self, name: str, changes: Sequence[tuple[str, Any]]) -> Config | InputError:
        """It is looked for beside the book first."""
        beside = self.table.path.parent / name
        try:
            config = Config.read(str(beside) if beside.is_file() else name).updated(changes)
            check_keys(spec := config.split("problem")[0], "problem", spec if isinstance(spec, dict) else ())
            for code in sorted(code_in(spec)):
                raise InputError(f"it names the code {code:.80}, and only the command's config may. Write a formula.")
        except (InputError, OSError) as error:
            return InputError(f"config {name:.60}: {error}")
        return config

    def _quantities(self, cells: Sequence[Sequence[str]]) -> dict[int, str]:
        names, sign = self.table.names, "Give a quantity that is positive for a sale, and negative for a purchase"
        for i, column in enumerate(cells):
            words = {cell.strip().lower() for cell in column} - {""}
            if words and words <= _DIRECTIONS and i not in self.keys and not names[i].startswith("note"):
                raise InputError(
                    f"the column {self.table.header[i]} gives directions, and is not read. {sign}, and drop it."
                )
        if _QUANTITY in self.keys.values():
            return {}
        if "quantity" not in names:
            raise InputError(f"a netted book needs a column quantity. {sign}.")
        if names.index("quantity") in self.keys:
            raise InputError(f"quantity is a parameter of the config. Name the trades' quantities {_QUANTITY}.")
        return {names.index("quantity"): _QUANTITY}

    @property
    def names(self) -> list[str]:
        """Of the trades. One that has none, or another's, is known by its row."""
        given = ["" if self._named is None else cells[self._named].strip() for cells in self.rows]
        counts = Counter(given)
        return [
            n if n and counts[n] == 1 else f"{n} row {line}".lstrip() for n, line in zip(given, self.lines, strict=True)
        ]

    def _config_name(self, cells: Sequence[str]) -> str:
        return "" if self._own is None else cells[self._own].strip()

    def trade(self, cells: Sequence[str]) -> Config:
        """An empty cell keeps the config's value."""
        stated, own = {key: cells[i] for i, key in self.keys.items() if cells[i].strip()}, self._config_name(cells)
        if not (stated or own) or _TOTAL.fullmatch(next(cell.strip() for cell in cells if cell.strip())):
            raise InputError("This row is a total, or states nothing of a trade. Drop it.")
        if isinstance(base := self._configs[own], InputError):
            raise base
        if self._netted and _QUANTITY not in stated:
            raise InputError("The quantity is empty. Give one, or drop the row.")
        for key in (key for key in stated if key.startswith("problem.parameters.") and self._own is not None):
            if key.rpartition(".")[2] not in (base.split("problem")[0].get("parameters") or {}):
                raise InputError(f"The config {base.name} has no {key}. Leave that cell empty.")
        config = base.updated([(key, self._cells[own].value(key, cell)) for key, cell in stated.items()])
        # After interpolation, by which cells that are harmless alone could spell a name together.
        for name in sorted(code_in(config.split("problem")[0]) - (set() if own else self._code)):
            raise InputError(f"This row names the code {name:.80}, and only the config may. Write a formula instead.")
        for name in _COMMANDS_OWN if own or any(key.startswith("trainer") for key in stated) else ():
            if getattr(config.settings().trainer, name) != getattr(self._trainer, name):
                raise InputError(f"A row cannot change trainer.{name}. Give it on the command line, for all trades.")
        return config

    def priced(self, results: dict[int, dict[str, Any]]) -> list[list[Any]]:
        """The header and the rows, with the results that there are so far."""
        assets = max((len(result.get("delta", ())) for result in results.values()), default=1) or 1
        # Only where all rows have the same, since a column holds one asset.
        names = {tuple(result.get("names", ())) for result in results.values() if "delta" in result}
        labels = [f"_{name}" for name in names.pop()] if len(names) == 1 else []
        added = [
            "price",
            "error",
            *(f"delta{label}" for label in labels or range(1, assets + 1)),
            "warnings",
            "failure",
        ]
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
        reader = self._cells.get(self._config_name(cells), self._cells[""])
        given = [reader.shown(cell) if i in self.keys else cell.strip() for i, cell in enumerate(cells)]
        # Where rows have their own configs, each leaves the others' columns empty.
        remarks = {
            i: reader.remark(key, cells[i]) for i, key in self.keys.items() if self._own is None or cells[i].strip()
        }
        return given, [f"{self.table.header[i]} {remark}" for i, remark in remarks.items() if remark]


def save_rows(rows: Sequence[Sequence[Any]], path: Path) -> None:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        [as_text(c) if isinstance(c, str) else c for c in row] for row in rows
    )
    write_bytes(path, text.getvalue().encode())
