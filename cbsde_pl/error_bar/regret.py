"""What a strategy loses against the best one, which is the sum of what each of its decisions loses along its paths.

Close decisions are judged again by a nested simulation in the network's place. A wide search looks for missed moves.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from cbsde_pl.networks.base import Network
from cbsde_pl.problem.events.base import Value, before_events, through_events
from cbsde_pl.sampling.coordinates import Coordinates
from cbsde_pl.sampling.random import Stream
from cbsde_pl.search.exact import ExactFacelift
from cbsde_pl.strategy.barriers import Push
from cbsde_pl.strategy.decision import Decision
from cbsde_pl.strategy.rollout import Arrival, Strategy
from cbsde_pl.strategy.tactics import Climb, Crossing
from cbsde_pl.training.ranks import Ranks

#: Each tactic is tried on each path, so the paths are thinned where that would pass so many trials over all dates.
_PATHS, _TRIALS = 8192, 2**19
#: Of the dates with the same events, so many stand for all.
_ALIKE = 24
#: Decisions that are judged again in all, and the pairs of nested paths from each.
_JUDGED, _PAIRS = 576, 128
#: They end on a later network, at least this share of T ahead, so that errors that it handed back are seen.
_HORIZON = 1 / 16
#: A decision is close if its rival is within about this share of the values' scale.
_CLOSE = 0.01
#: The wide search takes so many points at T, and so many at each of a few dates before it.
_AT_MATURITY, _AT_A_DATE, _DATES = 1024, 384, 3


class Regret(NamedTuple):
    """``gain`` is what better decisions would add to the price. An issuer's lower it, so the parts are absolute."""

    gain: float
    fit: float
    search: float
    #: The standard error of ``search``, which rests on few points.
    search_noise: float


