"""The Greeks at t = 0 and x0 from a strategy, by the likelihood ratio of each step.

By the envelope theorem the strategy is held fixed. From each knot a pair of antithetic paths runs to the next network.
Half of their difference goes with the odd scores, and their mean less the value at the start with the even ones.
"""

import itertools
import math
from typing import Any

import torch
from torch import Tensor

from cbsde_pl.error_bar.earnings import REPLICATES, Earnings, first_score
from cbsde_pl.risk.greeks import from_the_equation
from cbsde_pl.risk.names import GREEKS, left_out
from cbsde_pl.sampling.random import Stream
from cbsde_pl.strategy.noise import SobolPaths, bridged, loadings
from cbsde_pl.strategy.rollout import Strategy
from cbsde_pl.strategy.timetable import pieces
from cbsde_pl.training.ranks import Ranks

#: Delta and gamma come from a network at least this share of T ahead, since the paths to it smooth its errors away.
_SMOOTHING = 1 / 16


def at_start(strategy: Strategy, paths: int, stream: Stream) -> tuple[Tensor, Tensor]:
    """Delta (replicates, noises) and gamma (replicates, noises, noises), from an early network."""
    model, times = strategy.model, strategy.timetable.times
    knot = next(k for k in strategy.timetable.knots if times[k] >= _SMOOTHING * model.maturity)
    x0, count, deltas, gammas = model.x0.to(stream.device), max(2, paths // (2 * REPLICATES)), [], []
    score = first_score(strategy).to(x0)
    for place in range(REPLICATES):
        sobol = SobolPaths(model, times, sorted({0, 1, knot}), stream.branch(place))
        steps = [torch.cat([db, -db]) for db in sobol.draw(count)]
        up, down = strategy.earned(x0.repeat(2 * count, 1), 0, knot, steps).tensor_split(2)
        w, even = steps[0][:count] @ score, (up + down) / 2
        deltas.append((up - down) @ w / (2 * count))
        gammas.append((w.T * (even - even.mean())) @ w / (count - 1) - (deltas[-1] / x0[: model.noises]).diag())
    return torch.stack(deltas).cpu(), torch.stack(gammas).cpu()


def strategy_greeks(
    strategy: Strategy, price: float, delta: tuple[list[float], list[float]], paths: int, seed: int
) -> dict[str, Any]:
    """As a solution's. ``delta`` is the quote's own, with its noise."""
    model, stream, absent = strategy.model, Stream(seed, "greeks"), left_out(strategy.model)
    count = max(2, paths // REPLICATES)
    blocks = [min(count - done, 2**13) for done in range(0, count, 2**13)]
    sums = [_exposures(strategy, blocks, stream.branch(place)) for place in range(REPLICATES)]
    found = {name: torch.stack([each[name] for each in sums]) for name in sums[0]}
    deltas, found["gamma"] = at_start(strategy, max(paths, 2**18), stream.branch("start"))
    x0, slopes = model.x0.repeat(REPLICATES, 1), torch.nn.functional.pad(deltas, (0, len(model.memory)))
    found["theta"] = from_the_equation(
        model, 0.0, x0, x0.new_full((REPLICATES,), price - float(model.opening.cash)), slopes, found["gamma"]
    )
    if model.is_deferred:
        found["rho"] += _deferral(strategy, stream.branch("deferral"))
    kept = [name for name in GREEKS if name in found and name not in absent]
    noise = {name: (found[name].std(0) / math.sqrt(REPLICATES)).tolist() for name in kept}
    return {
        "delta": delta[0],
        **{name: found[name].mean(0).tolist() for name in kept},
        "noise": {"delta": delta[1], **noise},
        "left_out": absent,
    }


def _deferral(strategy: Strategy, stream: Stream) -> float:
    """The part of rho from the discount between a fixing and its payment, on the same paths."""
    shift, prices = 1e-7, []
    for model in (strategy.model, strategy.model.with_rate_shift(shift)):
        earnings = Earnings(strategy.replaced(model), stream, Ranks())
        earnings.extend(2**9)
        prices.append(float(earnings.figures()[0][0]))
    return (prices[1] - prices[0]) / shift


def _exposures(strategy: Strategy, blocks: list[int], stream: Stream) -> dict[str, Tensor]:
    """One replicate of the Greeks that are sums over time, from ``blocks`` of so many paths."""
    model, timetable, dim = strategy.model, strategy.timetable, strategy.model.noises
    times, sobol = timetable.times, SobolPaths(model, timetable.times, timetable.knots, stream)
    # For each step, discounted: the value, the cash in each asset, and the second derivatives in the logs.
    value, cash, bend = (model.x0.new_zeros(timetable.last, *shape) for shape in ((), (dim,), (dim, dim)))
    scores = [torch.linalg.inv(loadings(model, t, end - t)).T / (end - t) for t, end in itertools.pairwise(times)]
    costs, proportional = model.x0.new_zeros(()), model.constraint is not None and model.constraint.proportional
    for count in blocks:
        x, rows, weight = model.x0.repeat(count, 1), torch.arange(count), model.x0.new_full((count,), 1 / sum(blocks))
        spent = torch.zeros_like(weight)
        for total, (first, last) in zip(sobol.totals(count), itertools.pairwise(timetable.knots), strict=True):
            steps = list(bridged(total[rows], times[first : last + 1], stream, mirrored=True))
            earned, both, paid = x.new_zeros(2 * len(x)), torch.cat([weight, weight]) / 2, []
            for arrival in strategy.walk(x.repeat(2, 1), first, last, steps):
                earned.index_add_(0, arrival.rows, arrival.earned)
                paid.append(both[arrival.rows] @ arrival.earned)
            up, down = earned.tensor_split(2)
            even = (up + down) / 2
            even = weight * (even - (strategy.decisions[first].later(x) if first else even.mean()))
            for k, db in enumerate(steps, first):
                w = db[: len(x)] @ scores[k]
                value[k] += sum(paid[k - first :])
                cash[k] += (weight * (up - down) / 2) @ w
                bend[k] += (w.T * even) @ w - even.sum() * scores[k].T @ scores[k] * (times[k + 1] - times[k])
            # The first of each pair goes on, and must be taken through the events at the knot.
            ahead = min(last + 1, timetable.last)
            onward = [*(db[: len(x)] for db in steps), torch.zeros_like(steps[0][: len(x)])]
            for arrival in itertools.islice(strategy.walk(x, first, ahead, onward), last - first):
                spent[rows[arrival.rows]] += arrival.support
                charged = (
                    spent[rows[arrival.rows]] * arrival.earned if proportional else arrival.support * arrival.weight
                )
                costs += weight[arrival.rows] @ charged
            alive = arrival.onward.nonzero()[:, 0]
            if not len(alive):
                break
            x, rows, weight = (
                arrival.x[alive],
                rows[arrival.rows[alive]],
                (weight[arrival.rows] * arrival.onward)[alive],
            )
    return _by_the_equation(strategy, value, cash, bend - cash.diag_embed()) | {"limit": -costs}


def _by_the_equation(strategy: Strategy, value: Tensor, cash: Tensor, gammas: Tensor) -> dict[str, Tensor]:
    """What each parameter changes in the pricing equation, summed over the steps' values, cash and cash gammas."""
    model, totals = strategy.model, dict[str, Any]()
    for k, ends in enumerate(itertools.pairwise(strategy.timetable.times)):
        for t, h in pieces(model, *ends):
            factor = loadings(model, t, 0.0)
            covariance = factor.T @ factor
            sigma = covariance.diagonal().sqrt()
            foreign = model.dynamics.market.currencies
            rates = {
                "rho": (cash[k][~foreign.is_foreign] if foreign else cash[k]).sum() - value[k],
                "dividend": -cash[k],
                "vega": (covariance * gammas[k]).sum(1) / sigma + (foreign.slopes(t) * cash[k] if foreign else 0),
                "correlation": (sigma[:, None] * sigma * gammas[k]).fill_diagonal_(0.0),
            }
            totals = {name: totals.get(name, 0.0) + rate * h for name, rate in rates.items()}
    return totals
