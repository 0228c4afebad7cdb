"""The backward loop on one grid."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cbsde_pl.grid.barrier import Barrier, is_beyond
from cbsde_pl.grid.coefficients import Bump
from cbsde_pl.grid.dates import Dates
from cbsde_pl.grid.equation import Equation
from cbsde_pl.grid.features import Function
from cbsde_pl.grid.limits import Limits
from cbsde_pl.grid.lookup import MemoryNodes
from cbsde_pl.grid.mesh import Mesh
from cbsde_pl.grid.passages import Passages
from cbsde_pl.grid.survey import Survey
from cbsde_pl.grid.timetable import Stretch, Timetable
from cbsde_pl.problem.events.base import SAME_TIME, before_events

#: A barrier that is the same at these shares of a stretch is so throughout.
_LOOKS = (0.001, 0.27, 0.61)


class Resolution(NamedTuple):
    """``cells`` along each axis, each split into ``refinement``. ``pace`` multiplies the timetable's steps."""

    cells: int
    refinement: int
    pace: int = 1
    #: Whether the grid stops short of its usual reach, to show how much that matters.
    narrow: bool = False


class Variant(NamedTuple):
    """A change to the problem that leaves its grids as they are."""

    bump: Bump = Bump()
    #: The limit holds from this time on, and on this one asset if that is given.
    since: float = 0.0
    asset: int | None = None


AS_STATED = Variant()


class Figures(NamedTuple):
    """At t = 0 and x0."""

    price: float
    theta: float
    delta: np.ndarray
    gamma: np.ndarray
    #: For the problem as stated: the market's nodes, and the values on them.
    today: tuple[list[np.ndarray], np.ndarray] | None = None


#: Is shown (t, mesh, memory, values) at each stretch's start: after the facelift, or after the events if there are any.
Observer = Callable[[float, Mesh, Sequence[MemoryNodes], np.ndarray], None]


