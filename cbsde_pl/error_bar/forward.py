"""The forward estimate of the price: the networks' residuals, summed along the paths of the strategy's dual.

What that strategy is worth differs from the true price only to second order in the networks' errors. Each step's
expectation is taken over many branches, so little noise is left.
"""

import math

import torch
from torch import Tensor

from cbsde_pl.analysis.walk import Linearised, Paths, Walk
from cbsde_pl.error_bar.search_audit import compare_pairs, evolve
from cbsde_pl.networks.surface import evaluate
from cbsde_pl.problem.constraints.base import Constraint
from cbsde_pl.problem.events.base import Value
from cbsde_pl.sampling.transitions import Branches, advance
from cbsde_pl.scheme.hyperparameters import choose_hyperparameters
from cbsde_pl.scheme.targets import Step
from cbsde_pl.search.objective import Moves
from cbsde_pl.settings import Settings

#: Points at which the search is audited at T, and at each of a few earlier dates.
_AUDITED, _AUDITED_DATES = 32, 3


class ForwardSimulation(Walk):
    """The price is the first network's value plus the mean of the sum ``residual``.

    The sum ``martingale`` has mean 0. The other sums are parts of ``residual``, or signs of its bias.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        self.branches = choose_hyperparameters(Settings(), self.model.noises).branches
        #: Stands in for the facelifted payoff: the payoff itself or the last network, whichever is nearer to it.
        self.final: Value | None = None if self.terminal else self.model.payoff

    def date(self, paths: Paths, index: int, constraint: Constraint) -> Moves | None:
        before, after, x = self.surface.unlifted(index, self.model), self.surface.after[index], paths.x
        if not after.is_searched:  # which has no faults of these kinds
            value, slope = after.value_and_gradient(few := x[:512:2])
            excess, under = slope - constraint.hedge(few, value, slope), before.value(few) - value
            paths.faults.append(torch.stack([excess.norm(dim=1).mean(), under.relu().mean(), slope.norm(dim=1).mean()]))
        if index in self.searched:
            moves, dates = self.moves_at(index, constraint, x), sorted(self.searched)
            stride = -(-len(dates) // _AUDITED_DATES)
            if dates.index(index) % stride == stride // 2:
                # What one date's search leaves, the next one's mostly finds, so the misses do not simply add up.
                self._audit(paths, moves, generations=30, factor=math.sqrt(stride))
            value = self._valued(paths, moves)
            paths.add("residual", value - after.value(x))
            if self.grid.bridged and all(event.always for event in self.model.events_at(self.grid.times[index])):
                paths.add("between", value - before.value(x))
            return moves
        if self.surface.lifted(index):
            paths.add("residual", before.value(x) - after.value(x))
        return None

    @staticmethod
    def _valued(paths: Paths, moves: Moves) -> Tensor:
        """The moves' value. Where they were chosen by a lower cost than the true one, that bounds what they miss."""
        constraint = moves.objective.constraint
        if constraint.iterative:
            unseen = constraint.support(moves.v) - constraint.quick_support(moves.v)
            paths.add("search", constraint.charge(moves.heights(moves.v[:, None])[:, 0], unseen))
        return moves.value()

    def _audit(self, paths: Paths, moves: Moves, generations: int, factor: float) -> None:
        """Estimate from a few points what the search has left, and keep what is found."""
        rows = self.stream.permutation(len(moves))[:_AUDITED]
        gains = moves.improve(rows, lambda some: evolve(some, generations, self.stream))
        paths.add("search", torch.zeros_like(moves.score).index_copy(0, rows, gains) * factor * len(moves) / len(rows))

    def stepped(self, paths: Paths, later: Paths, index: int, state: Linearised) -> None:
        payoff = self._finish(later) if index + 1 == self.grid.last and len(later.x) else self.step_at(index).payoff
        step = Step.on_grid(self.model, self.grid, index, self.surface.after[index + 1], payoff)
        growth, (expected, bias) = (state.rate * step.h).exp(), self._expectation(step, paths.x, state.drift)
        paths.add("residual", growth * expected + self._driver(paths, index, step, state) - state.y)
        paths.add("pieces", growth * bias)
        if not self.grid.events:
            later.add("martingale", step.value(later.x))
            paths.add("martingale", -growth * expected)
        if index + 1 in self.grid.dates and len(later.x):
            date = self.grid.dates[self.grid.dates.index(index + 1) - 1]
            if self.surface.lifted(date) and date not in self.grid.events:
                later.add("lift", self.surface.after[date].value(later.x) - self.surface.before[date].value(later.x))

    def _finish(self, paths: Paths) -> Value | None:
        """Collect the residual at T. Returns the payoff if the last step is to end on that."""
        x, payoff, network = paths.x, self.model.payoff, self.surface.final.value
        if self.model.constraint is not None:
            moves = self.moves_at(self.grid.last, self.model.constraint, x)
            found = moves.score.clone()
            compare_pairs(moves, self.stream)
            # The network generalises over a rare miss, and so points it out.
            suspects = (network(x) - moves.score).topk(min(_AUDITED, len(x))).indices
            moves.improve(suspects, lambda some: evolve(some, 80, self.stream))
            paths.add("search", moves.score - found)
            self._audit(paths, moves, generations=80, factor=1.0)
            lifted = self._valued(paths, moves)
            candidates: list[Value] = [payoff, network]
            self.final = self.final or min(candidates, key=lambda f: float((f(x) - lifted).square().mean()))
            paths.add("residual", lifted - self.final(x))
        return payoff if self.final is payoff else None

    def _expectation(self, step: Step, x: Tensor, drift: Tensor) -> tuple[Tensor, Tensor]:
        """E[V(X')] with twice the pieces of training, and what that changed: each (n,)."""
        pairs, parts = step.pairs(self.branches), []
        counts = (1,) if self.whole else (2 * step.pieces, step.pieces, step.pieces // 2)
        for block, drifts in zip(*(part.split(Branches.rows(x, pairs)) for part in (x, drift)), strict=True):
            branches = step.branches(block, pairs, self.stream)
            arrival = step.arrival(block, self.stream)
            parts.append(torch.stack(branches.means(arrival, step.t, step.h, counts, drifts, step.slope(branches))))
        means = torch.cat(parts, dim=1)
        if self.whole:
            return means[0], 0 * means[0]
        return 2 * means[0] - means[1], 2 * means[0] - 3 * means[1] + means[2]

    def _driver(self, paths: Paths, index: int, step: Step, state: Linearised) -> Tensor:
        """The step's integral (n,) of what the rate and the drift leave of the driver."""
        model, driver, x, (y, delta, value, rate, drift) = self.model, self.model.driver, paths.x, state
        total = torch.zeros_like(y)
        if driver.has_running_part:
            rows = torch.arange(len(x), device=x.device).split(Branches.rows(x, self.branches))
            total = torch.cat(
                [step.running((x[i], y[i], delta[i], rate[i], drift[i]), self.branches, self.stream) for i in rows]
            )
        if driver.affine and driver.steady:
            return total
        opening = value - driver.running_part(step.ends[0], x, y, delta) - rate * y - (drift * delta).sum(1)
        in_logs = model.dynamics.lognormal and model.dynamics.exact  # such a step holds a drift in proportion to x
        copies = 2 * max(1, 4 // model.noises)
        x, y, delta, rates, drifts = (torch.cat([part] * copies) for part in (x, y, delta, rate, drift))
        noise, rests = self.stream.normal(len(x) // 2, model.noises), []
        for s, blend in (
            (step.t + step.h / 2, self.surface.within(index, step.t + step.h / 2)),
            (step.ends[1], [(1.0, step.following)]),
        ):
            db = torch.cat([noise, -noise]) * math.sqrt(s - step.t)
            u = advance(model, step.t, x, s - step.t, db, self.stream, min(step.pieces, 2), drifts)
            there, slope = evaluate(blend, u, gradient=driver.uses_delta)
            carry = (drifts * slope * ((u / x).nan_to_num(0.0, 0.0, 0.0) if in_logs else 1.0)).sum(1)
            rest = driver.reduced(s, u, there, slope) - driver.running_part(s, u, y, delta) - rates * there - carry
            rest = rest.view(copies, -1) - opening
            if step.watch:
                watched = step.watch.over(step.t, s - step.t, paths.x, step.value)
                rest = rest * watched.survival(u, self.stream).view_as(rest)
            rests.append(rest.mean(0) * (rate * (s - step.t)).exp())
        # What the strategy loses by holding the rate and the drift over the step, by Simpson's rule.
        held = step.h / 6 * (4 * rests[0] + rests[1])
        paths.add("held", held)
        paths.add("quadrature", held - step.h / 2 * rests[1])
        return total + held + opening * step.h * (1 + 4 * (rate * step.h / 2).exp() + (rate * step.h).exp()) / 6
