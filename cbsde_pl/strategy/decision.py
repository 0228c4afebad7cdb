"""A date's facelift, by a search of its conditions. The network is evaluated at a few ends only.

The later value obeys the limit. So unless the events add a slope of their own, a move that gains ends on an edge.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self, cast

import torch
from torch import Tensor

from cbsde_pl.errors import UnsuitableError
from cbsde_pl.networks.base import Network
from cbsde_pl.problem.constraints.base import Constraint
from cbsde_pl.problem.events.base import Value, before_events
from cbsde_pl.problem.problem import Model
from cbsde_pl.sampling.blocks import picked
from cbsde_pl.strategy.edges import edges_at
from cbsde_pl.strategy.scope import gradient_of, keeps_limit, steepens
from cbsde_pl.strategy.tactics import LENGTHS, Climb, Crossing, Onward, Tactic
from cbsde_pl.value_function import ValueFunction

#: A tactic is tried as far as the rises that it found would pay for, and at least so many times as far as it gained.
_SLACK = 1.5
#: An edge that follows no axis is also crossed with each asset in turn preferred by this factor.
_FAVOUR = 2.5
_MOST_EDGES = 64


class Offer(NamedTuple):
    """For some ``rows`` (m,) of the states: a tactic's ``ends`` (m, d), and its other figures, each (m,)."""

    rows: Tensor
    distance: Tensor
    ends: Tensor
    support: Tensor
    gain: Tensor
    #: The gain before the move's cost.
    rise: Tensor


def _evaluated(network: Network, x: Tensor) -> Tensor:
    return network(x) if x.requires_grad else network.value(x)


