"""The nodes of a claim's memory. It does not diffuse, so each stretch between fixings has its own."""

import bisect
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from cbsde_pl.grid.axis import Axis, Centre, Chart
from cbsde_pl.grid.claim import Happenings
from cbsde_pl.grid.features import Features
from cbsde_pl.grid.lookup import MemoryNodes
from cbsde_pl.grid.passages import by_trade
from cbsde_pl.grid.spread import Spread, pilot_paths
from cbsde_pl.problem.events.base import Event, through_events
from cbsde_pl.problem.problem import Model

#: A memory with more values than this is interpolated.
_MOST_VALUES = 300
#: Its range is that on paths which stray this many times as far as the market's.
_WIDER = 2.0


class Range(NamedTuple):
    low: float
    high: float
    middle: float
    deviation: float


class Memory:
    """``laws[k][i]`` is memory i before the k-th of ``times``: all its values, or their range if they are many."""

    def __init__(self, model: Model, spreads: list[Spread], market: np.ndarray) -> None:
        self.model, self._spreads = model, spreads
        fixes = [event for event in model.events if event.writes and not event.always]
        self.times = sorted({t for fix in fixes for t in fix.times if t < model.maturity})
        self._ranges: list[list[Range]] = []
        #: For each memory, the axes of which it is an earlier value, as a running maximum is.
        self._copies = [set(range(model.noises)) for _ in model.memory]
        starts = model.x0[model.noises :].tolist()
        flags = {name for event in model.events if event.always for name in event.writes}
        first = [np.unique([x, 1.0 if name in flags else x]) for name, x in zip(model.memory, starts, strict=True)]
        self.laws: list[list[np.ndarray | Range]] = [list(first)]
        unchanged: list[Event] = []
        for k, t in enumerate(self.times):
            now = [fix for fix in fixes if fix.happens_at(t)]
            if now == unchanged:
                self.laws.append(self.laws[-1])
                continue
            self.laws.append(list(self.laws[-1]))
            for run, own in by_trade(model, now):
                self.laws[-1][own] = self._following(k, run, own, market)
            same = all(np.array_equal(a, b) and not isinstance(a, Range) for a, b in zip(*self.laws[-2:], strict=True))
            unchanged = now if same and all(fix.steady for fix in now) else []
        #: The memories that are interpolated, and the levels found along each.
        self.continuous = [i for i in range(len(model.memory)) if any(isinstance(law[i], Range) for law in self.laws)]
        #: The most states that the others take together.
        self.states = max(math.prod(len(law) for law in laws if not isinstance(law, Range)) for laws in self.laws)
        self.levels: dict[int, Features] = {}
        self._axes: dict[tuple[int, Range], Axis] = {}

    def _following(self, k: int, fixes: list[Event], own: slice, market: np.ndarray) -> list[np.ndarray | Range]:
        """Of its ``own`` memory after the k-th fixings, from each value of a few beside a sample of all the rest."""
        before, random = self.laws[k], np.random.default_rng(k)
        combinations = np.prod([len(law) for law in before[own] if not isinstance(law, Range)])
        market = np.tile(market, (int(np.clip(combinations // 8, 1, 64)), 1))
        columns = [_draw(law, len(market), random) for law in before]
        states, noises = np.column_stack([market, *columns]), self.model.noises
        nudged = states * [
            1 + 1e-7 * (i + 1) * (i < noises or isinstance(before[i - noises], Range)) for i in range(self.model.dim)
        ]
        after, beside = (Happenings(fixes, self.times[k], torch.from_numpy(x)).after.numpy() for x in (states, nudged))
        slight, found = (after != beside) & (np.abs(after - beside) < 1e-4 * np.ptp(after, axis=0)), []
        states = np.resize(states, after.shape)
        for i, law in list(enumerate(before))[own]:
            if not any(self.model.memory[i] in fix.writes for fix in fixes):
                found.append(law)
                continue
            values, kept = np.unique(after[:, noises + i]), after[:, noises + i] == states[:, noises + i]
            if len(values) > 1:
                self._copies[i] &= {j for j in range(noises) if (kept | (after[:, noises + i] == states[:, j])).all()}
            values = values[np.diff(values, prepend=-np.inf) > 1e-10 * np.abs(values)]
            found.append(
                values if len(values) <= _MOST_VALUES and not slight[:, noises + i].any() else self._range(k, i)
            )
        return found

    def _range(self, k: int, i: int) -> Range:
        if not self._ranges:
            self._ranges = self._on_paths()
        return self._ranges[k][i]

    def _on_paths(self) -> list[list[Range]]:
        """After each of the times. Nodes are spent where the claim is still alive."""
        model, times = self.model, sorted({0.0, *self.model.event_times})
        paths, ranges = pilot_paths(model, times), []
        count = paths.shape[1]
        x, alive = model.x0.repeat(2 * count, 1), np.ones(count, dtype=bool)
        for t, market in zip(times, paths, strict=True):
            for axis, spread in enumerate(self._spreads):
                u = spread.chart(market[:, axis])
                wide = spread.state(u.mean() + _WIDER * (u - u.mean()))
                x[:, axis] = torch.from_numpy(np.concatenate([market[:, axis], wide]))
            events = [event for event in model.events_at(t) if not event.is_choice]
            _, ends, x = through_events(events, t, x, model.bare_payoff)
            alive &= ~ends[:count].numpy()
            if t in self.times:
                memory = x[:, model.noises :].numpy()
                usual = memory[:count][alive] if alive.sum() > 50 else memory[:count]
                parts = (memory.min(0), memory.max(0), usual.mean(0), usual.std(0))
                ranges.append([Range(*map(float, row)) for row in zip(*parts, strict=True)])
        return ranges

    def index_before(self, t: float) -> int:
        """Of the law that holds until the events at t."""
        return bisect.bisect_left(self.times, t - 1e-7 * self.model.maturity)

    def sample(self, t: float, count: int, random: np.random.Generator) -> list[np.ndarray]:
        return [_draw(law, count, random) for law in self.laws[self.index_before(t)]]

    def hull(self, i: int) -> tuple[float, float]:
        ends = np.concatenate([law[:2] if isinstance(law, Range) else law for law in (laws[i] for laws in self.laws)])
        return float(np.min(ends)), float(np.max(ends))

    @property
    def extrapolates(self) -> bool:
        """Whether a fixing far from the paths may lead past a memory's last node."""
        return any(not self._copies[i] for i in self.continuous)

    def nodes(self, k: int, cells: int, refinement: int, market: Sequence[np.ndarray]) -> list[MemoryNodes]:
        """Under the k-th law, beside the nodes of the ``market``."""
        found = []
        for i, law in enumerate(self.laws[k]):
            if not isinstance(law, Range):
                found.append(MemoryNodes(law))
            elif self._copies[i]:
                found.append(self._copied(i, market[min(self._copies[i])]))
            else:
                axis = self._axis(i, law)
                walls = np.union1d(axis.anchors, axis.twins)
                nodes = np.union1d(axis.nodes(cells // len(self.continuous), refinement, fewest=2), walls)
                found.append(MemoryNodes(nodes, np.searchsorted(nodes, walls)))
        return found

    def _copied(self, i: int, nodes: np.ndarray) -> MemoryNodes:
        """A memory that copies a coordinate takes its nodes, and then needs no interpolation."""
        start, (low, high) = float(self.model.x0[self.model.noises + i]), self.hull(i)
        # A running maximum never falls below its start, nor does a minimum rise above it.
        rises, falls = (start == end and low < high and nodes[1] < start < nodes[-2] for end in (low, high))
        ends = (start if rises else min(low, nodes[0]), start if falls else max(high, nodes[-1]))
        axis = self._axis(i, Range(low, high, start, 0.0))
        walls = np.concatenate([ends, nodes[[1, -2]], axis.anchors[1:-1], axis.twins])
        walls = np.unique(walls.clip(*ends))
        apart = np.abs(nodes[:, None] - walls).min(1) > 1e-6 * axis.unit
        nodes = np.union1d(nodes[apart & (nodes > ends[0]) & (nodes < ends[1])], walls)
        return MemoryNodes(nodes, np.searchsorted(nodes, walls))

    def _axis(self, i: int, law: Range) -> Axis:
        if (i, law) not in self._axes:
            self._axes[i, law] = _axis(law, self.levels[i])
        return self._axes[i, law]


def _draw(law: np.ndarray | Range, count: int, random: np.random.Generator) -> np.ndarray:
    if not isinstance(law, Range):
        return random.choice(law, count)
    return (law.middle + law.deviation * random.uniform(-3, 3, count)).clip(law.low, law.high)


def _axis(law: Range, levels: Features) -> Axis:
    room = 0.05 * (abs(law.low) or 1.0)
    if law.high - law.low < 1e-6 * room:  # fixed today, and needed beside its one value for delta
        law = law._replace(low=law.low - room, high=law.high + room)
    span = law.high - law.low
    unit, sharp = max(law.deviation, span / 100), list(itertools.chain(levels.jumps, levels.kinks))
    centres = [Centre(law.middle, law.middle, 2 * unit)]
    centres += [Centre(x, x, unit / 3, 0.5 / len(sharp)) for x in sharp]
    return Axis(Chart(), (law.low, law.high), 2 * unit, centres, sharp, levels.jumps)
