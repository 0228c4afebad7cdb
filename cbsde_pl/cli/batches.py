"""What the commands that run many jobs print on the way."""

import sys
import time
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

from cbsde_pl.api.batch import Job
from cbsde_pl.api.batch_folder import BatchFolder
from cbsde_pl.cli.printing import is_leader
from cbsde_pl.errors import AccuracyWarning, CbsdeError

_PROGRESS_SECONDS = 2.0
#: Shown before the first solve. Each row of a book has all of its own.
_MOST_CAUTIONS = 10
T = TypeVar("T")


def checking(entries: Sequence[T], what: str) -> Iterator[T]:
    """The entries, with a line of progress now and then."""
    shown = time.monotonic()
    for done, entry in enumerate(entries):
        if is_leader() and time.monotonic() - shown > _PROGRESS_SECONDS:
            print(f"{done:,} of {len(entries):,} {what} checked", file=sys.stderr)
            shown = time.monotonic()
        yield entry


def results_of(jobs: dict[str, Job], folder: BatchFolder, arguments: Namespace) -> Iterator[tuple[str, dict[str, Any]]]:
    for caution in list(dict.fromkeys(caution for job in jobs.values() for caution in job.cautions))[:_MOST_CAUTIONS]:
        warnings.warn(caution, AccuracyWarning, stacklevel=1)
    shown = time.monotonic()
    for done, (name, result) in enumerate(folder.solve(jobs, arguments.jobs, arguments.scheduler), start=1):
        if is_leader() and (not jobs[name].quoting or time.monotonic() - shown > _PROGRESS_SECONDS):
            print(f"{done} of {len(jobs)} done", file=sys.stderr)
            shown = time.monotonic()
        yield name, result


def cautioned(result: dict[str, Any], cautions: Sequence[str]) -> dict[str, Any]:
    return result | {"warnings": list(dict.fromkeys([*cautions, *result.get("warnings", ())]))}


def fail(error: CbsdeError) -> None:
    """Under DDP the other ranks must end with status 0, or the launcher kills the one that reports."""
    if is_leader():
        raise error
