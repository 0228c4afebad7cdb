"""Paths of the learned strategy's dual, from t = 0 until the claim ends.

At each date X moves to where the search leads and pays δ_C. Between dates the driver is linearised at the learned
(y, z), which gives a discount rate and a drift. The holder exercises by the learned rule.
"""

import dataclasses
import functools
import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple, cast

import torch
from torch import Tensor

from cbsde_pl.analysis.importance import Mixture, bridge_step
from cbsde_pl.networks.lifted import Lifted
from cbsde_pl.networks.surface import Surface
from cbsde_pl.problem.constraints.base import Constraint
from cbsde_pl.problem.problem import Model
from cbsde_pl.sampling.paths import Visit, simulate
from cbsde_pl.sampling.random import Stream
from cbsde_pl.sampling.transitions import advance, is_whole
from cbsde_pl.sampling.watching import Watch, WatchedStep
from cbsde_pl.scheme.linearisation import linearise
from cbsde_pl.scheme.targets import INSIDE, Step
from cbsde_pl.search.event_search import search_of
from cbsde_pl.search.exact import ExactFacelift
from cbsde_pl.search.objective import Moves

_IMBALANCE = 0.5


@dataclass
class Paths:
    """The state x and the Brownian motion w, each (n, d), the discount factor and the likelihood ratio, each (n,).

    ``sums`` holds discounted totals, with one entry for each path that was started.
    """

    x: Tensor
    w: Tensor
    discount: Tensor
    weight: Tensor
    sums: dict[str, Tensor]
    #: Where w ends (paths, d), and each present path's place in that and in the ``sums``. Paths may end or split.
    ends: Tensor
    rows: Tensor
    #: Means over the dates of how far the networks break the constraint and the domination, and of their slope.
    faults: list[Tensor] = field(default_factory=list)

    def add(self, name: str, values: Tensor) -> None:
        self.sums[name] = self.sums[name].index_add(0, self.rows, self.discount * self.weight * values)

    def keep(self, chosen: Tensor) -> None:
        for name in ("x", "w", "discount", "weight", "rows"):
            setattr(self, name, getattr(self, name)[chosen])

    def balance(self, stream: Stream) -> None:
        """Where the discount factors have drifted far apart, split the heavy paths and thin out the light ones."""
        mean = self.discount.mean()
        if self.discount.std(correction=0) > _IMBALANCE * mean:
            copies = (self.discount / mean + stream.uniform(len(self.x))).floor().long()
            self.keep(torch.arange(len(copies), device=copies.device).repeat_interleave(copies))
            self.discount = mean.expand(len(self.x))


class Linearised(NamedTuple):
    """At the start of a step: the value, the driver and its slope in y, each (n,), and delta and the drift (n, d)."""

    y: Tensor
    delta: Tensor
    driver: Tensor
    rate: Tensor
    drift: Tensor


