"""Files that a user asks for."""

import contextlib
import io
import os
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from cbsde_pl.errors import InputError
from cbsde_pl.formulas.values import file_path
from cbsde_pl.storage.files import replacing


def writable(name: str | os.PathLike[str], *inputs: str | os.PathLike[str] | None) -> Path:
    """A check that can be made before the work."""
    path = file_path(name, "The output")
    if any(other and os.path.exists(other) and path.exists() and path.samefile(other) for other in inputs):
        raise InputError(f"The output {name} is also an input. Choose another file.")
    if path.is_dir():
        raise InputError(f"The output {name} is a directory. Name a file.")
    return path


@contextlib.contextmanager
def output_file(name: str | os.PathLike[str], *inputs: str | os.PathLike[str] | None) -> Iterator[IO[str]]:
    """A text file that appears only when it is complete, and never in place of an input."""
    path = writable(name, *inputs)
    # A pipe or a device must be written to, not replaced.
    with path.open("wb") if path.exists() and not path.is_file() else replacing(path) as file:
        text = io.TextIOWrapper(file, encoding="utf-8", newline="")
        try:
            yield text
        finally:
            text.detach()
