"""Where a limit's cost arises, and the price of a claim with a level moved, from strategies."""

import math

import torch

from cbsde_pl.error_bar.earnings import Earnings
from cbsde_pl.problem.problem import Problem, model_of
from cbsde_pl.sampling.random import Stream
from cbsde_pl.strategy.rollout import Strategy
from cbsde_pl.training.ranks import Ranks

_PATHS = 2**15


def lifts(strategy: Strategy, seed: int) -> tuple[list[dict[str, float]], list[float]]:
    """The mean discounted lifts along paths that make no moves, by date and by asset."""
    model, timetable = strategy.model, strategy.timetable
    noise = strategy.noise(Stream(seed, "lifts")).draw(_PATHS)
    by_date, by_asset, axes = [], model.x0.new_zeros(model.noises), torch.eye(model.dim).double()[: model.noises]
    for arrival in strategy.replaced(model, moving=False).walk(model.x0.repeat(_PATHS, 1), 0, timetable.last, noise):
        decision, x = strategy.decisions[arrival.k], arrival.arrived
        ends, support = decision.moves(x)
        lift, chart = (
            arrival.weight * (decision.net(ends, support) - decision.phi(x)) / _PATHS,
            decision.constraint.chart,
        )
        moves = chart(ends) - chart(x)
        # By what each asset's part of the move would cost alone, or by its length where that is 0 or infinite.
        alone = decision.constraint.support(moves[:, None] * axes)
        usable = (alone.sum(1, keepdim=True) > 0) & alone.isfinite().all(1, keepdim=True)
        shares = torch.where(usable, alone, moves[:, : model.noises].abs())
        by_asset += lift @ (shares / shares.sum(1, keepdim=True).clamp_min(1e-300))
        by_date.append({"t": decision.t, "reserve": float(lift.sum())})
    return by_date, by_asset.tolist()


def rough_price(free: Strategy, seed: int, problem: Problem) -> float:
    """Of a claim without a limit, by the choices of ``free`` and on the same paths for each claim."""
    earnings = Earnings(free.replaced(model_of(problem)), Stream(seed, "shift"), Ranks())
    earnings.extend(2 ** round(math.log2(_PATHS / (3 + free.timetable.last) ** 0.5)))
    return earnings.figures()[0]
