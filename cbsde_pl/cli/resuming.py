"""Where runs go by default, and how a stopped one is continued."""

import contextlib
import shlex
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path

from cbsde_pl.cli.printing import is_leader
from cbsde_pl.errors import StorageError

LOGS = Path("lightning_logs")


@contextlib.contextmanager
def resumable(path: Path, command: list[str]) -> Iterator[None]:
    """Say how to go on if the work in ``path`` is cut short."""
    try:
        yield
    except (KeyboardInterrupt, SystemExit, StorageError):
        if is_leader() and (any(path.glob("run.json")) or any(path.glob("*/run.json")) or any(path.glob("*.csv"))):
            print(f"Stopped. To continue: {shlex.join([*_program(), *command])}", file=sys.stderr)
        raise


def _program() -> list[str]:
    """`cbsde`, by a path that works even where its environment is not activated."""
    script = Path(sys.executable).with_name("cbsde")
    found = shutil.which("cbsde")
    if found and script.exists() and script.samefile(found):
        return ["cbsde"]
    return [str(script)] if script.exists() else [sys.executable, "-m", "cbsde_pl"]