def regret_of(
    strategy: Strategy, coordinates: Coordinates, stream: Stream, ranks: Ranks, effort: int, care: float
) -> Regret:
    """``coordinates`` are those of X_T.

    ``effort`` multiplies the wide search's points, and ``care`` the nested paths, whose noise passes for regret.
    """
    model, timetable = strategy.model, strategy.timetable
    spans = sampled_dates(strategy, stream)
    inner = [k for k in spans if k < timetable.last]
    strata = [part for part in torch.tensor(inner).tensor_split(_DATES) if len(part)]
    searched = {int(part[stream.integers(len(part), 1).cpu()]): sum(spans[int(k)] for k in part) for part in strata}
    searched[timetable.last] = 1
    noise = strategy.noise(stream.branch("paths")).draw(_PATHS)
    count, totals = max(24, _JUDGED // max(1, len(inner))), torch.zeros(4, dtype=torch.float64)
    points = {k: effort * (_AT_MATURITY if k == timetable.last else _AT_A_DATE) for k in searched}
    tasks = {(k, "search"): n for k, n in points.items() if model.constraint is not None}
    own = ranks.share_of(tasks | {(k, "judge"): 2 * count for k in inner})
    for arrival in strategy.walk(model.x0.to(stream.device).repeat(_PATHS, 1), 0, timetable.last, noise):
        if ranks.interrupts.received:  # to meet here would make each rank wait for the others' tasks
            break
        judges, searches = ((k := arrival.k), "judge") in own, (k, "search") in own
        if not ((judges or searches) and arrival.weight.any()):
            continue
        audit = _Audit(strategy, arrival, stream.branch(k), _PAIRS * 2 ** int(math.log2(care)), len(spans))
        if judges:
            found = audit.close_decisions(count) + audit.climbs(count // 2) + audit.pushes(count // 4)
            totals[:2] += spans[k] * found.cpu()
        if searches:
            missed = searched[k] * audit.missed_moves(coordinates, points[k]).cpu()
            totals[2:] += torch.stack([missed.mean(), missed.var() / points[k]])
    ranks.check_interrupts()
    gain, fit, search, variance = ranks.sum(totals).tolist()
    return Regret(gain + search, fit, search, variance**0.5)


def sampled_dates(strategy: Strategy, stream: Stream) -> dict[int, int]:
    """The indices of the dates that are audited, in order, with how many each stands for. A block has at most one."""
    kinds: dict[object, list[tuple[int, ...]]] = {}
    for group in strategy.timetable.groups:
        kinds.setdefault(strategy.decisions[group[-1]].kind, []).append(group)
    strata = [
        [k for place in part for k in groups[place]]
        for groups in kinds.values()
        for part in torch.arange(len(groups)).tensor_split(min(_ALIKE, len(groups)))
    ]
    return dict(sorted((dates[int(stream.integers(len(dates), 1))], len(dates)) for dates in strata))


def wide_moves(decision: Decision, coordinates: Coordinates, x: Tensor, stream: Stream, rough: bool = False) -> Tensor:
    """The ends (n, d) of the best moves by a search that knows nothing of the conditions."""
    model, network = decision.model, decision.network
    phi: Value = functools.partial(model.payoff, check=False)
    if network is not None:
        phi = before_events(model.events_at(decision.t), decision.t, decision.ahead(_held_flat))
    bounds = (model.dynamics.floor, model.dynamics.ceiling)
    search = ExactFacelift(phi, decision.constraint, bounds, coordinates, x, single_precision=True).search(stream)
    if network is None and not rough:
        return torch.cat([search(block).ends for block in x.split(search.rows)])
    # The later rounds would spend their time on a network's errors.
    search.refine(moves := search.rough(x), 1)
    return moves.ends


def _held_flat(network: Network, x: Tensor) -> Tensor:
    """Where it was not trained."""
    return network.value(x.clamp(network.region.lower, network.region.upper))


class _Audit:
    """Of the decisions at one date. Its figures are discounted, and for each of the paths that set out."""

    def __init__(self, strategy: Strategy, arrival: Arrival, stream: Stream, pairs: int, dates: int) -> None:
        self.strategy, self.stream, self.decision = strategy, stream, strategy.decisions[arrival.k]
        self.x, self.weight = arrival.arrived, arrival.weight / _PATHS
        self.tactics = self.decision.all_tactics(self.x, strategy.unit.to(self.x), strategy.size)
        if len(self.x) > (most := max(_AT_MATURITY, _TRIALS // dates // max(1, len(self.tactics)))):
            self.x = self.x[stream.systematic(self.weight, most)]
            self.weight = self.weight.sum().expand(len(self.x)) / len(self.x)
        self.h = self.decision.t - strategy.timetable.times[arrival.k - 1]
        self.events = strategy.model.events_at(self.decision.t)
        times, own = strategy.timetable.times, strategy.timetable.next_knot(arrival.k - 1)
        far = [k for k in strategy.timetable.knots if k > own and times[k] > self.decision.t + _HORIZON * times[-1]]
        last = min(far, default=len(times) - 1)
        self.pairs = pairs // (1 + (last - arrival.k > 8))
        self.nested = functools.partial(
            strategy.expected, k=arrival.k, last=last, pairs=self.pairs, stream=stream, common=True
        )

    def close_decisions(self, count: int) -> Tensor:
        """The gain from deciding by the nested simulation, and the sum of its terms' sizes: (2,)."""
        decision, x, close = self.decision, self.x, _CLOSE * self.strategy.size
        ends, support = decision.moves(x)
        rival, margin = self._rivals(ends, decision.net(ends, support))
        chooses = any(event.is_choice for event in self.events)
        nearest = margin.minimum(self._margins_of_choice(ends, close)) if chooses else margin
        chance = self.weight / (1 + (nearest / close).square())
        if not chance.any():
            return x.new_zeros(2)
        if decision.earlier is not None and margin.isfinite().any():
            # Most rivals lie on the same piece, where errors cancel. Another network shows those where they do not.
            other = dataclasses.replace(decision, network=decision.earlier, share=0.0)
            error = (other.net(ends, support) - other.net(rival, other.support(x, rival)) - margin).abs()
            risk = (self.weight * error / (1 + (margin / error).square()) ** 2).nan_to_num(0.0, 0.0, 0.0)
            chance = chance / chance.sum() + risk / risk.sum().clamp_min(1e-300)
        rows = self.stream.systematic(chance, count)
        x, ends, support, rival = x[rows], ends[rows], support[rows], rival[rows]
        worth, gains = decision.net(ends, support, self._worth), x.new_zeros(2, count)
        if chooses:
            gains[0] = decision.net(ends, support, before_events(self.events, decision.t, self.nested)) - worth
        if margin.isfinite().any():
            gains[1] = (decision.net(rival, decision.support(x, rival), self._worth) - worth).clamp_min(0)
        gains *= self.weight[rows] * chance.sum() / chance[rows] / count
        return torch.stack([gains.sum(), gains.abs().sum()])

    def climbs(self, count: int) -> Tensor:
        """The gain from choosing the length of a move up the slope by the nested simulation: ()."""
        decision, x, gain = self.decision, self.x, self.x.new_zeros(())
        for climb in [tactic.propose for tactic in self.tactics if isinstance(tactic.propose, Climb)][:1]:
            distance, lines = climb.lines(decision.phi, x)
            chance = self.weight / (1 + distance**4)
            if chance.any():
                rows = self.stream.systematic(chance, count)
                ends = climb.best_on(self._worth, x[rows], lines[rows], refinements=0)
                other, own = (ends, decision.support(x[rows], ends)), decision.moves(x[rows])
                gains = (decision.net(*other, self._worth) - decision.net(*own, self._worth)).clamp_min(0)
                gain = (gains * self.weight[rows] * chance.sum() / chance[rows]).mean()
        return gain

    def pushes(self, count: int) -> Tensor:
        """The gain from letting the nested simulation say whether paths are held off a barrier: ()."""
        barriers, decision, total = self.strategy.barriers, self.decision, self.x.new_zeros(())
        if barriers is None or decision.model.constraint is None:
            return total
        # A push and a touch lead to unlike states, whose nested paths share little of their noise.
        worth = barriers.within(decision.t - self.h, self.h, functools.partial(self._worth, care=4))
        for rows, touches, push, gain in barriers.threats(decision.t - self.h, self.x, self.h, decision.phi):
            closeness = 1 / (1 + (gain / (_CLOSE * self.strategy.size)).square())
            if (chance := self.weight[rows] * touches * closeness).any():
                picked = self.stream.systematic(chance, -(-count // len(barriers.faces)))
                judged = Push(*(part[picked] for part in push)).gain(decision.constraint, worth)
                total += (judged.abs() * (judged * gain[picked] < 0) / closeness[picked]).mean() * chance.sum()
        return total

    def missed_moves(self, coordinates: Coordinates, count: int) -> Tensor:
        """(count,), whose mean is what the wide search gains."""
        decision, x = self.decision, self.x[self.stream.systematic(self.weight, count)]
        own, wide = decision.moves(x), wide_moves(decision, coordinates, x, self.stream)
        other = (wide, decision.support(x, wide))
        gain = (decision.net(*other) - decision.net(*own)).nan_to_num(0.0, 0.0, 0.0).clamp_min(0)
        if decision.network is not None:  # whose errors a wide search collects
            rows = gain.topk(count // 8).indices
            rows = rows[gain[rows] > 1e-4 * self.strategy.size]
            if len(rows):
                theirs, ours = (decision.net(ends[rows], support[rows], self._worth) for ends, support in (other, own))
                gain[rows] = (theirs - ours).clamp_min(0)
        return gain * self.weight.sum()

    def _worth(self, x: Tensor, care: int = 1) -> Tensor:
        """Just before the events, if the network makes their choices and the nested simulation values them."""
        cash, ends, x = through_events(self.events, self.decision.t, x, self.decision.later)
        alive = (~ends).nonzero()[:, 0]
        return cash.index_add(0, alive, self.nested(x[alive], pairs=care * self.pairs))

    def _rivals(self, ends: Tensor, value: Tensor) -> tuple[Tensor, Tensor]:
        """The best ends (n, d) other than ``ends``, and by how much (n,) they are worse. Staying is one of them."""
        decision, x, strategy = self.decision, self.x, self.strategy
        moved, lift = (ends != x).any(1), value - decision.phi(x)
        rival, margin = x.clone(), lift.masked_fill(~moved, torch.inf)
        unit = strategy.unit.to(x)
        tactics = [t for t in self.tactics if isinstance(t.propose, Crossing)]
        for offer in decision.offers(x, tactics):
            behind = lift[offer.rows] - offer.gain
            differs = ((offer.ends - ends[offer.rows]).abs() > 1e-2 * unit * x[offer.rows].abs()).any(1)
            better = differs & (behind < margin[offer.rows])
            rival[offer.rows[better]], margin[offer.rows[better]] = offer.ends[better], behind[better]
        return rival, margin.clamp_min(0)

    def _margins_of_choice(self, x: Tensor, close: float) -> Tensor:
        """Roughly how wrong the network would have to be for a choice to change: (n,)."""
        decision, margin = self.decision, torch.full_like(x[:, 0], 32 * close)

        flags = [place.flag for place in decision.model.places if place.flag is not None]

        def ends(error: float) -> Tensor:
            """Whether the claim does, and each trade of a book: (n, 1 + flags)."""
            outcome = through_events(
                self.events, decision.t, x, lambda u: decision.later(u) + error * (1 - u[:, flags].sum(1))
            )
            return torch.cat([outcome.ends[:, None], outcome.x[:, flags] > 0], dim=1)

        for error in (close * 2.0**k for k in range(4, -2, -1)):
            margin = margin.masked_fill((ends(error) != ends(-error)).any(1), 0.7 * error)
        return margin
