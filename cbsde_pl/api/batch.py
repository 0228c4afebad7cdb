"""Many solves: one after the other, in processes side by side, or on a Dask cluster. Each fails alone."""

import concurrent.futures
import dataclasses
import multiprocessing
import os
import threading
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cbsde_pl.allocator import keep_memory
from cbsde_pl.api.cluster import on_cluster
from cbsde_pl.api.job_settings import read_back, written_out
from cbsde_pl.api.pricing import quote_for
from cbsde_pl.api.user_code import Code, forget, problem_and_code
from cbsde_pl.config.loading import Config
from cbsde_pl.errors import AccuracyWarning, CbsdeError, InputError, StorageError
from cbsde_pl.problem.description import describe
from cbsde_pl.problem.problem import Problem, model_of

Result = dict[str, Any]
#: A solve sets state of its whole process, so a worker with several threads takes one at a time.
_ONE_AT_A_TIME = threading.RLock()


@dataclass(frozen=True)
class Quoting:
    """The arguments of ``price``, for a job that is priced and not solved."""

    method: str
    side: str


@dataclass(frozen=True)
class Job:
    """``config`` is plain data that names no file, so that it can travel. The run is stored in ``out``, if anywhere."""

    config: Config
    out: Path | None
    code: Code | None
    #: Doubts about the config as it was stated, which its plain form may no longer show.
    cautions: tuple[str, ...] = ()
    quoting: Quoting | None = None

    @classmethod
    def of(cls, config: Config, quoting: Quoting | None = None) -> "Job":
        """Raises InputError for a bad config."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            problem, code = problem_and_code(config)
            settings = written_out(config.settings(), problem)
        said = [str(warning.message) for warning in caught if issubclass(warning.category, UserWarning)]
        tree = {"description": config.description, "problem": describe(problem)}
        cautions = tuple(dict.fromkeys([*said, *model_of(problem).cautions()]))
        return cls(Config(tree | settings, config.name, config.folder), None, code, cautions, quoting)

    def problem(self) -> Problem:
        """Built again where it is to be solved, from the same code."""
        problem, code = problem_and_code(self.config)
        if self.code and code and (differences := self.code.differences(code)):
            raise InputError(
                f"The solver has other code than the command began with ({'; '.join(differences)}). "
                "Run the command again. On a cluster, first give every worker the same files and restart it."
            )
        return problem


def solve_job(job: Job, progress: bool = False) -> Result:
    """The contents of ``result.json``, or under ``failure`` why there is none."""
    if job.quoting:
        return _price_job(job, job.quoting)
    # Seconds of imports, which a client of a cluster does not need.
    from cbsde_pl.api.running import run_solver
    from cbsde_pl.api.session import session
    from cbsde_pl.training.ranks import LeftToRankZero

    try:
        with _ONE_AT_A_TIME, warnings.catch_warnings():
            if not progress:  # the result holds them
                warnings.simplefilter("ignore", AccuracyWarning)
            settings = read_back(job.config)
            with session(settings, None):  # a user's function may fail on one rank only
                problem = job.problem()
            return run_solver(problem, settings, job.out, progress, job.config.description).result
    except StorageError:
        raise
    except LeftToRankZero as stop:
        if isinstance(stop.error, StorageError):
            raise
        return failure(stop.error)
    except Exception as error:
        return failure(error)


def _price_job(job: Job, quoting: Quoting) -> Result:
    try:
        with _ONE_AT_A_TIME, warnings.catch_warnings():
            warnings.simplefilter("ignore", AccuracyWarning)
            return quote_for(job.problem(), read_back(job.config), quoting.method, False, side=quoting.side).result
    except Exception as error:
        return failure(error)


def solve_sent(data: dict[str, Any]) -> Result:
    """On a cluster's worker, which writes nothing, and may hold an earlier form of the user's modules."""
    code, quoting = data["code"] and Code(**data["code"]), data["quoting"] and Quoting(**data["quoting"])
    job = Job(Config(**data["config"]), None, code, (), quoting)
    with _ONE_AT_A_TIME:
        if job.code:
            forget(job.code.sources)
        return solve_job(job)


def failure(error: BaseException) -> Result:
    reason = str(error) if isinstance(error, CbsdeError) else f"{type(error).__name__}: {error}"
    return {"failure": reason, "bad_input": isinstance(error, InputError)}


def check_devices(config: Config, processes: int, scheduler: str | None, quoting: Quoting | None = None) -> None:
    """Under DDP a solve starts its other processes by running the command again, which a worker cannot do."""
    trainer = config.settings().trainer
    if quoting and trainer.devices * trainer.num_nodes > 1:
        raise InputError("The rows of a book are priced on one device each. Drop trainer.devices, and use --jobs.")
    if (processes > 1 or scheduler is not None) and trainer.devices * trainer.num_nodes > 1:
        raise InputError(
            f"{'--jobs' if scheduler is None else '--scheduler'} runs whole solves side by side, so each must have "
            f"one device. Drop trainer.{'devices' if trainer.devices > 1 else 'num_nodes'}."
        )


def solve_all(jobs: Sequence[Job], processes: int, scheduler: str | None) -> Iterator[tuple[int, Result]]:
    """Each job's place and result, as they end."""
    if scheduler is not None and jobs:
        ended = on_cluster(solve_sent, [dataclasses.asdict(job) for job in jobs], scheduler)
        return ((place, failure(found) if isinstance(found, Exception) else found) for place, found in ended)
    return _side_by_side(dict(enumerate(jobs)), processes) if processes > 1 else _in_turn(jobs)


def _in_turn(jobs: Sequence[Job]) -> Iterator[tuple[int, Result]]:
    for place, job in enumerate(jobs):
        yield place, (result := solve_job(job, progress=True))
        if job.quoting or "failure" not in result:
            continue
        from cbsde_pl.training.ranks import OUT_OF_STEP

        if OUT_OF_STEP.is_set():
            raise CbsdeError(
                f"The processes cannot go on together after this failure: {result['failure']} "
                "What is finished is kept. Mend that solve, or set trainer.devices=1, and run the command again."
            )


def _side_by_side(jobs: dict[int, Job], processes: int) -> Iterator[tuple[int, Result]]:
    """A pool of one process each, so that a solve that is killed takes no other with it."""
    context, waiting = multiprocessing.get_context("spawn"), list(jobs.items())
    running: dict[concurrent.futures.Future[Result], tuple[int, concurrent.futures.ProcessPoolExecutor]] = {}
    idle: list[concurrent.futures.ProcessPoolExecutor] = []
    try:
        while waiting or running:
            while waiting and len(running) < processes:
                pool = idle.pop() if idle else concurrent.futures.ProcessPoolExecutor(1, context, _start_child)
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


def _start_child() -> None:
    keep_memory()
    threading.Thread(target=_exit_with_parent, daemon=True).start()


def _exit_with_parent() -> None:
    """A parent that is killed cannot stop its children. Their runs go on later from their last checkpoints."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
