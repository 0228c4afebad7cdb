"""What a strategy earns along paths."""

import dataclasses
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from cbsde_pl.networks.base import Network
from cbsde_pl.problem.problem import Model
from cbsde_pl.sampling.blocks import block_rows, picked
from cbsde_pl.sampling.paths import Visit, simulate
from cbsde_pl.sampling.random import Stream
from cbsde_pl.strategy.barriers import Barriers, Paths
from cbsde_pl.strategy.decision import Decision
from cbsde_pl.strategy.noise import SobolPaths, bridged
from cbsde_pl.strategy.timetable import Timetable

#: Sobol points give a path at its knots, and at further times until there are about so many.
_PILLARS = 16
#: A path whose weight falls under this is dropped.
_WEIGHTLESS = 1e-10


class Arrival(NamedTuple):
    """The paths that reach the time ``k``, by their ``rows`` (m,) among those that set out. A row may come twice."""

    k: int
    rows: Tensor
    #: The states (m, d) before the move, and after it and the events. At a walk's last time no event has happened.
    arrived: Tensor
    x: Tensor
    #: Each (m,): the discounted chance on arrival, and on leaving, which is 0 if the claim ends.
    weight: Tensor
    onward: Tensor
    #: What is paid less the moves' cost, discounted: (m,). At a walk's last time it holds the value there.
    earned: Tensor


