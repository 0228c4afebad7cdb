"""What a run shows while it works: one progress display, and one TensorBoard run."""

import contextlib
import sys
import time
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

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
        self._durations: list[float] = []
        self._began = self._printed = time.monotonic()
        self._bar: Progress | None = None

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
        """So many more stages are to come."""
        self.total += stages
        if self._bar:
            self._bar.update(self._task, total=self.total)

    def begin(self, label: str) -> None:
        self._label, self._began = label, time.monotonic()
        self._display(0.0, force=not self._durations)

    def trained(self, name: str, step: int, steps: int, terms: Mapping[str, Any]) -> None:
        """A stage's module has taken ``step`` of its ``steps``."""
        stride = 10 * max(1, steps // (10 * _CURVE_POINTS))
        if self.tensorboard and (step % stride == 0 or step == steps or "validation_loss" in terms):
            kind = name.partition("_")[0]
            self.tensorboard.scalars(
                {f"{kind}/{term}": float(value) for term, value in terms.items()}, self.steps_before + step
            )
        self._display(0.9 * step / steps)

    def advance(self, steps: int) -> None:
        """Move the step axis past a finished fit, so that all fits lie end to end."""
        self.steps_before += steps

    def end(self, stored: bool) -> None:
        self.done += 1
        if not stored:
            self._durations.append(time.monotonic() - self._began)

    def _display(self, share: float, force: bool = False) -> None:
        # The first stage is much longer than the others, so it says little about them.
        usual = self._durations[1:][-20:]
        left = "estimating time left"
        if usual:
            seconds = round(sum(usual) / len(usual) * max(0.0, self.total - self.done - share))
            left = f"{seconds // 3600}:{seconds // 60 % 60:02}:{seconds % 60:02} left"
        if self._bar:
            self._bar.update(self._task, description=self._label, completed=self.done + share, left=left)
        elif self.show and (force or time.monotonic() - self._printed > 2):
            self._printed = time.monotonic()
            print(f"[{min(self.done + 1, self.total)}/{self.total}] {self._label}, {left}", file=sys.stderr, flush=True)