@dataclass
class Walk:
    """``searched`` holds the grid indices before T at which to search. Subclasses collect what they need."""

    model: Model
    surface: Surface
    terminal: ExactFacelift | None
    effort: int
    searched: frozenset[int]
    stream: Stream
    check_interrupts: Callable[[], None] = lambda: None
    #: Whether paths are pushed back from barriers where that pays.
    pushes: ClassVar[bool] = True

    def __post_init__(self) -> None:
        self.grid, self.x0 = self.surface.grid, self.model.x0.to(self.stream.device)
        self.whole = is_whole(self.model, self.grid.pieces)
        final = self.surface.final.value if self.terminal else self.model.payoff
        self.mixture = Mixture.towards(lambda w: final(self.uncontrolled(w)), self.model.noises, self.stream)

    def uncontrolled(self, w: Tensor) -> Tensor:
        """X at T under the pricing drift alone, roughly, for ends of the Brownian motion: (n, d)."""
        maturity, x = self.model.maturity, self.x0.repeat(len(w), 1)
        return advance(self.model, 0.0, x, maturity, w * math.sqrt(maturity), self.stream, 1 if self.whole else 32)

    def run(self, count: int) -> Paths:
        x, ends = self.x0.repeat(count, 1), self.mixture.ends(count, self.stream)
        sums: dict[str, Tensor] = defaultdict(lambda: x.new_zeros(count))
        paths = Paths(
            x, 0 * ends, x.new_ones(count), x.new_ones(count), sums, ends, torch.arange(count, device=x.device)
        )
        step, move = functools.partial(self._step, paths), functools.partial(self._move, paths)
        for _ in simulate(self.model, x, self.grid.times, step, self.grid.events, self._later, move):
            self.check_interrupts()
        return paths

    def date(self, paths: Paths, index: int, constraint: Constraint) -> Moves | None:
        """The moves that the paths make at a date before T, if any."""
        return self.moves_at(index, constraint, paths.x) if index in self.searched else None

    def moves_at(self, index: int, constraint: Constraint, x: Tensor) -> Moves:
        """The search from x (n, d) at a date, T included."""
        if index < self.grid.last or self.terminal is None:
            if (after := self.surface.after[index]).is_searched:
                return cast(Moves, cast(Lifted, after).search(x))
            return search_of(self.surface.unlifted(index, self.model), constraint, self.stream, self.effort)(x)
        search = self.terminal.search(self.stream, self.effort)
        moves = search.start(x)
        for start in range(0, len(x), search.rows):
            moves[start : start + search.rows] = search(x[start : start + search.rows])
        return moves

    def charge(self, paths: Paths, moves: Moves) -> None:
        constraint = moves.objective.constraint
        support = constraint.support(moves.v)
        if constraint.proportional:
            paths.discount = paths.discount * (-support).exp()
            support = support * moves.heights(moves.v[:, None])[:, 0]
        paths.add("cost", support)

    def stepped(self, paths: Paths, later: Paths, index: int, state: Linearised) -> None:
        """The step from ``index`` is about to take ``paths`` to ``later``."""

    def step_at(self, index: int) -> Step:
        unlimited = index + 1 == self.grid.last and self.model.constraint is None
        payoff = self.model.payoff if unlimited else None
        return Step.on_grid(self.model, self.grid, index, self.surface.after[index + 1], payoff)

    def watched(self, index: int, x: Tensor) -> WatchedStep:
        """The step from states x (n, d), on a grid that is bridged."""
        step = self.step_at(index)
        return cast(Watch, step.watch).over(step.t, step.h, x, step.value if self.pushes else None)

    def pass_barriers(self, paths: Paths, step: WatchedStep) -> None:
        """Each path goes on in every way that it may, with the chance of that in its discount factor."""
        _, support, rows, chances, x = step.outcomes(paths.x, self.stream)
        if self.model.constraint is not None and self.model.constraint.proportional and len(rows):
            paths.discount = paths.discount * (-support).exp()
            value = self.surface.after[self.surface.index_at(step.t + step.h)].value(x)
            support = support * torch.zeros_like(support).index_add(0, rows, chances * value)
        paths.add("cost", support)
        paths.keep(rows)
        paths.x, paths.discount = x, paths.discount * chances

    def motion(self, paths: Paths, y: Tensor, share: float, later: float) -> Tensor:
        """The Brownian motion (n, d) at a later share of T, for paths whose values are y (n,)."""
        return bridge_step(paths.w, paths.ends[paths.rows], share, later, self.stream)

    def _later(self, index: int, x: Tensor) -> Tensor:
        return self.surface.before[index].value(x)

    def _move(self, paths: Paths, index: int, x: Tensor) -> Tensor:
        constraint = self.model.limit_at(self.grid.times[index]) if index in self.grid.dates else None
        if constraint is None or (moves := self.date(paths, index, constraint)) is None:
            return x
        self.charge(paths, moves)
        return self.model.dynamics.confine(moves.ends)

    def _step(self, paths: Paths, at: Visit, end: float) -> Tensor:
        paths.x = at.x
        paths.keep(~at.ends)
        if not len(paths.x):
            return paths.x
        paths.balance(self.stream)
        model, index, t, x = self.model, at.k, at.t, paths.x
        before, h = self.surface.before[index], end - t
        y, delta = before.value_and_gradient(x) if model.driver.uses_delta else (before.value(x), 0 * x)
        state = Linearised(y, delta, *linearise(model.driver, t + INSIDE * h, x, y, delta))
        w = self.motion(paths, y, t / model.maturity, end / model.maturity)
        db = (w - paths.w) * math.sqrt(model.maturity)
        x = advance(model, t, x, h, db, self.stream, self.grid.pieces, state.drift)
        discount, weight = paths.discount * (state.rate * h).exp(), self.mixture.weight(w, end / model.maturity)
        later = dataclasses.replace(paths, x=x, w=w, discount=discount, weight=weight)
        if self.grid.bridged:
            self.pass_barriers(later, self.watched(index, paths.x))
        self.stepped(paths, later, index, state)
        vars(paths).update(vars(later))
        return paths.x


def binding_dates(model: Model, surface: Surface, inner: bool) -> frozenset[int]:
    """Those before T that were lifted, and those whose events may call for a lift too narrow to have been seen."""
    events = surface.grid.events if model.constraint is not None and inner else ()
    return frozenset(index for index in surface.grid.dates[:-1] if surface.lifted(index) or index in events)
