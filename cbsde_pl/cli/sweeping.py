"""``cbsde sweep``: over lists of values, or over the rows of a book."""

import dataclasses
import hashlib
import json
import math
import re
import sys
import time
from argparse import Namespace
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from cbsde_pl.api.batch import Job, failure, solve_all
from cbsde_pl.cli.printing import is_leader, show, show_table
from cbsde_pl.cli.resuming import LOGS, resumable
from cbsde_pl.config.loading import Config
from cbsde_pl.config.sweep import read_sweep
from cbsde_pl.errors import CbsdeError, InputError, StorageError
from cbsde_pl.storage.files import read_json, write_json
from cbsde_pl.tables.book import Book, save_rows
from cbsde_pl.tables.sweep import save_table, table_row

#: A book is written whole, so not after each of many quick trades.
_SAVE_SECONDS = 1.0


def sweep_command(arguments: Namespace) -> None:
    if arguments.config is None:
        raise InputError("cbsde sweep needs a sweep or a config. `cbsde configs` lists the shipped ones.")
    if arguments.rows and (arguments.vary or arguments.seeds):
        raise InputError("--rows gives the values itself. Drop --vary and --seeds, or add columns for them.")
    (_price_book if arguments.rows else _sweep_lists)(arguments)


def _results(jobs: Sequence[Job], folder: Path, arguments: Namespace) -> Iterator[tuple[int, dict[str, Any]]]:
    """What a cluster returns is kept here, since its workers keep nothing."""
    kept = [folder / "results" / f"{_digest(job.config.tree)}.json" for job in jobs]
    due = [i for i, file in enumerate(kept) if not (arguments.scheduler and file.is_file())]
    yield from ((i, read_json(kept[i])) for i in sorted({*range(len(jobs))} - {*due}))
    for done, (place, result) in enumerate(
        solve_all([jobs[i] for i in due], arguments.jobs, arguments.scheduler), start=1
    ):
        if arguments.scheduler and "failure" not in result:
            write_json(_in_folder(kept[due[place]]), result)
        if is_leader():
            print(f"{done} of {len(due)} done", file=sys.stderr)
        yield due[place], result


def _in_folder(file: Path) -> Path:
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise StorageError(f"Cannot make {file.parent}: {error.strerror}. Choose another --out.") from None
    return file


def _digest(data: Any) -> str:
    return hashlib.blake2b(json.dumps(data, sort_keys=True).encode(), digest_size=8).hexdigest()


def _price_book(arguments: Namespace) -> None:
    config = Config.read(arguments.config).overridden(arguments.overrides)
    book = Book(Path(arguments.rows).expanduser(), config, arguments.decimal, arguments.encoding)
    folder = Path(arguments.out or LOGS / f"book_{book.table.path.stem}").expanduser()
    file, results, jobs, places = _in_folder(folder / "priced.csv"), {}, {}, defaultdict(list)
    if file.exists() and file.samefile(book.table.path):
        raise InputError(f"{file} would be overwritten by its own prices. Choose another --out.")
    for place, cells in enumerate(book.rows):
        try:
            job = Job.of(book.trade(cells), folder)
        except InputError as error:
            results[place] = failure(error)
        else:  # named by its contents, so that rows may be added, mended and sorted between two runs
            name = _digest(job.config.tree)
            jobs[name] = dataclasses.replace(job, out=folder / f"trade_{name}")
            places[name].append(place)
    names, saved = list(jobs), -math.inf
    with resumable(folder, sys.argv[1:]):
        try:
            for index, result in _results(list(jobs.values()), folder, arguments):
                results |= dict.fromkeys(places[names[index]], result)
                if is_leader() and time.monotonic() - saved > _SAVE_SECONDS:
                    save_rows(book.priced(results), file)
                    saved = time.monotonic()
        finally:
            if is_leader():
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
        raise CbsdeError(f"{failed} of {len(rows)} trades have no price. Their rows in {file} say why.")


def _sweep_lists(arguments: Namespace) -> None:
    # --seeds takes every word after it, overrides included.
    overrides = arguments.overrides + [word for word in arguments.seeds or [] if "=" in word]
    seeds = arguments.seeds and re.findall(
        r"[^\s,\[\]]+", " ".join(word for word in arguments.seeds if "=" not in word)
    )
    name, cells = read_sweep(arguments.config, overrides, arguments.vary, seeds)
    folder, count = Path(arguments.out or LOGS / f"sweep_{name}").expanduser(), len(cells[0].configs)
    jobs = [
        Job.of(config, folder / _run_name({**cell.values, "seed": seed}))
        for cell in cells
        for seed, config in cell.configs.items()
    ]
    results: dict[int, dict[str, Any]] = {}
    with resumable(folder, sys.argv[1:]):
        for place, result in _results(jobs, folder, arguments):
            if "failure" in result:
                raise (InputError if result["bad_input"] else CbsdeError)(result["failure"])
            results[place] = result
            groups = [(cell, [results.get(k * count + j, {}) for j in range(count)]) for k, cell in enumerate(cells)]
            rows = [table_row(cell.values, cell.known, group) for cell, group in groups if all(group)]
            if rows and is_leader():
                save_table(rows, _in_folder(folder / "table.csv").parent)
    if not arguments.json:
        show_table([{key.rpartition(".")[2]: value for key, value in row.items()} for row in rows])
    show(rows, [("table", str(folder / "table.csv"))], arguments.json)


def _run_name(values: dict[str, object]) -> str:
    """Readable, and unique by a digest."""
    readable = re.sub(r"[^\w.=,-]", "_", ",".join(f"{key.rpartition('.')[2]}={v}" for key, v in values.items()))
    return f"{readable[:80]}_{hashlib.blake2b(repr(sorted(values.items())).encode(), digest_size=3).hexdigest()}"
