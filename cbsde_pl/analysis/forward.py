"""The forward estimate of the price: the networks' residuals, summed along the paths of the learned strategy's dual.

At each date X moves to where the search leads and pays δ_C. Between dates the driver is linearised at the learned
(y, z), which gives a discount rate and a drift. What that strategy is worth differs from the true price only to second
order in the networks' errors. Each step's expectation is taken over many branches, so little noise is left.
"""

import dataclasses
import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from cbsde_pl.analysis.importance import Mixture, bridge_step
from cbsde_pl.analysis.search_audit import compare_pairs, evolve
from cbsde_pl.networks.composite import Composite
from cbsde_pl.networks.surface import Surface, evaluate
from cbsde_pl.problem.constraints.base import Constraint
from cbsde_pl.problem.events.base import through_events
from cbsde_pl.problem.problem import Model
from cbsde_pl.sampling.random import Stream
from cbsde_pl.sampling.transitions import Branches, advance
from cbsde_pl.scheme.linearisation import linearise
from cbsde_pl.scheme.targets import EXACT_BRANCHES, Step
from cbsde_pl.search.event_search import search_of
from cbsde_pl.search.exact import ExactFacelift
from cbsde_pl.search.objective import Moves

#: Points at which the search is audited at T, and at each of a few earlier dates.
_AUDITED, _AUDITED_DATES = 32, 3
_IMBALANCE = 0.5


