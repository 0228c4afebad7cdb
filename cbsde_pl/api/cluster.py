"""Solves on a Dask cluster. Only plain data travels, so the scheduler does not need this package."""

import pkgutil
import queue
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from cbsde_pl import __version__
from cbsde_pl.errors import InputError

#: Seconds between looks at whether the cluster has workers, and between reminders that it has none.
_LOOK_EVERY, _REMIND_EVERY = 1.0, 30.0


def on_cluster(
    solve: Callable[..., Any], jobs: Sequence[dict[str, Any]], address: str
) -> Iterator[tuple[int, dict[str, Any] | Exception]]:
    """Each job's place and what ``solve`` gives, or its error. Dask gives a lost worker's jobs to the others."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask. Install it: pip install 'cbsde-pl[dask]'") from None
    try:
        client = Client(address, timeout=15, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address} ({error}). Check the address.") from None
    with client:
        ended: queue.SimpleQueue[Any] = queue.SimpleQueue()
        task = _task(f"{solve.__module__}:{solve.__name__}")
        places = {client.submit(task, job, __version__, pure=False): place for place, job in enumerate(jobs)}
        for future in places:
            future.add_done_callback(ended.put)
        for _ in jobs:
            future = _next(ended, client, address)
            try:
                result = future.result()
            except Exception as error:  # such as a job that has killed several workers
                yield places[future], error
                continue
            if "unfit" in result:
                raise InputError(
                    f"The worker {result['worker']} {result['unfit']}, and this is cbsde-pl {__version__}. "
                    "Install that version on every worker, restart them, and run the command again."
                )
            yield places[future], result


def _next(ended: "queue.SimpleQueue[Any]", client: Any, address: str) -> Any:
    """A cluster without workers is waited for, since they may stand in a queue or be started on demand."""
    reminder = time.monotonic()
    while True:
        try:
            return ended.get(timeout=_LOOK_EVERY)
        except queue.Empty:
            if time.monotonic() >= reminder and _has_no_workers(client):
                reminder = time.monotonic() + _REMIND_EVERY
                advice = f"Start one with `dask worker {address}`, or stop with Ctrl-C."
                print(f"Waiting: the scheduler has no workers. {advice}", file=sys.stderr, flush=True)


def _has_no_workers(client: Any) -> bool:
    try:
        return client.status == "running" and not client.nthreads()
    except OSError:  # the scheduler is gone, which the jobs will report
        return False


def _task(name: str) -> Callable[[dict[str, Any], str], dict[str, Any]]:
    """A nested function is sent by value, so that a worker can run it without the package, and say so."""

    def cbsde_solve(job: dict[str, Any], version: str) -> dict[str, Any]:
        from distributed import get_worker

        try:
            import cbsde_pl

            if cbsde_pl.__version__ != version:
                return {"unfit": f"has cbsde-pl {cbsde_pl.__version__}", "worker": get_worker().address}
            solve = pkgutil.resolve_name(name)
        except ImportError as error:
            return {"unfit": f"cannot import the package ({error})", "worker": get_worker().address}
        return solve(job)

    return cbsde_solve