@dataclass
class Strategy:
    """``decisions`` are by the index of their time."""

    model: Model
    timetable: Timetable
    #: The scale of the values, and the standard deviation (d,) of log X_T, which is 1 for the memory.
    size: float
    unit: Tensor
    decisions: dict[int, Decision] = field(default_factory=dict)
    barriers: Barriers | None = None
    #: Multiplies the cost of the moves, and leaves them as they are.
    fee: float = 1.0

    def __post_init__(self) -> None:
        if self.model.barriers and not (self.barriers and self.barriers.model is self.model):
            self.barriers = Barriers(self.model)

    @property
    def spare(self) -> int:
        """The columns that increments have beyond the market's."""
        return self.barriers.spare if self.barriers else 0

    def adopt(self, knot: int, network: Network | None) -> None:
        """Decisions without moves for the block that ends at the knot. Those of the next block interpolate."""
        times, knots = self.timetable.times, self.timetable.knots
        for k in range(knots[knots.index(knot) - 1] + 1, knot + 1):
            self.decisions[k] = Decision(self.model, times[k], network, due=times[knot] if k < knot else None)
        end = self.timetable.next_knot(knot) if knot < self.timetable.last else knot
        for k in range(knot + 1, end + 1):
            share = (times[end] - times[k]) / (times[end] - times[knot])
            self.decisions[k] = dataclasses.replace(self.decisions[k], earlier=network, share=share)

    def share(self, tuned: Decision, dates: Iterable[int]) -> None:
        """Let the dates make the moves of ``tuned``."""
        for k in dates:
            self.decisions[k] = dataclasses.replace(self.decisions[k], tactics=tuned.tactics, rounds=tuned.rounds)

    def replaced(self, model: Model, moving: bool = True) -> "Strategy":
        """The same networks for a claim with the same dates. Unless it is ``moving``, it only makes the choices."""
        decisions = {
            k: dataclasses.replace(decision, model=model, tactics=decision.tactics if moving else ())
            for k, decision in self.decisions.items()
        }
        return dataclasses.replace(self, model=model, decisions=decisions)

    def halved(self) -> "Strategy":
        """With twice the steps. Beside a barrier the limit holds at all times, so the new ones have moves too."""
        halved, dated = (
            dataclasses.replace(self, timetable=self.timetable.halved(), decisions={}),
            self.model.event_times,
        )
        for knot in reversed(self.timetable.knots[1:]):
            halved.adopt(2 * knot, self.decisions[knot].network)
        for k, decision in self.decisions.items():
            halved.share(decision, [2 * k])
            if self.barriers and k < self.timetable.last and decision.t not in dated:
                halved.share(decision, [2 * k - 1, 2 * k + 1])
        return halved

    def thinned(self) -> "Strategy":
        """Without the moves at every other time that has no event of its own."""
        dated = {*self.model.event_times, self.model.maturity}
        still = {k: dataclasses.replace(d, tactics=()) for k, d in self.decisions.items() if k % 2 and d.t not in dated}
        return dataclasses.replace(self, decisions=self.decisions | still)

    def noise(self, stream: Stream, last: int | None = None) -> SobolPaths:
        """For paths from t = 0 to T, or to the time ``last``."""
        last = last or self.timetable.last
        pillars = {k for k in self.timetable.knots if k < last}
        if len(pillars) < _PILLARS:
            pillars |= set(range(0, last, -(-last // _PILLARS)))
        return SobolPaths(self.model, self.timetable.times, [*sorted(pillars), last], stream, self.spare)

    def rows(self, device: torch.device) -> int:
        """How many paths to take forward at a time."""
        return block_rows(2**15, 64 * self.model.dim, device)

    def walk(self, x: Tensor, first: int, last: int, increments: Iterable[Tensor]) -> Iterator[Arrival]:
        """From states x (n, d) just after the time ``first``, with ``increments`` (n, noises + spare) for each step."""
        model, constraint, noise, dim = self.model, self.model.constraint, iter(increments), self.model.noises
        rows, weight, support = torch.arange(len(x), device=x.device), x.new_ones(len(x)), x.new_zeros(len(x))
        on_the_way, whole = x.new_zeros(()), True

        def move(k: int, u: Tensor) -> Tensor:
            nonlocal support
            if 0 < k < last - first:
                u, support = self.decisions[first + k].moves(u)
            return u

        def step(visit: Visit, end: float) -> Tensor:
            nonlocal rows, weight, on_the_way, whole
            u, db, h, k = visit.x, next(noise), end - visit.t, first + visit.k
            if (gone := visit.ends | (weight < _WEIGHTLESS)).any():
                alive = (~gone).nonzero()[:, 0]
                (rows, weight, u), whole = picked(alive, rows, weight, u), False
            if not len(u):
                return u
            discount, db = self.timetable.discounts[k], db if whole and len(rows) == len(db) else db[rows]
            weight = weight * discount
            y = model.dynamics.step(visit.t, u, h, db[:, :dim], model.driver.pricing_drift(visit.t, u, h))
            if self.barriers:
                paths, value = Paths(y, rows, weight), self.decisions[k + 1].phi
                paths, on_the_way = self.barriers.step(visit.t, u, h, paths, db[:, dim:], value, discount, self.fee)
                y, rows, weight = paths
            return y

        times, inner = self.timetable.times[first : last + 1], range(1, last - first)
        for visit in simulate(model, x, times, step, inner, lambda k, u: self.decisions[first + k].later(u), move):
            k, cash, arriving, x = first + visit.k, visit.cash, weight, visit.x
            if k == first:
                continue
            if k == last:
                x, support = self.decisions[k].moves(visit.arrived)
                cash = self.decisions[k].phi(x)
            if constraint is not None and constraint.proportional:
                weight = weight * (-self.fee * support).exp()
            else:
                cash = cash - self.fee * support
            yield Arrival(k, rows, visit.arrived, x, arriving, weight * ~visit.ends, on_the_way + weight * cash)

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
                steps = bridged(totals, times, stream.branch("bridge"), True, self.spare)
                increments = (db.repeat_interleave(len(block), 0) for db in steps)
            else:
                deviation = math.sqrt(2 * (times[-1] - times[0]))
                points = ((totals / deviation).erf()[:, None] + 2 * stream.uniform(len(block), dim)).remainder_(2) - 1
                total = points.clamp_(1e-9 - 1, 1 - 1e-9).erfinv_().flatten(0, 1) * deviation
                increments = bridged(total, times, stream, True, self.spare)
            means.append(self.earned(block.repeat(2 * pairs, 1), k, last, increments).view(2 * pairs, -1).mean(0))
        return torch.cat(means) if means else x.new_zeros(0)
