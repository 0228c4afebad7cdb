"""Where a batch keeps its work, so that a second run does only what is new, changed or unfinished."""

import dataclasses
import hashlib
import itertools
import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from cbsde_pl import __version__
from cbsde_pl.api.batch import Job, Result, solve_all
from cbsde_pl.api.user_code import Code
from cbsde_pl.errors import RunDirectoryError, StorageError
from cbsde_pl.storage.files import read_json, write_json
from cbsde_pl.storage.identity import changed_functions


def digest(data: Any) -> str:
    """Stored books are found by it, so it must not change."""
    return hashlib.blake2b(json.dumps(data, sort_keys=True).encode(), digest_size=8).hexdigest()


def job_digest(job: Job) -> str:
    """A solve's is without the grid's settings, which it does not depend on and stored books do not have."""
    if job.quoting:
        return digest([job.config.tree, dataclasses.asdict(job.quoting), __version__])
    return digest({key: value for key, value in job.config.tree.items() if key != "grid"})


class BatchFolder:
    """A run directory for each solve. Prices, and what a cluster returns, are kept under `results`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        _make(path)

    def solve(self, jobs: Mapping[str, Job], processes: int, scheduler: str | None) -> Iterator[tuple[str, Result]]:
        """Each job's name and result. Those that are finished come first, so that a stop loses none from a table."""
        if scheduler is None and not any(job.quoting for job in jobs.values()):
            homes = {name: self._home(name, job.code) for name, job in jobs.items()}
            # Ranks that start later see more runs finished, but must keep the same order.
            names = (
                list(jobs) if _is_shared(jobs) else sorted(jobs, key=lambda n: not (homes[n] / "result.json").exists())
            )
            due = [dataclasses.replace(jobs[name], out=homes[name]) for name in names]
            yield from ((names[place], result) for place, result in solve_all(due, processes, None))
            return
        kept = {name: result for name, job in jobs.items() if (result := self._kept(job))}
        yield from kept.items()
        names = [name for name in jobs if name not in kept]
        for place, result in solve_all([jobs[name] for name in names], processes, scheduler):
            job = jobs[names[place]]
            if "failure" not in result:
                _make(self._file(job).parent)
                write_json(self._file(job), result | {"code": job.code and dataclasses.asdict(job.code)})
            yield names[place], result

    def _home(self, name: str, code: Code | None) -> Path:
        """The run directory. After an edit of the code it is a new one, and the old one is left as it is."""
        homes = (self.path / (f"{name}_{count}" if count > 1 else name) for count in itertools.count(1))
        if code is None:
            return next(homes)
        mark = f"code_{digest(code.sources)}"
        home = next(home for home in homes if _may_hold(home, mark, code))
        _make(home, mark)
        return home

    def _file(self, job: Job) -> Path:
        return self.path / "results" / f"{job_digest(job)}.json"

    def _kept(self, job: Job) -> Result | None:
        """Release 0.2 did not record the code, so its results for problems with code are made again."""
        try:
            result = read_json(self._file(job))
        except RunDirectoryError:
            return None
        code = result.pop("code", None)
        return result if job.code is None or (code and not job.code.differences(Code(**code))) else None


def _is_shared(jobs: Mapping[str, Job]) -> bool:
    trainers = [job.config.tree["trainer"] for job in jobs.values()]
    return any(trainer["devices"] * trainer["num_nodes"] > 1 for trainer in trainers)


def _may_hold(home: Path, mark: str, code: Code) -> bool:
    """Whether the directory is new, or holds a run of this code. One of release 0.2 has no mark."""
    if any(file.name != mark for file in home.glob("code_*")):
        return False
    try:
        return not changed_functions(read_json(home / "run.json")["fingerprint"], code.values)
    except (RunDirectoryError, KeyError):  # not begun, or damaged, which the solve reports
        return True


def _make(folder: Path, empty_file: str | None = None) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if empty_file:
            (folder / empty_file).touch()
    except OSError as error:
        raise StorageError(f"Cannot make {folder}: {error.strerror}. Choose another --out.") from None