@dataclass(frozen=True, eq=False)
class Decision(ValueFunction):
    """The value just before the date t. ``network`` is that at the end of its block, and there is none at T."""

    model: Model
    t: float
    network: Network | None
    tactics: Sequence[Tactic] = ()
    #: A move is followed by further ones, up to so many in all.
    rounds: int = 1
    #: The network of the knot before, once there is one, and its weight at a date between the two.
    earlier: Network | None = None
    share: float = 0.0
    #: The end of its block, if that is later.
    due: float | None = None
    has_events = True

    def later(self, x: Tensor) -> Tensor:
        """The value just after the events."""
        if self.earlier is None or not self.share:
            return self.ahead(_evaluated)(x)
        if self.network is None or self.share == 1:
            return _evaluated(self.earlier, x)
        return self.ahead(_evaluated)(x).lerp(_evaluated(self.earlier, x), self.share)

    def ahead(self, evaluate: Callable[[Network, Tensor], Tensor]) -> Value:
        """The value at the end of the block, before those events there that this date lacks."""
        if self.network is None:
            return self.model.payoff
        events = [] if self.due is None else [e for e in self.model.events_at(self.due) if not e.happens_at(self.t)]
        return before_events(events, self.due or self.t, functools.partial(evaluate, self.network))

    @functools.cached_property
    def phi(self) -> Value:
        """The value before the events, without the facelift."""
        if self.t >= self.model.maturity:
            return self.model.payoff
        return before_events(self.model.events_at(self.t), self.t, self.later)

    @property
    def kind(self) -> tuple[object, ...]:
        """The same for dates before T whose events are."""
        return self.t >= self.model.maturity, *self.model.events_at(self.t)

    @property
    def constraint(self) -> Constraint:
        """Asked for only where there is one."""
        return cast(Constraint, self.model.constraint)

    def value(self, x: Tensor) -> Tensor:
        return self.net(*self.moves(x))

    def net(self, ends: Tensor, support: Tensor, phi: Value | None = None) -> Tensor:
        """What moves to ``ends`` (n, d) are worth after their cost: (n,)."""
        height = (phi or self.phi)(ends)
        return height if self.model.constraint is None else height - self.constraint.charge(height, support)

    def support(self, x: Tensor, ends: Tensor) -> Tensor:
        return self.constraint.support(self.constraint.chart(ends) - self.constraint.chart(x))

    def moves(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The best ends (n, d) from states x (n, d), and the support of the moves to them (n,)."""
        ends, support = x, x.new_zeros(len(x))
        rows, u = torch.arange(len(x), device=x.device), x
        for _ in range(self.rounds if self.tactics else 0):
            gain, reached = u.new_zeros(len(u)), u.clone()
            for offer in self.offers(u, self.tactics):
                better = (offer.gain > gain[offer.rows]).nonzero()[:, 0]
                where, more, further = picked(better, offer.rows, offer.gain, offer.ends)
                gain[where], reached[where] = more, further
            moved = gain.nonzero()[:, 0]
            if not len(moved):
                break
            rows, u = picked(moved, rows, reached)
            ends, support[rows] = ends.index_copy(0, rows, u), self.support(x[rows], u)
        return ends, support

    def offers(self, x: Tensor, tactics: Sequence[Tactic]) -> Iterator[Offer]:
        """One for each tactic."""
        for tactic in tactics:
            rows, distance, ends = tactic.propose(self.t, self.phi, x, tactic.reach, tactic.budget)
            start = x.index_select(0, rows)
            gain = support = rise = distance
            if len(rows):
                support = self.support(start, ends)
                kept = ((support < tactic.budget) & (ends != start).any(1)).nonzero()[:, 0]
                rows, distance, start, ends, support = picked(kept, rows, distance, start, ends, support)
                gain = rise = support
            if len(rows):
                height, stay = self.phi(torch.cat([ends, start])).tensor_split(2)
                gain = (rise := height - stay) - self.constraint.charge(height, support)
            yield Offer(rows, distance, ends, support, gain, rise)

    def all_tactics(self, x: Tensor, unit: Tensor, size: float, like: "Decision | None" = None) -> list[Tactic]:
        """For states like x (n, d), whose standard deviation in logs at T is ``unit`` (d,), and values of ``size``.

        Of the assets that a crossing may prefer, it tries those that a date ``like`` this one did, or all.
        """
        model, constraint, even = self.model, self.model.constraint, torch.ones_like(unit)
        if constraint is None:
            return []
        edges = edges_at(model, self.t, x[:1024])
        if len(edges) > _MOST_EDGES:
            raise UnsuitableError(f"the claim has over {_MOST_EDGES} edges at one date")
        budget, tactics = 1e20 if constraint.proportional else 30 * size, []
        liked = [t.propose.favour for t in (like.tactics if like else ()) if isinstance(t.propose, Crossing)]
        for edge in edges:
            used = gradient_of(functools.partial(edge.margin, self.t), x[:256])[1][:, : model.noises] != 0
            favoured = used[used.sum(1) > 1].any(0).nonzero()[:, 0]
            axes = [axis for axis in favoured if like is None or any(favour[axis] > 1 for favour in liked)]
            favours = [even, *(even.index_fill(0, axis, _FAVOUR) for axis in axes)]
            tactics += [Tactic(Crossing(edge, constraint, favour), budget=budget) for favour in favours]
        if steepens(model, self.t, x[:256]) or not keeps_limit(model):
            climbs = [Climb(constraint, self._charted(unit), axis) for axis in (True, False)[: model.noises]]
            tactics += [Tactic(climb) for climb in climbs]
            tactics += [Tactic(Onward(Crossing(edge, constraint, even), climbs[-1]), budget=budget) for edge in edges]
        return tactics

    def _charted(self, unit: Tensor) -> Tensor:
        return unit if self.constraint.logarithmic else unit * self.model.x0.to(unit).abs().clamp_min(1e-100)

    def tuned(self, x: Tensor, unit: Tensor, size: float, negligible: float, like: "Decision | None" = None) -> Self:
        """With the tactics, and the rounds, that each add more than ``negligible`` to the mean gain at x (n, d)."""
        tactics = self.all_tactics(x, unit, size, like)
        if not tactics:
            return self
        offers, best, chosen = list(self.offers(x, tactics)), x.new_zeros(len(x)), []
        gains = torch.stack([best.index_copy(0, offer.rows, offer.gain.clamp_min(0)) for offer in offers])
        while (added := (gains - best).clamp_min(0).mean(1)).max() > negligible:
            place = int((added >= 0.999 * added.max()).nonzero()[0])
            offer, best = offers[place], best.maximum(gains[place])
            room = (offer.rise / (offer.rise - offer.gain)).clamp(_SLACK, 1e6)
            reach, budget = (float((room * part)[offer.gain > 0].max()) for part in (offer.distance, offer.support))
            chosen.append(Tactic(tactics[place].propose, reach, budget + 1e-100))
            if isinstance(tactics[place].propose, Climb):
                self._require_an_end(x, offer, unit, size)
        tuned = dataclasses.replace(self, tactics=chosen)
        value = tuned.value(x).mean()
        for rounds in (2, 4, 8, 16):
            longer = dataclasses.replace(tuned, rounds=rounds)
            earlier, value = value, longer.value(x).mean()
            if value - earlier <= negligible:
                break
            tuned = longer
        return tuned

    def _require_an_end(self, x: Tensor, offer: Offer, unit: Tensor, size: float) -> None:
        """A climb that gains for as far as it looks may have no finite price, which the whole solve finds out."""
        lengths = (self.constraint.chart(offer.ends) - self.constraint.chart(x[offer.rows])) / self._charted(unit)
        if offer.gain[lengths.abs().amax(1) > LENGTHS[-1]].clamp_min(0).sum() > 1e-3 * size * len(x):
            raise UnsuitableError("moves keep gaining far from the paths")
