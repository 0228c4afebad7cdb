"""``cbsde sweep``: over lists of values, or over the rows of a book."""

import hashlib
import re
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

from cbsde_pl.api.batch import Job, check_devices
from cbsde_pl.api.batch_folder import BatchFolder
from cbsde_pl.api.user_code import forget_edited
from cbsde_pl.cli.batches import cautioned, checking, fail, results_of
from cbsde_pl.cli.books import Rows
from cbsde_pl.cli.printing import is_leader, show, show_table
from cbsde_pl.cli.resuming import LOGS, resumable
from cbsde_pl.config.loading import Config
from cbsde_pl.config.sweep import read_sweep
from cbsde_pl.errors import CbsdeError, InputError
from cbsde_pl.tables.sweep import save_table, table_row


def sweep_command(arguments: Namespace) -> None:
    if arguments.config is None:
        raise InputError("cbsde sweep needs a sweep or a config. `cbsde configs` lists the shipped ones.")
    if arguments.rows and (arguments.vary or arguments.seeds):
        raise InputError("--rows gives the values itself. Drop --vary and --seeds, or add columns for them.")
    forget_edited()
    if arguments.rows:
        Rows(Config.read(arguments.config).overridden(arguments.overrides), arguments, None).show_each()
    else:
        _sweep_lists(arguments)


def _sweep_lists(arguments: Namespace) -> None:
    # --seeds takes every word after it, overrides included.
    overrides = arguments.overrides + [word for word in arguments.seeds or [] if "=" in word]
    seeds = arguments.seeds and re.findall(
        r"[^\s,\[\]]+", " ".join(word for word in arguments.seeds if "=" not in word)
    )
    name, cells = read_sweep(arguments.config, overrides, arguments.vary, seeds)
    groups = [{_run_name({**c.values, "seed": seed}): config for seed, config in c.configs.items()} for c in cells]
    jobs = {}
    for run, config in checking([entry for group in groups for entry in group.items()], "runs"):
        check_devices(config, arguments.jobs, arguments.scheduler)
        jobs[run] = Job.of(config)
    folder = BatchFolder(Path(arguments.out or LOGS / f"sweep_{name}").expanduser())
    results: dict[str, dict[str, Any]] = {}
    with resumable(folder.path, sys.argv[1:]):
        for run, result in results_of(jobs, folder, arguments):
            if "failure" in result:
                fail((InputError if result["bad_input"] else CbsdeError)(result["failure"]))
                return
            results[run] = cautioned(result, jobs[run].cautions)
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
