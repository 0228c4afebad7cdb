"""Progress on standard error, for work that turns out to be long."""

import sys
import time
from typing import Any, Self

#: Nothing is shown for so many seconds. Without a terminal, a line is printed as often.
_PATIENCE = 2.0


class LateProgress:
    """More work may be planned as the work goes on."""

    def __init__(self, label: str, show: bool) -> None:
        self._label, self._show, self._due = label, show, time.monotonic() + _PATIENCE
        self._done = self._planned = 0.0
        self._bar: Any = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._show = False
        if self._bar:
            self._bar.stop()

    def update(self, done: float, planned: float) -> None:
        self._done, self._planned = self._done + done, self._planned + planned
        if not self._show or time.monotonic() < self._due or not self._planned:
            return
        if not sys.stderr.isatty():
            print(f"{self._label} on the grid, {self._done / self._planned:.0%}", file=sys.stderr, flush=True)
            self._due = time.monotonic() + _PATIENCE
            return
        if self._bar is None:
            from rich.console import Console
            from rich.progress import Progress

            self._bar = Progress(console=Console(stderr=True), transient=True)
            self._bar.add_task(f"{self._label} on the grid")
            self._bar.start()
        self._bar.update(self._bar.task_ids[0], completed=self._done, total=self._planned)
