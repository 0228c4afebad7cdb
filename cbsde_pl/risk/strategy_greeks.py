"""The Greeks at t = 0 and x0 from a strategy, which by the envelope theorem is held fixed.

What changes the law of the steps comes by their likelihood ratio. From each knot a pair of antithetic paths runs to the
next network, and each path's earnings, less the value at its start, go with its scores. What changes the earnings of a
given path, as the discount, the cost of a move and a bridge's variance do, comes by a difference on common paths.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from cbsde_pl.error_bar.earnings import REPLICATES, Earnings
from cbsde_pl.problem.events.base import through_events
from cbsde_pl.risk.greeks import from_the_equation
from cbsde_pl.risk.names import GREEKS, left_out, vega_expiries, with_vega_by_expiry
from cbsde_pl.risk.strategy_scores import Scores
from cbsde_pl.risk.strategy_start import at_start
from cbsde_pl.sampling.random import Stream
from cbsde_pl.strategy.rollout import Arrival, Strategy
from cbsde_pl.training.ranks import Ranks

#: The shift of a parameter that changes no decision, and the relative one of a bridge's variance, which may.
_SHIFT, _TILT = 1e-6, 0.05


def strategy_greeks(
    strategy: Strategy, price: float, delta: tuple[list[float], list[float]], paths: int, seed: int
) -> dict[str, Any]:
    """As a solution's. ``delta`` is the quote's own, with its noise."""
    model, stream, absent = strategy.model, Stream(seed, "greeks"), left_out(strategy.model)
    count, scores = max(2, paths // REPLICATES), Scores(model)
    blocks = [min(count - done, 2**13) for done in range(0, count, 2**13)]
    sums = [_by_ratio(strategy, scores, blocks, stream.branch(place)) for place in range(REPLICATES)]
    found = {name: torch.stack([each[name] for each in sums]) for name in sums[0]}
    for name, slopes in _on_common_paths(strategy, scores, max(2, count // 8), stream.branch("common")):
        found[name] = found.get(name, 0) + slopes
    deltas, found["gamma"] = at_start(strategy, max(paths, 2**17), stream.branch("start"), Ranks(), gamma=True)
    x0, slopes = model.x0.repeat(REPLICATES, 1), torch.nn.functional.pad(deltas, (0, len(model.memory)))
    found["theta"] = from_the_equation(
        model, 0.0, x0, x0.new_full((REPLICATES,), price - float(model.opening.cash)), slopes, found["gamma"]
    )
    early = found["vega"][:, :-1] if "vega" in found else x0
    found |= {"vega": found["vega"][:, -1]} if "vega" in found else {}
    kept = [name for name in GREEKS if name in found and name not in absent]
    noise = {name: (found[name].std(0) / math.sqrt(REPLICATES)).tolist() for name in kept}
    greeks = {
        "delta": delta[0],
        **{name: found[name].mean(0).tolist() for name in kept},
        "noise": {"delta": delta[1], **noise},
        "left_out": absent,
    }
    spread = (early - early.mean(0)).norm(dim=0) / math.sqrt(REPLICATES * (REPLICATES - 1))
    return with_vega_by_expiry(greeks, vega_expiries(model), early.mean(0).numpy(), spread.numpy())


def _on_common_paths(strategy: Strategy, scores: Scores, count: int, stream: Stream) -> Iterator[tuple[str, Tensor]]:
    """Parts of the Greeks by name, each (replicates, ...), from ``count`` paths in each replicate."""
    model, timetable, dim = strategy.model, strategy.timetable, strategy.model.noises

    def earned(variant: Strategy, share: int = 1) -> Tensor:
        earnings = Earnings(variant, stream, Ranks())
        earnings.extend(max(2, count // share))
        return earnings.means()

    spans = [end - start for start, end in itertools.pairwise(timetable.times)]
    discounts = tuple(discount * math.exp(-_SHIFT * h) for discount, h in zip(timetable.discounts, spans, strict=True))
    dearer = strategy.replaced(model.with_rate_shift(_SHIFT))
    dearer.timetable, base = dataclasses.replace(timetable, discounts=discounts), earned(strategy)
    yield "rho", (earned(dearer) - base) / _SHIFT
    if model.constraint is not None:
        yield "limit", (earned(dataclasses.replace(strategy, fee=1 + _SHIFT)) - base) / _SHIFT
    if not (barriers := strategy.barriers) or not scores.shifted:
        return

    def tilted(tilt: Any, size: float, share: int) -> Tensor:
        up, down = (barriers.tilted(functools.partial(tilt, side * size)) for side in (1, -1))
        ends = [earned(dataclasses.replace(strategy, barriers=each), share) for each in (up, down)]
        return (ends[0] - ends[1]) / (2 * size)

    sizes, buckets = (_TILT * strategy.unit[:dim] / math.sqrt(model.maturity)).tolist(), len(scores.shifted)
    vega, correlation = base.new_zeros(REPLICATES, buckets, dim), base.new_zeros(REPLICATES, dim, dim)
    for bucket, i in itertools.product(range(buckets), range(dim)):
        vega[:, bucket, i] = tilted(functools.partial(scores.wider, bucket, i), sizes[i], 2 * buckets)
    for i, j in itertools.combinations(range(dim), 2):
        correlation[:, i, j] = correlation[:, j, i] = tilted(
            functools.partial(scores.closer, i, j), scores.room, 4 * dim
        )
    yield from (("vega", vega), ("correlation", correlation))


def _by_ratio(strategy: Strategy, scores: Scores, blocks: list[int], stream: Stream) -> dict[str, Tensor]:
    """One replicate of the sums over time, from ``blocks`` of so many paths."""
    model, timetable, totals = strategy.model, strategy.timetable, dict[str, Any]()
    times, sobol = timetable.times, strategy.noise(stream)
    for count in blocks:
        x, rows, weight = model.x0.repeat(count, 1), torch.arange(count), model.x0.new_full((count,), 1 / sum(blocks))
        noise = sobol.draw(count)
        for first, last in itertools.pairwise(timetable.knots):
            steps = [torch.cat([db[rows], -db[rows]]) for db in itertools.islice(noise, last - first)]
            earned, states = x.new_zeros(2 * len(x)), [x.repeat(2, 1)]
            for arrival in strategy.walk(states[0], first, last, steps):
                earned.index_add_(0, arrival.rows, arrival.earned)
                if not model.dynamics.exact and arrival.k < last:
                    states.append(states[-1].index_copy(0, arrival.rows, arrival.x))
            start = strategy.decisions[first].later(x).repeat(2) if first else earned.mean()
            gains = weight.repeat(2) * (earned - start) / 2
            for place, db in enumerate(steps):
                t, end, at = times[first + place], times[first + place + 1], min(place, len(states) - 1)
                for name, part in scores.sums(t, end - t, states[at], db[:, : model.noises], gains).items():
                    totals[name] = totals.get(name, 0.0) + part
            if arrival.k < last or last == timetable.last:
                break
            kept, x, onward = _onward(strategy, arrival, len(x), stream)
            rows, weight = rows[kept], weight[kept] * onward
            if not len(rows):
                break
    return totals


def _onward(strategy: Strategy, arrival: Arrival, count: int, stream: Stream) -> tuple[Tensor, Tensor, Tensor]:
    """Those of the first ``count`` paths that go on after a knot's events: their rows, states and weights."""
    decision, own = strategy.decisions[arrival.k], (arrival.rows < count).nonzero()[:, 0]
    _, ends, x = through_events(strategy.model.events_at(decision.t), decision.t, arrival.x[own], decision.later)
    rows, weight = arrival.rows[own], arrival.onward[own] * ~ends
    # Of a path's two copies one is drawn by its weight.
    race = torch.where(weight > 0, -stream.uniform(len(rows)).log() / weight, math.inf)
    least = race.new_full((count,), math.inf).scatter_reduce_(0, rows, race, "amin")
    kept = ((race == least[rows]) & (weight > 0)).nonzero()[:, 0]
    return rows[kept], x[kept], weight.new_zeros(count).index_add_(0, rows, weight)[rows[kept]]
