"""Where a limit's cost arises, and the price of a claim with a level moved, from strategies."""

import dataclasses
import math

import torch
from torch import Tensor

from cbsde_pl.error_bar.earnings import Earnings
from cbsde_pl.problem.constraints.base import Constraint
from cbsde_pl.problem.problem import Problem, model_of
from cbsde_pl.sampling.random import Stream
from cbsde_pl.strategy.rollout import Strategy
from cbsde_pl.training.ranks import Ranks

_PATHS = 2**15


def lifts(strategy: Strategy, seed: int) -> tuple[list[dict[str, float]], list[float]]:
    """The mean discounted lifts along paths that make no moves, by date and by asset. A barrier's count at the next."""
    model, timetable = strategy.model, strategy.timetable
    still = strategy.replaced(dataclasses.replace(model, constraint=None), moving=False)
    noise, x = still.noise(Stream(seed, "lifts")).draw(_PATHS), model.x0.repeat(_PATHS, 1)
    by_date, by_asset, dates = [], model.x0.new_zeros(model.noises), {k for group in timetable.groups for k in group}
    onward = x.new_ones(_PATHS)
    for arrival in still.walk(x, 0, timetable.last, noise):
        decision, start = strategy.decisions[arrival.k], timetable.times[arrival.k - 1]
        (ends, support), chart = decision.moves(arrival.arrived), decision.constraint.chart
        gain = decision.net(ends, support) - decision.phi(arrival.arrived)
        parts = [(arrival.weight * gain, chart(ends) - chart(arrival.arrived))]
        threats = strategy.barriers.threats(start, x, decision.t - start, decision.phi) if strategy.barriers else ()
        for rows, chance, push, gain in threats:
            parts.append((onward[rows] * chance * gain.clamp_min(0), chart(push.inside) - chart(push.past)))
        lift, moves = (torch.cat(column) for column in zip(*parts, strict=True))
        by_asset += lift / _PATHS @ _shares(decision.constraint, moves, model.noises)
        by_date += [{"t": decision.t, "reserve": float(lift.sum()) / _PATHS}] * (arrival.k in dates)
        x, onward = arrival.x, arrival.onward
    return by_date, by_asset.tolist()


def _shares(constraint: Constraint, moves: Tensor, assets: int) -> Tensor:
    """(n, assets), by what each asset's part of a move would cost alone, or by its length if that is 0 or ∞."""
    alone = constraint.support(moves[:, None] * torch.eye(moves.shape[1]).double()[:assets])
    usable = (alone.sum(1, keepdim=True) > 0) & alone.isfinite().all(1, keepdim=True)
    shares = torch.where(usable, alone, moves[:, :assets].abs())
    return shares / shares.sum(1, keepdim=True).clamp_min(1e-300)


def rough_price(free: Strategy, seed: int, problem: Problem) -> float:
    """Of a claim without a limit, by the choices of ``free`` and on the same paths for each claim."""
    earnings = Earnings(free.replaced(model_of(problem)), Stream(seed, "shift"), Ranks())
    earnings.extend(2 ** round(math.log2(_PATHS / (3 + free.timetable.last) ** 0.5)))
    return earnings.figures()[0]
