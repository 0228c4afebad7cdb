"""``cbsde sweep``: over lists of values, or over the rows of a book."""

import hashlib
import math
import re
import sys
import time
import warnings
from argparse import Namespace
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar

from cbsde_pl.api.batch import Job, check_devices, failure
from cbsde_pl.api.batch_folder import BatchFolder, job_digest
from cbsde_pl.api.user_code import forget_edited
from cbsde_pl.cli.printing import is_leader, show, show_table
from cbsde_pl.cli.resuming import LOGS, resumable
from cbsde_pl.config.loading import Config
from cbsde_pl.config.sweep import read_sweep
from cbsde_pl.errors import AccuracyWarning, CbsdeError, InputError
from cbsde_pl.tables.book import Book, save_rows
from cbsde_pl.tables.sweep import save_table, table_row

#: A book is written whole, so not after each of many quick trades.
_SAVE_SECONDS = 1.0
_PROGRESS_SECONDS = 2.0
#: Shown before the first solve. Each row of a book has all of its own.
_MOST_CAUTIONS = 10
T = TypeVar("T")


def sweep_command(arguments: Namespace) -> None:
    if arguments.config is None:
        raise InputError("cbsde sweep needs a sweep or a config. `cbsde configs` lists the shipped ones.")
    if arguments.rows and (arguments.vary or arguments.seeds):
        raise InputError("--rows gives the values itself. Drop --vary and --seeds, or add columns for them.")
    forget_edited()
    (_price_book if arguments.rows else _sweep_lists)(arguments)


def _checking(entries: Sequence[T], what: str) -> Iterator[T]:
    """The entries, with a line of progress now and then."""
    shown = time.monotonic()
    for done, entry in enumerate(entries):
        if is_leader() and time.monotonic() - shown > _PROGRESS_SECONDS:
            print(f"{done:,} of {len(entries):,} {what} checked", file=sys.stderr)
            shown = time.monotonic()
        yield entry


def _results(jobs: dict[str, Job], folder: BatchFolder, arguments: Namespace) -> Iterator[tuple[str, dict[str, Any]]]:
    for caution in list(dict.fromkeys(caution for job in jobs.values() for caution in job.cautions))[:_MOST_CAUTIONS]:
        warnings.warn(caution, AccuracyWarning, stacklevel=1)
    for done, (name, result) in enumerate(folder.solve(jobs, arguments.jobs, arguments.scheduler), start=1):
        if is_leader():
            print(f"{done} of {len(jobs)} done", file=sys.stderr)
        yield name, result


def _cautioned(result: dict[str, Any], cautions: Sequence[str]) -> dict[str, Any]:
    return result | {"warnings": list(dict.fromkeys([*cautions, *result.get("warnings", ())]))}


def _fail(error: CbsdeError) -> None:
    """Under DDP the other ranks must end with status 0, or the launcher kills the one that reports."""
    if is_leader():
        raise error


def _price_book(arguments: Namespace) -> None:
    config = Config.read(arguments.config).overridden(arguments.overrides)
    check_devices(config, arguments.jobs, arguments.scheduler)
    book = Book(Path(arguments.rows).expanduser(), config, arguments.decimal, arguments.encoding)
    folder = BatchFolder(Path(arguments.out or LOGS / f"book_{book.table.path.stem}").expanduser())
    file, results, jobs, places = folder.path / "priced.csv", {}, {}, defaultdict[str, dict[int, tuple[str, ...]]](dict)
    if file.exists() and file.samefile(book.table.path):
        raise InputError(f"{file} would be overwritten by its own prices. Choose another --out.")
    for place, cells in enumerate(_checking(book.rows, "rows")):
        try:
            job = Job.of(book.trade(cells))
        except InputError as error:
            results[place] = failure(error)
        else:  # named by its contents, so that rows may be added, mended and sorted between two runs
            name = f"trade_{job_digest(job)}"
            jobs[name] = job
            places[name][place] = job.cautions
    if results and jobs and is_leader():
        first = min(results)
        cause = f"The first is row {book.lines[first]}: {results[first]['failure']}"
        print(f"{len(results):,} of the rows cannot be priced. {cause}", file=sys.stderr)
    saved = -math.inf
    with resumable(folder.path, sys.argv[1:]):
        try:
            for name, result in _results(jobs, folder, arguments):
                results |= {place: _cautioned(result, cautions) for place, cautions in places[name].items()}
                if is_leader() and time.monotonic() - saved > _SAVE_SECONDS:
                    save_rows(book.priced(results), file)
                    saved = time.monotonic()
        finally:
            # A command that got no further than its start leaves an earlier one's prices alone.
            if is_leader() and (saved > -math.inf or not jobs or not file.exists()):
                save_rows(book.priced(results), file)
    header, *rows = book.priced(results)
    if not arguments.json:
        show_table(
            [
                {
                    name: (c[:57] + "..." if isinstance(c, str) and len(c) > 60 else c)
                    for name, c in zip(header, row, strict=True)
                }
                for row in rows
            ]
        )
    show([dict(zip(header, row, strict=True)) for row in rows], [("table", str(file))], arguments.json)
    if failed := sum("failure" in result for result in results.values()):
        _fail(CbsdeError(f"{failed} of {len(rows)} trades have no price. Their rows in {file} say why."))


def _sweep_lists(arguments: Namespace) -> None:
    # --seeds takes every word after it, overrides included.
    overrides = arguments.overrides + [word for word in arguments.seeds or [] if "=" in word]
    seeds = arguments.seeds and re.findall(
        r"[^\s,\[\]]+", " ".join(word for word in arguments.seeds if "=" not in word)
    )
    name, cells = read_sweep(arguments.config, overrides, arguments.vary, seeds)
    groups = [{_run_name({**c.values, "seed": seed}): config for seed, config in c.configs.items()} for c in cells]
    jobs = {}
    for run, config in _checking([entry for group in groups for entry in group.items()], "runs"):
        check_devices(config, arguments.jobs, arguments.scheduler)
        jobs[run] = Job.of(config)
    folder = BatchFolder(Path(arguments.out or LOGS / f"sweep_{name}").expanduser())
    results: dict[str, dict[str, Any]] = {}
    with resumable(folder.path, sys.argv[1:]):
        for run, result in _results(jobs, folder, arguments):
            if "failure" in result:
                _fail((InputError if result["bad_input"] else CbsdeError)(result["failure"]))
                return
            results[run] = _cautioned(result, jobs[run].cautions)
            found = [[results.get(run, {}) for run in group] for group in groups]
            rows = [table_row(c.values, c.known, group) for c, group in zip(cells, found, strict=True) if all(group)]
            if rows and is_leader():
                save_table(rows, folder.path)
    if not arguments.json:
        show_table([{key.rpartition(".")[2]: value for key, value in row.items()} for row in rows])
    show(rows, [("table", str(folder.path / "table.csv"))], arguments.json)


def _run_name(values: dict[str, object]) -> str:
    """Readable, and unique by a digest."""
    readable = re.sub(r"[^\w.=,-]", "_", ",".join(f"{key.rpartition('.')[2]}={v}" for key, v in values.items()))
    return f"{readable[:80]}_{hashlib.blake2b(repr(sorted(values.items())).encode(), digest_size=3).hexdigest()}"
