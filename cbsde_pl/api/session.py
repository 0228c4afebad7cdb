"""Everything that is set up around a run and taken down after it."""

import contextlib
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from cbsde_pl.config.schema import flatten, make_settings
from cbsde_pl.errors import InputError
from cbsde_pl.settings import Settings
from cbsde_pl.solution.directory import RunDirectory
from cbsde_pl.training.environment import borrowed
from cbsde_pl.training.fitting import Fitter
from cbsde_pl.training.monitor import Monitor
from cbsde_pl.training.team import Team

Out = str | os.PathLike[str] | None


def settings_from(mapping: Mapping[str, Any] | None, named: dict[str, Any]) -> Settings:
    """A caller's ``settings``, overridden by those of its ``named`` arguments that are not None."""
    if not isinstance(mapping or {}, Mapping):
        raise InputError("settings must map config keys to values, such as {'optim.budget': 2}.")
    return make_settings(dict(flatten(mapping or {})) | {key: v for key, v in named.items() if v is not None})


@dataclass
class Session:
    settings: Settings
    team: Team
    directory: RunDirectory | None
    stack: contextlib.ExitStack

    def begin(self, config: dict[str, Any], fingerprint: dict[str, list[float]], stages: int, progress: bool) -> Fitter:
        """Take the directory and start the displays. Nothing is written before this."""
        team, directory, board = self.team, self.directory, None
        team.poll()
        if team.size == 1:  # until now there was nothing to save, and no other rank to agree with
            self.stack.enter_context(team.interrupts.deferred())
        if directory:
            team.lead(lambda: self.stack.enter_context(directory.locked()))
            team.lead(lambda: directory.start(config, fingerprint))
        if directory and team.rank == 0:
            from cbsde_pl.training.board import Board  # a second of imports that a run in memory does not need

            board = Board(directory.path)
            board.settings(config)
        monitor = Monitor(stages, progress and team.rank == 0, board)
        self.stack.enter_context(monitor.displayed())
        return Fitter(self.settings.trainer, team, directory, monitor)


@contextlib.contextmanager
def session(settings: Settings, out: Out, dim: int) -> Iterator[Session]:
    if not (out is None or isinstance(out, str | os.PathLike)):
        raise InputError(f"out must be the path of a directory or None, not {out!r:.60}.")
    with borrowed(settings.trainer, dim), contextlib.ExitStack() as stack:
        team = Team(settings.trainer)
        if team.size > 1:
            stack.enter_context(team.interrupts.deferred())
        # Rank 0's, since a name with the time in it differs between the ranks.
        directory = None if out is None else RunDirectory(team.lead(lambda: os.fspath(out)))
        yield Session(settings, team, directory, stack)
        team.poll()
