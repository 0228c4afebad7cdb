"""What a run shows while it works: one progress display, and one TensorBoard run."""

import contextlib
import sys
import time
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from cbsde_pl.training.time_left import TimeLeft

if TYPE_CHECKING:
    from cbsde_pl.training.tensorboard_log import TensorBoardLog

#: At most this many points of a stage's curves are logged.
_CURVE_POINTS = 200


class Monitor:
    """Follows a run of ``total`` stages. With ``show`` false and no log, it does nothing."""

    def __init__(self, total: int, show: bool, tensorboard: "TensorBoardLog | None" = None) -> None:
        self.total, self.show, self.tensorboard = total, show, tensorboard
        self.done = 0
        self.steps_before = 0
        self._left, self._trained = TimeLeft(deque([1.0] * total)), False
        self._began = self._printed = time.monotonic()
        self._bar: Progress | None = None
        #: Whether the optimiser's pace says how long the stages take, and when the fit under way began.
        self._by_steps, self._fit_began = False, 0.0

    @contextlib.contextmanager
    def displayed(self) -> Iterator[None]:
        console = Console(stderr=True)
        with contextlib.ExitStack() as stack:
            if self.tensorboard:
                stack.callback(self.tensorboard.close)
            if self.show and console.is_terminal and not console.is_jupyter:
                columns = (TextColumn("{task.description:<24}"), BarColumn(), TaskProgressColumn(), TimeElapsedColumn())
                bar = Progress(*columns, TextColumn("{task.fields[left]}"), console=console, transient=True)
                self._bar = stack.enter_context(bar)
                self._task = bar.add_task("", total=self.total, left="")
            yield

    def expect(self, stages: int) -> None:
        """So many more stages are to come, which are all alike."""
        self.plan([1.0] * stages, checked=False)

    def plan(self, work: Sequence[float], checked: bool, repeats: float = 0.0) -> None:
        """As ``TimeLeft.plan``."""
        self.total += len(work) + checked
        self._left.plan(work, checked, repeats)
        self._by_steps = len(set(work)) > 2
        if self._bar:
            self._bar.update(self._task, total=self.total)

    def begin(self, label: str) -> None:
        self._label, self._began = label, time.monotonic()
        self._display(0.0, force=not self._trained)

    def trained(self, name: str, step: int, steps: int, terms: Mapping[str, Any]) -> None:
        """A stage's module has taken ``step`` of its ``steps``."""
        stride = 10 * max(1, steps // (10 * _CURVE_POINTS))
        if self.tensorboard and (step % stride == 0 or step == steps or "validation_loss" in terms):
            kind = name.partition("_")[0]
            self.tensorboard.scalars(
                {f"{kind}/{term}": float(value) for term, value in terms.items()}, self.steps_before + step
            )
        if step <= 10:
            self._fit_began = time.monotonic()
        elif step >= 200 and self._by_steps and self._fit_began:
            self._left.step_seconds = (time.monotonic() - self._fit_began) / (step - 10)
        self._display(0.9 * step / steps)

    def advance(self, steps: int) -> None:
        """Move the step axis past a finished fit, so that all fits lie end to end."""
        self.steps_before += steps
        self._fit_began = 0.0

    def end(self, stored: bool) -> None:
        self.done += 1
        self._trained |= not stored
        self._left.end(None if stored else time.monotonic() - self._began)

    def _display(self, share: float, force: bool = False) -> None:
        left = "estimating time left"
        if (estimate := self._left.seconds(share)) is not None:
            seconds = round(estimate)
            left = f"{seconds // 3600}:{seconds // 60 % 60:02}:{seconds % 60:02} left"
        if self._bar:
            self._bar.update(self._task, description=self._label, completed=self.done + share, left=left)
        elif self.show and (force or time.monotonic() - self._printed > 2):
            self._printed = time.monotonic()
            print(f"[{min(self.done + 1, self.total)}/{self.total}] {self._label}, {left}", file=sys.stderr, flush=True)
