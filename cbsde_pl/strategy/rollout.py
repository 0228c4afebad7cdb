"""What a strategy earns along paths."""

import dataclasses
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from cbsde_pl.problem.problem import Model
from cbsde_pl.sampling.blocks import block_rows
from cbsde_pl.sampling.paths import Visit, simulate
from cbsde_pl.sampling.random import Stream
from cbsde_pl.strategy.decision import Decision
from cbsde_pl.strategy.noise import SobolPaths, bridged
from cbsde_pl.strategy.timetable import Timetable


class Arrival(NamedTuple):
    """The paths that reach the date ``k``, by their ``rows`` (m,) among those that set out."""

    k: int
    rows: Tensor
    #: The states (m, d) before the move, and after it and the events.
    arrived: Tensor
    x: Tensor
    #: Each (m,): the discount factor on arrival and on leaving, which is 0 if the claim ends, and the move's support.
    weight: Tensor
    onward: Tensor
    support: Tensor
    #: What is paid less the move's cost, discounted: (m,). At a walk's last date it holds the value there.
    earned: Tensor


@dataclass
class Strategy:
    """``decisions`` are by the index of their date."""

    model: Model
    timetable: Timetable
    #: The scale of the values, and the standard deviation (d,) of log X_T, which is 1 for the memory.
    size: float
    unit: Tensor
    decisions: dict[int, Decision] = field(default_factory=dict)

    def adopt(self, knot: int, decision: Decision) -> None:
        """For a date with a network, and for the dates before it that have none. Those after it interpolate."""
        times, earlier = self.timetable.times, max(k for k in self.timetable.knots if k < knot)
        self.decisions |= {k: dataclasses.replace(decision, t=times[k]) for k in range(earlier + 1, knot + 1)}
        end = self.timetable.next_knot(knot) if knot < self.timetable.last else knot
        for k in range(knot + 1, end + 1):
            share = (times[end] - times[k]) / (times[end] - times[knot])
            self.decisions[k] = dataclasses.replace(self.decisions[k], earlier=decision.network, share=share)

    def replaced(self, model: Model, moving: bool = True) -> "Strategy":
        """The same networks for a claim with the same dates. Unless it is ``moving``, it only makes the choices."""
        decisions = {
            k: dataclasses.replace(decision, model=model, tactics=decision.tactics if moving else ())
            for k, decision in self.decisions.items()
        }
        return dataclasses.replace(self, model=model, decisions=decisions)

    def rows(self, device: torch.device) -> int:
        """How many paths to take forward at a time."""
        return block_rows(2**15, 64 * self.model.dim, device)

    def walk(self, x: Tensor, first: int, last: int, increments: Iterable[Tensor]) -> Iterator[Arrival]:
        """From states x (n, d) just after the date ``first``, with ``increments`` (n, noises) for each step."""
        model, constraint, noise = self.model, self.model.constraint, iter(increments)
        rows, weight, support = torch.arange(len(x), device=x.device), x.new_ones(len(x)), x.new_zeros(len(x))

        def move(k: int, u: Tensor) -> Tensor:
            nonlocal support
            if 0 < k < last - first:
                u, support = self.decisions[first + k].moves(u)
            return u

        def step(visit: Visit, end: float) -> Tensor:
            nonlocal rows, weight
            u, db, h = visit.x, next(noise), end - visit.t
            if visit.ends.any():
                alive = (~visit.ends).nonzero()[:, 0]
                rows, weight, u = rows[alive], weight[alive], u[alive]
            weight = weight * self.timetable.discounts[first + visit.k]
            db = db if len(rows) == len(db) else db[rows]
            return model.dynamics.step(visit.t, u, h, db, model.driver.pricing_drift(visit.t, u, h))

        times, inner = self.timetable.times[first : last + 1], range(1, last - first)
        for visit in simulate(model, x, times, step, inner, lambda k, u: self.decisions[first + k].later(u), move):
            k, cash, arriving = first + visit.k, visit.cash, weight
            if k == first:
                continue
            if k == last:
                ends, support = self.decisions[k].moves(visit.arrived)
                cash = self.decisions[k].phi(ends)
            if constraint is not None and constraint.proportional:
                weight = weight * (-support).exp()
            else:
                cash = cash - support
            yield Arrival(k, rows, visit.arrived, visit.x, arriving, weight * ~visit.ends, support, weight * cash)

    def earned(self, x: Tensor, first: int, last: int, increments: Iterable[Tensor]) -> Tensor:
        """All that a ``walk`` earns, with the value at its last date: (n,)."""
        total = x.new_zeros(len(x))
        for arrival in self.walk(x, first, last, increments):
            total.index_add_(0, arrival.rows, arrival.earned)
        return total

    def expected(self, x: Tensor, k: int, last: int, pairs: int, stream: Stream, common: bool = False) -> Tensor:
        """The value (n,) just after the date k, from ``pairs`` antithetic paths to the date ``last``.

        Each state shifts the same Sobol points by its own amount, unless they are ``common``. The estimate is then
        one function of the state for each stream, so its differences are less noisy.
        """
        stream = stream.branch("expected")
        times, dim, means = self.timetable.times[k : last + 1], self.model.noises, []
        totals = SobolPaths(self.model, times, (0, last - k), stream).totals(pairs)[0]
        for block in x.split(max(1, self.rows(x.device) // (2 * pairs))):
            increments: Iterator[Tensor]
            if common:
                steps = bridged(totals, times, stream.branch("bridge"), mirrored=True)
                increments = (db.repeat_interleave(len(block), 0) for db in steps)
            else:
                deviation = math.sqrt(2 * (times[-1] - times[0]))
                points = ((totals / deviation).erf()[:, None] + 2 * stream.uniform(len(block), dim)).remainder_(2) - 1
                total = points.clamp_(1e-9 - 1, 1 - 1e-9).erfinv_().flatten(0, 1) * deviation
                increments = bridged(total, times, stream, mirrored=True)
            means.append(self.earned(block.repeat(2 * pairs, 1), k, last, increments).view(2 * pairs, -1).mean(0))
        return torch.cat(means) if means else x.new_zeros(0)
