"""Where a strategy's networks are trained: on the claim's paths, and beside the edges that moves lead to."""

import dataclasses
import math

import torch
from torch import Tensor

from cbsde_pl.problem.events.base import through_events
from cbsde_pl.problem.problem import Model
from cbsde_pl.sampling.coordinates import Coordinates
from cbsde_pl.sampling.paths import Visit, chosen_by_chance, simulate
from cbsde_pl.sampling.random import Stream
from cbsde_pl.strategy.edges import cross, edges_at
from cbsde_pl.strategy.rollout import Strategy

#: The paths' noise is this much wider than the market's, and they start within this share of X_T's deviation.
_WIDER, _START = 1.2, 0.1
#: The share of the paths that each cross one of the edges whenever that is within their own budget.
_MOVING = 0.75
#: The share of the points at which a trade of a book has been ended by a choice.
_CHOSEN = 0.3
#: The most points beside an edge that one path gives.
_MOST_COPIES = 64


class Points:
    """``count`` paths on which no choice ends the claim. Those that end otherwise go on as copies of the rest."""

    def __init__(self, strategy: Strategy, count: int, stream: Stream) -> None:
        self.strategy, timetable, model = strategy, strategy.timetable, strategy.model
        self.model: Model = dataclasses.replace(model, events=tuple(e for e in model.events if not e.is_choice))
        self._arrived: dict[int, Tensor] = {}
        # The best strategy may hold a path on an edge date after date, which leads where plain paths seldom go.
        budgets = -stream.uniform(int(count * _MOVING)).log()

        dates = {k for group in timetable.groups for k in group}
        kept = {*timetable.knots, *(group[-1] for group in timetable.groups)}

        def move(k: int, x: Tensor) -> Tensor:
            if k not in dates:
                return x
            ends, cost = self._crossed(k, x[: len(budgets)])
            return torch.cat([torch.where((cost < budgets / 2)[:, None], ends, x[: len(budgets)]), x[len(budgets) :]])

        def step(visit: Visit, end: float) -> Tensor:
            x, h = _survivors(visit.x, visit.ends, count, stream), end - visit.t
            x = self._chosen(visit.t, x, spread=True, stream=stream)
            db = stream.normal(count, model.noises) * _WIDER * math.sqrt(h)
            y = model.dynamics.step(visit.t, x, h, db, model.driver.pricing_drift(visit.t, x, h))
            if strategy.barriers:  # a touch would leave few of the moving paths on an edge
                plain = slice(len(budgets) * (model.constraint is not None), None)
                y[plain] = strategy.barriers.flagged(visit.t, x[plain], h, y[plain], stream)
            return y

        x = model.x0.to(stream.device).repeat(count, 1)
        x = model.dynamics.displace(0.0, x, stream.normal(count, model.noises) * _START * math.sqrt(model.maturity))
        for visit in simulate(self.model, x, timetable.times, step, move=move):
            if visit.k in kept:
                self._arrived[visit.k] = visit.arrived

    def before(self, k: int, count: int, stream: Stream) -> Tensor:
        """States (count, d) just before the date k, of which up to half lie beside its edges."""
        x = self._arrived[k]
        x = x[stream.permutation(max(count, len(x)))[:count] % len(x)]
        return self._beside_edges(k, x, count // 2, stream)

    def after(self, k: int, count: int, stream: Stream) -> Tensor:
        """The same just after its events, where the claim goes on."""
        t, x = self.strategy.timetable.times[k], self.before(k, count * 3 // 2, stream)
        _, ends, x = through_events(self.model.events_at(t), t, x, lambda u: u.new_zeros(len(u)))
        return self._chosen(t, _survivors(x, ends, count, stream), spread=False, stream=stream)

    def _chosen(self, t: float, x: Tensor, spread: bool, stream: Stream) -> Tensor:
        """x (n, d), with each choice at t that ends a trade but not its book taken by chance.

        If the chance is ``spread``, it is for all of the choice's dates together.
        """
        return chosen_by_chance(self.strategy.model, t, x, lambda e: _CHOSEN / (len(e.times) if spread else 1), stream)

    def coordinates(self, x: Tensor) -> Coordinates:
        """For states like x (n, d). The assets keep one scale at all dates, and so does a flag or a count."""
        model, logged = self.model, self.model.dynamics.is_traded.to(x.device)
        whole = (x == x.round()).all(0)
        centre = torch.where(whole, x.amax(0) / 2 + x.amin(0) / 2, x.mean(0))
        scale = torch.where(whole, (x.amax(0) - x.amin(0)) / 2, (x - centre).square().mean(0).sqrt())
        scale = torch.where(scale > 1e-9 * centre.abs(), scale, centre.abs().clamp_min(1))
        start, deviation = model.x0.to(x).log(), self.strategy.unit.to(x)[logged].mean()
        return Coordinates(logged, 0 * x[0], torch.where(logged, start, centre), torch.where(logged, deviation, scale))

    def _crossed(self, k: int, x: Tensor) -> tuple[Tensor, Tensor]:
        """The states (n, d) across the edges, which they take in turn, and the costs (n,) in the values' scale."""
        model, t, ends = self.strategy.model, self.strategy.timetable.times[k], x.clone()
        if (constraint := model.constraint) is None:
            return x, torch.full_like(x[:, 0], torch.inf)
        edges, size = edges_at(model, t, x[:512], idle=True), 1.0 if constraint.proportional else self.strategy.size
        for place, edge in enumerate(edges):
            some = x[place :: len(edges)]
            rows = (edge.margin(t, some) <= 0).nonzero()[:, 0]
            ends[place :: len(edges)][rows] = cross(edge, t, some[rows], constraint, torch.ones_like(x[0]), 8 * size)
        support = constraint.support(constraint.chart(ends) - constraint.chart(x))
        return ends, (support / size).masked_fill((ends == x).all(1), torch.inf)

    def _beside_edges(self, k: int, x: Tensor, count: int, stream: Stream) -> Tensor:
        """x (n, d), with up to ``count`` states put beside edges: the more of them, the less it costs to get there."""
        model, t = self.strategy.model, self.strategy.timetable.times[k]
        ends, cost = self._crossed(k, x)
        chance = (-cost).exp()
        rows = stream.systematic(chance, min(count, int(_MOST_COPIES * chance.sum())))
        spread = 0.5 * 50 ** -stream.uniform(len(rows), 1) * math.sqrt(model.maturity)
        ends = model.dynamics.displace(t, ends[rows], spread * stream.normal(len(rows), model.noises))
        return torch.cat([ends, x[len(rows) :]])[stream.permutation(len(x))]


def _survivors(x: Tensor, ends: Tensor, count: int, stream: Stream) -> Tensor:
    """The first ``count`` states, with any survivor in the place of each that ends."""
    if ends.all() or not ends.any():
        return x[:count]
    alive = x[~ends]
    return torch.where(ends[:count, None], alive[stream.integers(len(alive), count)], x[:count])