@dataclass
class Induction:
    survey: Survey
    timetable: Timetable
    resolution: Resolution
    variant: Variant = AS_STATED
    #: Is told of each step.
    tick: Callable[[int], None] = lambda steps: None
    observe: Observer = lambda *seen: None

    def __post_init__(self) -> None:
        survey, (cells, refinement, _, narrow) = self.survey, self.resolution
        self.model = survey.bumped(self.variant.bump)
        self._instant = SAME_TIME * survey.model.maturity / 4
        nodes, inner = zip(*(survey.nodes(i, cells, refinement, narrow) for i in range(self.model.noises)), strict=True)
        self.dates = Dates(survey, self.model, nodes)
        self.equation = Equation(self.dates, inner, self.variant.bump)
        self._always = [event for event in self.model.events if event.always]
        self._steady = all(event.steady for event in self._always)
        self._choices, self._passages = [e for e in self._always if e.is_choice], Passages(self.model, nodes)
        self._law: object = None
        self._memory: list[MemoryNodes] = []

    def run(self) -> Figures:
        model, equation = self.model, self.equation
        if model.opening.ends:
            price = float(before_events(model.events_at(0.0), 0.0, model.payoff)(model.x0[None]))
            return Figures(price, 0.0, np.zeros(model.noises), np.zeros((model.noises, model.noises)))
        memory = self._memory_before(model.maturity)
        values = self.dates.at_maturity(memory, self._limits(model.maturity), self._dead(model.maturity))
        for stretch in reversed(self.timetable.stretches):
            equation.enter(memory)
            after, change = self._back(values, stretch)
            values, memory = self._date(after, stretch), self._memory_before(stretch.start)
            self.observe(stretch.start, equation.mesh, equation.memory, after if stretch.has_events else values)
        price, delta, gamma = self._at_start(values)
        # Today's date is made again an instant later, since time does not matter to a claim that is exercised now.
        change = equation.rate_of_change(self._instant, after) if change is None else change
        lapse = 1e-5 * stretch.end
        theta = (self._at_start(self._date(after - lapse * change, stretch))[0] - price) / lapse
        today = (self.dates.nodes, self._as_it_starts(values).copy()) if self.variant == AS_STATED else None
        return Figures(price, theta, delta, gamma, today)

    def _date(self, values: np.ndarray, stretch: Stretch) -> np.ndarray:
        """The values just before the stretch."""
        t, later = stretch.start, self.equation.memory
        if stretch.has_events:
            memories, dead = (self._memory_before(t), later), self._dead(t) if t else None
            return self.dates.before(t, values, memories, self._limits(t), dead)
        if stretch.starts_at_date and not self.timetable.continuous and self._limits(t).rates:
            return self._lifted(values.copy(), t, averaged=t > 0)
        return values

    def _memory_before(self, t: float) -> list[MemoryNodes]:
        """The very same list while the nodes stay the same, so that what depends on it can be kept."""
        memory = self.survey.memory
        if memory.laws[k := memory.index_before(t)] is not self._law:
            self._law, nodes = memory.laws[k], memory.nodes(k, *self.resolution[:2], self.dates.nodes)
            if not self._memory or not self.dates.mesh(nodes).same_as(self.dates.mesh(self._memory)):
                self._memory = nodes
        return self._memory

    def _limits(self, t: float) -> Limits:
        (name, _, size, _), since, asset = self.variant
        if t < since - self._instant or not (self.timetable.inner or t == self.model.maturity):
            return Limits({})
        limits = self.survey.limits if asset is None else self.survey.limits.only(asset)
        return limits.scaled(1 + size) if name == "limit" else limits

    def _dead(self, t: float) -> Function | None:
        return (lambda x: is_beyond(self.model, t - self._instant, x)) if self.model.barriers else None

    def _lifted(self, values: np.ndarray, t: float, averaged: bool) -> np.ndarray:
        limits, mesh = self._limits(t), self.equation.mesh
        for axis in range(mesh.noises):
            limits.lift(values, mesh.dim(axis), axis, mesh.axes[axis], averaged)
        return values

    def _back(self, values: np.ndarray, stretch: Stretch) -> tuple[np.ndarray, np.ndarray | None]:
        """The values at a stretch's start, and their last rate of change where the equation does not give it."""
        (start, end, steps, *_), pace = stretch, self.resolution.pace
        if not self.timetable.continuous:
            values = self.equation.back(values, end, (end - start) / (steps * pace), steps * pace)
            self.tick(steps * pace)
            return values, None
        steps *= pace
        h = (end - start) / steps
        self._watch(end - h / 2, moves=not self._steady, pays_by_time=not self._steady)
        barrier, looks = self.equation.barrier, [start + share * (end - start) for share in _LOOKS * (not self._steady)]
        moves = bool(barrier and not all(map(barrier.holds_at, looks)))
        pays_by_time = bool(barrier and not all(barrier.pays_the_same(t, values) for t in looks))
        for k in range(steps):
            t = end - k * h
            if self._watch(t - h / 2, moves, pays_by_time) or not k:
                values = self._held(values, t - self._instant)
            later, values = values, self._held(self.equation.back(values, t, h, 1), t - h + self._instant)
            self.tick(1)
        return values, (values - later) / h

    def _watch(self, t: float, moves: bool, pays_by_time: bool) -> bool:
        """Give the equation the barrier at t. Returns whether that is a new one."""
        equation, barrier, limits = self.equation, self.equation.barrier, self._limits(t)
        same = barrier and barrier.mesh is equation.mesh and limits == equation.limits
        if barrier and same and (not moves or barrier.holds_at(t)):
            if pays_by_time:
                barrier.update(t)
            return False
        if not self.model.barriers:
            return False
        equation.barrier, equation.limits = Barrier(self.model, equation.mesh, equation.memory, t), limits
        return True

    def _held(self, values: np.ndarray, t: float) -> np.ndarray:
        """After all that holds at every time: exercise, the limit and the barrier."""
        memory, barrier, limits = self.equation.memory, self.equation.barrier, self._limits(t)
        choices = [event for event in self._choices if event.happens_at(t)]
        values = np.ascontiguousarray(self._passages.before(choices, t, values, (memory, memory), averaged=False))
        if barrier and limits.rates:
            barrier.lift(values, limits)
        self._lifted(values, t, averaged=False)
        if barrier:
            barrier.fill(values)
        return values

    def _as_it_starts(self, values: np.ndarray) -> np.ndarray:
        """Those for today's memory."""
        starts = zip(self._memory_before(0.0), self.model.x0[self.model.noises :].tolist(), strict=True)
        return values[tuple(np.abs(memory.nodes - x).argmin() for memory, x in starts)]

    def _at_start(self, values: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The value, its gradient and its Hessian, from the parabolas through x0's node and those beside it."""
        stencils, values = [], self._as_it_starts(values)
        for axis, nodes in enumerate(self.dates.nodes):
            i = int(np.searchsorted(nodes, float(self.model.x0[axis])))
            values, gaps = values.take([i - 1, i, i + 1], axis), nodes[i - 1 : i + 2] - nodes[i]
            weights = np.linalg.inv(np.vander(gaps / gaps[2], increasing=True))
            stencils.append(weights * np.array([1, 1 / gaps[2], 2 / gaps[2] ** 2])[:, None])
        for axis, weights in enumerate(stencils):
            values = np.moveaxis(np.tensordot(weights, values, (1, axis)), 0, axis)
        axes = np.eye(len(stencils), dtype=int)
        delta = np.array([values[tuple(i)] for i in axes])
        return float(values.flat[0]), delta, np.array([[values[tuple(i + j)] for j in axes] for i in axes])
