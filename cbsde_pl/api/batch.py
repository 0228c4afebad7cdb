"""Many solves: one after the other, in processes side by side, or on a Dask cluster. Each fails alone."""

import concurrent.futures
import dataclasses
import multiprocessing
import threading
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cbsde_pl.allocator import keep_memory
from cbsde_pl.api.job_settings import read_back, written_out
from cbsde_pl.config.loading import Config
from cbsde_pl.errors import AccuracyWarning, CbsdeError, InputError, StorageError
from cbsde_pl.problem.description import describe
from cbsde_pl.problem.spec import problem_from

Result = dict[str, Any]
#: A solve sets state of its whole process, so a worker with several threads takes one at a time.
_ONE_AT_A_TIME = threading.Lock()


@dataclass(frozen=True)
class Job:
    """``config`` is plain data that names no file, so that it can travel. The run is stored in ``out``, if anywhere."""

    config: Config
    out: Path | None

    @classmethod
    def of(cls, config: Config, out: Path) -> "Job":
        """Raises InputError for a bad config."""
        problem = problem_from(config)
        tree = {"description": config.description, "problem": describe(problem)}
        return cls(Config(tree | written_out(config.settings(), problem), config.name, config.folder), out)


def solve_job(job: Job, progress: bool = False) -> Result:
    """The contents of ``result.json``, or under ``failure`` why there is none."""
    from cbsde_pl.api.running import run_solver  # seconds of imports, which a client of a cluster does not need

    try:
        with _ONE_AT_A_TIME, warnings.catch_warnings():
            if not progress:  # the result holds them
                warnings.simplefilter("ignore", AccuracyWarning)
            config = job.config
            return run_solver(problem_from(config), read_back(config), job.out, progress, config.description).result
    except StorageError:
        raise
    except Exception as error:
        return failure(error)


def failure(error: BaseException) -> Result:
    reason = str(error) if isinstance(error, CbsdeError) else f"{type(error).__name__}: {error}"
    return {"failure": reason, "bad_input": isinstance(error, InputError)}


def solve_all(jobs: Sequence[Job], processes: int, scheduler: str | None) -> Iterator[tuple[int, Result]]:
    """Each job's place and result, as they end."""
    if scheduler is not None:
        return _on_cluster(jobs, scheduler)
    if processes > 1 and any(job.config.settings().trainer.devices > 1 for job in jobs):
        raise InputError("--jobs runs whole solves side by side, so each must have one device. Drop trainer.devices.")
    if processes > 1:
        return _side_by_side(dict(enumerate(jobs)), processes)
    return ((place, solve_job(job, progress=True)) for place, job in enumerate(jobs))


def _side_by_side(jobs: dict[int, Job], processes: int) -> Iterator[tuple[int, Result]]:
    """A pool of one process each, so that a solve that is killed takes no other with it."""
    context, waiting = multiprocessing.get_context("spawn"), list(jobs.items())
    running: dict[concurrent.futures.Future[Result], tuple[int, concurrent.futures.ProcessPoolExecutor]] = {}
    idle: list[concurrent.futures.ProcessPoolExecutor] = []
    try:
        while waiting or running:
            while waiting and len(running) < processes:
                pool = idle.pop() if idle else concurrent.futures.ProcessPoolExecutor(1, context, keep_memory)
                place, job = waiting.pop(0)
                running[pool.submit(solve_job, job)] = (place, pool)
            for future in concurrent.futures.wait(running, return_when="FIRST_COMPLETED").done:
                place, pool = running.pop(future)
                if isinstance(future.exception(), BrokenProcessPool):
                    yield place, {"failure": "Its process was killed, perhaps for lack of memory.", "bad_input": False}
                else:
                    idle.append(pool)
                    yield place, future.result()
    finally:
        for child in multiprocessing.active_children() if running else ():
            child.terminate()  # a run saves itself on SIGTERM
        for pool in (*idle, *(pool for _, pool in running.values())):
            pool.shutdown(cancel_futures=True)


def _on_cluster(jobs: Sequence[Job], address: str) -> Iterator[tuple[int, Result]]:
    """The workers write nothing. Dask gives a lost worker's jobs to the others."""
    try:
        from distributed import Client, as_completed
    except ImportError:
        raise InputError("--scheduler needs Dask. Install it: pip install 'cbsde-pl[dask]'") from None
    try:
        client = Client(address, timeout=15, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address} ({error}). Check the address.") from None
    with client:
        places = {
            client.submit(solve_job, dataclasses.replace(job, out=None), pure=False): i for i, job in enumerate(jobs)
        }
        for future in as_completed(places, loop=client.loop):
            try:
                result = future.result()
            except Exception as error:  # such as a job that has killed several workers
                result = failure(error)
            yield places[future], result
