"""Everything that is set up around a run and taken down after it."""

import contextlib
import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from cbsde_pl.errors import InputError
from cbsde_pl.settings import Settings
from cbsde_pl.storage.directory import RunDirectory
from cbsde_pl.training.fitting import Fitter
from cbsde_pl.training.monitor import Monitor
from cbsde_pl.training.observers import Observers
from cbsde_pl.training.process_state import solver_state
from cbsde_pl.training.ranks import Ranks

Out = str | os.PathLike[str] | None


@dataclass
class Session:
    settings: Settings
    ranks: Ranks
    directory: RunDirectory | None
    stack: contextlib.ExitStack

    def begin(
        self,
        config: dict[str, Any],
        fingerprint: dict[str, list[float]],
        stages: int,
        progress: bool,
        observers: Observers | None = None,
    ) -> Fitter:
        """Take the directory and start the displays. Nothing is written before this."""
        ranks, directory, tensorboard = self.ranks, self.directory, None
        ranks.check_interrupts()
        if ranks.size == 1:  # until now there was nothing to save, and no other rank to agree with
            self.stack.enter_context(ranks.interrupts.deferred())
        if directory:
            ranks.on_rank_zero(lambda: self.stack.enter_context(directory.locked()))
            ranks.on_rank_zero(lambda: directory.start(config, fingerprint))
        if directory and ranks.rank == 0:
            from cbsde_pl.training.tensorboard_log import (
                TensorBoardLog,  # a second of imports that a run in memory does not need
            )

            tensorboard = TensorBoardLog(directory.path)
            tensorboard.settings(config)
        observers = observers or Observers()
        self.stack.enter_context(observers.logging(config))
        monitor = Monitor(stages, progress and ranks.rank == 0, tensorboard)
        self.stack.enter_context(monitor.displayed())
        return Fitter(self.settings.trainer, ranks, directory, monitor, observers)


@contextlib.contextmanager
def session(settings: Settings, out: Out) -> Iterator[Session]:
    if not (out is None or isinstance(out, str | os.PathLike)):
        raise InputError(f"out must be the path of a directory or None, not {out!r:.60}.")
    with solver_state(settings.trainer), contextlib.ExitStack() as stack:
        ranks = Ranks(settings.trainer)
        stack.enter_context(ranks.abandoned_on_error())
        if ranks.size > 1:
            stack.enter_context(ranks.interrupts.deferred())
        # Rank 0's, since a name with the time in it differs between the ranks.
        directory = None if out is None else RunDirectory(ranks.on_rank_zero(lambda: os.fspath(out)))
        yield Session(settings, ranks, directory, stack)
        ranks.check_interrupts()