@dataclass
class Paths:
    """The state x and the Brownian motion w, each (n, d), the discount factor and the likelihood ratio, each (n,).

    ``sums`` holds discounted totals (n,). The price is the first network's value plus the mean of ``residual``.
    ``martingale`` has mean 0. The others are parts of ``residual`` or signs of its bias.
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


@dataclass
class ForwardSimulation:
    """``searched`` holds the grid indices before T at which to search."""

    model: Model
    surface: Surface
    terminal: ExactFacelift | None
    effort: int
    branches: int
    searched: frozenset[int]
    stream: Stream
    check_interrupts: Callable[[], None] = lambda: None
    #: Sees every step before it is taken: the step, the paths, their values and holdings, the rate and the push.
    watch: Callable[[Step, Paths, Tensor, Tensor, Tensor, Tensor], None] | None = None

    def __post_init__(self) -> None:
        self.grid, self.x0 = self.surface.grid, self.model.x0.to(self.stream.device)
        self.whole = self.grid.pieces == 1 or self.model.dynamics.exact
        last = self.surface.after[self.grid.last]
        #: Stands in for the facelifted payoff: the payoff itself or the last network, whichever is nearer to it.
        self.final: Callable[[Tensor], Tensor] | None = None if self.terminal else self.model.payoff
        final = self.final or last.value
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
        for index in range(self.grid.last):
            self.check_interrupts()
            if len(paths.x) and index in self.grid.dates and self.model.constraint is not None:
                self._date(self.model.constraint, paths, index)
            if len(paths.x) and index in self.grid.events:
                self._events(paths, index)
            if len(paths.x):
                paths.balance(self.stream)
                self._step(paths, index)
        return paths

    def _date(self, constraint: Constraint, paths: Paths, index: int) -> None:
        before, after, x = self.surface.unlifted(index, self.model), self.surface.after[index], paths.x
        value, gradient = after.value_and_gradient(x[:512:2])
        excess, under = gradient - constraint.hedge(x[:512:2], value, gradient), before.value(x[:512:2]) - value
        paths.faults.append(torch.stack([excess.norm(dim=1).mean(), under.relu().mean(), gradient.norm(dim=1).mean()]))
        if index in self.searched:
            search = search_of(before, constraint, self.stream, self.effort)
            moves, dates = search(x), sorted(self.searched)
            stride = -(-len(dates) // _AUDITED_DATES)
            if dates.index(index) % stride == stride // 2:
                # What one date's search leaves, the next one's mostly finds, so the misses do not simply add up.
                self._audit(paths, moves, generations=30, factor=math.sqrt(stride))
            paths.add("residual", moves.value() - after.value(x))
            self._move(paths, moves)
            paths.x = self.model.dynamics.confine(moves.ends)
        elif self.surface.lifted(index):
            paths.add("residual", before.value(x) - after.value(x))

    def _events(self, paths: Paths, index: int) -> None:
        """What they pay is part of the value that the last step ended on. The holder stops by the learned rule."""
        t = self.grid.times[index]
        _, ended, paths.x = through_events(self.model.events_at(t), t, paths.x, self.surface.before[index].value)
        paths.keep(~ended)

    def _move(self, paths: Paths, moves: Moves) -> None:
        constraint, height = moves.objective.constraint, moves.heights(moves.v[:, None])[:, 0]
        support = constraint.support(moves.v)
        paths.add("search", constraint.charge(height, support - constraint.quick_support(moves.v)))
        paths.add("cost", support * (height * (-support).exp() if constraint.proportional else 1.0))
        if constraint.proportional:
            paths.discount = paths.discount * (-support).exp()

    def _audit(self, paths: Paths, moves: Moves, generations: int, factor: float) -> None:
        """Estimate from a few points what the search has left, and keep what is found."""
        rows = self.stream.permutation(len(moves))[:_AUDITED]
        some, gains = moves[rows], torch.zeros_like(moves.score)
        gains[rows] = evolve(some, generations, self.stream) * (factor * len(moves) / len(rows))
        moves[rows] = some
        paths.add("search", gains)

    def _step(self, paths: Paths, index: int) -> None:
        model, (t, end), x = self.model, self.grid.times[index : index + 2], paths.x
        before, following = self.surface.before[index], self.surface.after[index + 1]
        y, delta = before.value_and_gradient(x) if model.driver.uses_delta else (before.value(x), 0 * x)
        step = Step(
            model,
            t,
            end - t,
            following,
            following.value if isinstance(following, Composite) else None,
            self.grid.pieces,
        )
        driver, rate, push = linearise(model.driver, step.ends[0], x, y, delta)
        w = bridge_step(paths.w, paths.ends[paths.rows], t / model.maturity, end / model.maturity, self.stream)
        db, growth = (w - paths.w) * math.sqrt(model.maturity), (rate * step.h).exp()
        later = dataclasses.replace(
            paths,
            x=advance(model, t, x, step.h, db, self.stream, step.pieces, push),
            discount=paths.discount * growth,
            weight=self.mixture.weight(w, end / model.maturity),
        )
        if index + 1 == self.grid.last:
            step = self._finish(later, step)
        if self.watch:
            self.watch(step, paths, y, delta, rate, push)
        expected, bias = self._expectation(step, x, push)
        paths.add("residual", growth * expected + self._driver(paths, index, step, (driver, y, delta), rate, push) - y)
        paths.add("pieces", growth * bias)
        later.add("martingale", step.value(later.x))
        paths.add("martingale", -growth * expected)
        if index + 1 in self.grid.dates:
            date = self.grid.dates[self.grid.dates.index(index + 1) - 1]
            if self.surface.lifted(date) and date not in self.grid.events:
                later.add("lift", self.surface.after[date].value(later.x) - self.surface.before[date].value(later.x))
        paths.x, paths.w, paths.discount, paths.weight = later.x, w, later.discount, later.weight

    def _finish(self, paths: Paths, step: Step) -> Step:
        """Collect the residual at T. Returns the last step, towards ``final``."""
        x, payoff, network = paths.x, self.model.payoff, step.following.value
        if self.terminal is not None:
            search = self.terminal.search(self.stream, self.effort)
            moves = search.start(x)
            for start in range(0, len(x), search.rows):
                moves[start : start + search.rows] = search(x[start : start + search.rows])
            paths.add("search", compare_pairs(moves, self.stream))
            # The network generalises over a rare miss, and so points it out.
            suspects = (network(x) - moves.score).topk(min(_AUDITED, len(x))).indices
            some, found = moves[suspects], moves.score.clone()
            evolve(some, 80, self.stream)
            moves[suspects] = some
            paths.add("search", moves.score - found)
            self._audit(paths, moves, generations=80, factor=1.0)
            lifted = moves.value()
            self.final = self.final or min((payoff, network), key=lambda f: float((f(x) - lifted).square().mean()))
            paths.add("residual", lifted - self.final(x))
            self._move(dataclasses.replace(paths), moves)
        return dataclasses.replace(step, exact=payoff if self.final is payoff else None)

    def _expectation(self, step: Step, x: Tensor, push: Tensor) -> tuple[Tensor, Tensor]:
        """E[V(X')] with twice the pieces of training, and what that changed: each (n,)."""
        pairs, parts = self.branches * (EXACT_BRANCHES if step.exact else 1), []
        counts = (1,) if self.whole else (2 * step.pieces, step.pieces, step.pieces // 2)
        for block, pushed in zip(*(part.split(Branches.rows(x, pairs)) for part in (x, push)), strict=True):
            branches = step.branches(block, pairs, self.stream)
            parts.append(torch.stack(branches.means(step.value, step.t, step.h, counts, pushed, step.slope(branches))))
        means = torch.cat(parts, dim=1)
        if self.whole:
            return means[0], 0 * means[0]
        return 2 * means[0] - means[1], 2 * means[0] - 3 * means[1] + means[2]

    def _driver(
        self, paths: Paths, index: int, step: Step, state: tuple[Tensor, Tensor, Tensor], rate: Tensor, push: Tensor
    ) -> Tensor:
        """The step's integral (n,) of what the rate and the push leave of the driver."""
        model, driver, x, (value, y, delta) = self.model, self.model.driver, paths.x, state
        total = torch.zeros_like(y)
        if driver.has_running_part:
            rows = torch.arange(len(x), device=x.device).split(Branches.rows(x, self.branches))
            total = torch.cat(
                [step.running(x[i], y[i], delta[i], self.branches, self.stream, rate[i], push[i]) for i in rows]
            )
        if driver.affine and driver.steady:
            return total
        opening = value - driver.running_part(step.ends[0], x, y, delta) - rate * y - (push * delta).sum(1)
        copies = 2 * max(1, 4 // model.noises)
        x, y, delta, rates, pushes = (torch.cat([part] * copies) for part in (x, y, delta, rate, push))
        noise, rests = self.stream.normal(len(x) // 2, model.noises), []
        for s, blend in (
            (step.t + step.h / 2, self.surface.within(index, step.t + step.h / 2)),
            (step.ends[1], [(1.0, step.following)]),
        ):
            db = torch.cat([noise, -noise]) * math.sqrt(s - step.t)
            u = advance(model, step.t, x, s - step.t, db, self.stream, min(step.pieces, 2), pushes)
            there, slope = evaluate(blend, u, gradient=driver.uses_delta)
            # An exact step holds the push in proportion to the state.
            pushed = (pushes * slope * ((u / x).nan_to_num(0.0, 0.0, 0.0) if model.dynamics.exact else 1.0)).sum(1)
            rest = driver.reduced(s, u, there, slope) - driver.running_part(s, u, y, delta) - rates * there - pushed
            rests.append((rest.view(copies, -1).mean(0) - opening) * (rate * (s - step.t)).exp())
        # What the strategy loses by holding the rate and the push over the step, by Simpson's rule.
        held = step.h / 6 * (4 * rests[0] + rests[1])
        paths.add("held", held)
        paths.add("quadrature", held - step.h / 2 * rests[1])
        return total + held + opening * step.h * (1 + 4 * (rate * step.h / 2).exp() + (rate * step.h).exp()) / 6
