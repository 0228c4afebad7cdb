"""Results on standard output, as text or as JSON."""

import contextlib
import io
import json
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, Any

from rich.console import Console
from rich.table import Table
from rich.text import Text
from torch import distributed

from cbsde_pl.errors import InputError
from cbsde_pl.solution.files import replacing

Lines = Sequence[tuple[str, str]]


def is_leader() -> bool:
    """Whether this is the one process of a run that prints."""
    return not (distributed.is_available() and distributed.is_initialized()) or distributed.get_rank() == 0


def show(data: Any, lines: Lines, as_json: bool) -> None:
    if not is_leader():
        return
    if as_json:
        print(json.dumps(data, indent=2))
        return
    width = max((len(label) for label, _ in lines), default=0)
    for label, text in lines:
        print(f"{label:<{width}}  {text}")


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


@contextlib.contextmanager
def output_file(name: str, *inputs: str | None) -> Iterator[IO[str]]:
    """A text file that appears only when it is complete, and never in place of an input."""
    path = Path(name).expanduser()
    if any(other and os.path.exists(other) and path.exists() and path.samefile(other) for other in inputs):
        raise InputError(f"--out {name} is an input of this command. Choose another file.")
    if path.is_dir():
        raise InputError(f"--out {name} is a directory. Name a file.")
    # A pipe or a device must be written to, not replaced.
    with path.open("wb") if path.exists() and not path.is_file() else replacing(path) as file:
        text = io.TextIOWrapper(file, encoding="utf-8", newline="")
        try:
            yield text
        finally:
            text.detach()
