"""Results on standard output, as text or as JSON."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

from rich.console import Console
from rich.table import Table
from rich.text import Text
from torch import distributed

from cbsde_pl.report.summary import aligned

Lines = Sequence[tuple[str, str]]


def is_leader() -> bool:
    """Whether this is the one process of a run that prints."""
    return not (distributed.is_available() and distributed.is_initialized()) or distributed.get_rank() == 0


def show(data: Any, lines: Lines | str, as_json: bool) -> None:
    if not is_leader():
        return
    print(json.dumps(data, indent=2) if as_json else lines if isinstance(lines, str) else aligned(lines))


def show_table(rows: Sequence[Mapping[str, Any]]) -> None:
    table = Table(box=None, pad_edge=False)
    for index, name in enumerate(rows[0]):
        table.add_column(Text(name), justify="right" if index else "left")
    for row in rows:
        table.add_row(
            *(Text("" if v is None else f"{v:.6g}" if isinstance(v, float) else str(v)) for v in row.values())
        )
    if is_leader():
        Console(width=400).print(table)
