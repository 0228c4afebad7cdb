"""How long a run will still take, from the work that its stages are expected to be and the pace so far."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field

from cbsde_pl.sampling.time_grid import TimeGrid

#: A date's facelift may cost next to nothing or a whole fit, so it is timed apart. This is its work until then.
FACELIFT = -0.3
#: In usual DBDP steps: the first network, and a step that ends on the events of several assets.
_FIRST, _KINKED = 15.0, 3.5
#: The check's share of the training.
_CHECK = 0.2
#: A usual DBDP step of hidden layers takes as long as so many optimiser steps, which counts as so much work seen.
_OPTIMISER_STEPS, _PRIOR_WORK = 220, 20.0
#: The pace is that of so many of the latest steps, since they get quicker as the value gets smoother.
_RECENT = 6


def planned_work(grid: TimeGrid, assets: int, per_date: int) -> list[float]:
    """Of an induction's stages, in their order. Each date has ``per_date`` stages for its facelift."""
    work, dates, events = [_FIRST if assets > 1 else 1.0], set(grid.dates), set(grid.events)
    for index in reversed(range(grid.last)):
        left = 1 - grid.times[index] / grid.times[-1] if grid.horizon(index) == grid.times[-1] else 1.0
        kinked = _KINKED / (1 + ({index, index + 1} <= events))
        work.append(1.0 if assets == 1 else kinked if index + 1 in events else max(left, 0.1) ** -0.5)
        work += [FACELIFT] * per_date * (index in dates)
    return work


@dataclass
class TimeLeft:
    """``coming`` holds the work of the stage under way and of those after it."""

    coming: deque[float] = field(default_factory=deque)
    #: Work that is expected after those, and has no stages yet.
    afterwards: float = 0.0
    #: The seconds of an optimiser step, once a long fit has shown them.
    step_seconds: float | None = None
    _first: bool = True
    _steps: deque[tuple[float, float]] = field(default_factory=lambda: deque(maxlen=_RECENT))
    _facelifts: deque[float] = field(default_factory=lambda: deque(maxlen=8))

    def plan(self, work: Sequence[float], checked: bool, repeats: float) -> None:
        """After this ``work`` may come ``repeats`` times as much."""
        total = sum(map(abs, work))
        self.coming.extend([*work, *[_CHECK * total] * checked])
        self.afterwards = repeats * total

    def end(self, seconds: float | None) -> None:
        """The stage under way took that long, or was stored. The first says little about the others."""
        work = self.coming.popleft() if self.coming else 1.0
        if seconds is not None and work == FACELIFT:
            self._facelifts.append(seconds)
        elif seconds is not None and not self._first:
            self._steps.append((seconds, work))
        self._first = False

    def seconds(self, share: float) -> float | None:
        """With that ``share`` of the stage under way done. None while there is nothing to go by."""
        prior = [(_PRIOR_WORK * _OPTIMISER_STEPS * self.step_seconds, _PRIOR_WORK)] if self.step_seconds else []
        if not (seen := [*self._steps, *prior]) or not self.coming:
            return None
        pace = sum(seconds for seconds, _ in seen) / sum(work for _, work in seen)
        facelift = sum(self._facelifts) / len(self._facelifts) if self._facelifts else -FACELIFT * pace
        costs = [facelift if work == FACELIFT else work * pace for work in self.coming]
        return sum(costs) - share * costs[0] + self.afterwards * pace
