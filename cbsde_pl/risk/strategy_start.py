"""Delta and gamma at t = 0 and x0, from a strategy's paths to an early network."""

import itertools
import math

import torch
from torch import Tensor

from cbsde_pl.error_bar.earnings import REPLICATES
from cbsde_pl.problem.events.base import through_events
from cbsde_pl.problem.problem import Model
from cbsde_pl.sampling.random import Stream
from cbsde_pl.strategy.noise import loadings
from cbsde_pl.strategy.rollout import Strategy
from cbsde_pl.training.ranks import Ranks

#: The network lies at least this share of T ahead, since the paths to it smooth its errors away.
_SMOOTHING = 1 / 4
#: The likelihood ratio of a first step is too noisy if that is shorter than this share of T.
_SHORT = 1 / 32
#: A difference spans this share of a standard deviation up to the first event that tells paths apart.
_BUMP = 0.1
#: Differences get fewer paths once their starts take more than so many steps in all.
_STEPS = 64


def at_start(strategy: Strategy, paths: int, stream: Stream, ranks: Ranks, gamma: bool) -> tuple[Tensor, Tensor]:
    """Delta (replicates, noises) and gamma (replicates, noises, noises), which may be left at 0 unless asked for."""
    model, timetable, dim = strategy.model, strategy.timetable, strategy.model.noises
    needs_networks = model.constraint is not None or any(event.is_choice for event in model.events)
    # Networks that serve blocks of dates are rougher.
    dense = len(model.event_times) > 2 * len(timetable.knots)
    horizon = model.maturity * (_SMOOTHING * (1 + dense) if needs_networks else 1 - 1e-9)
    knot = next(k for k in timetable.knots if timetable.times[k] >= horizon)
    by_ratio = model.dynamics.exact and not model.barriers and timetable.times[1] >= _SHORT * model.maturity
    found = model.x0.new_zeros(REPLICATES, dim + 1, dim)
    work = 1 if by_ratio else max(1, knot * dim * (dim + 1 if gamma else 2) // _STEPS)
    count = max(2, (1 + (dense and not gamma)) * paths // (2 * REPLICATES) >> min(work.bit_length() - 1, 5))
    for place in range(ranks.rank, REPLICATES, ranks.size):
        steps = [torch.cat([db, -db]) for db in strategy.noise(stream.branch(place), knot).draw(count)]
        found[place] = (_by_ratio(strategy, steps) if by_ratio else _by_differences(strategy, steps, gamma)).cpu()
    found = ranks.sum(found).cpu()
    return found[:, 0], found[:, 1:]


def gain_today(strategy: Strategy, stream: Stream) -> float:
    """The most that a move at t = 0 gains, along an axis or along all of them at once."""
    model, knot, constraint = strategy.model, strategy.timetable.knots[1], strategy.decisions[1].constraint
    x0, axes = model.x0.to(stream.device)[None], torch.eye(model.dim).double()[model.dynamics.is_traded]
    lines = torch.cat([axes, axes.sum(0, keepdim=True)]) * strategy.unit
    lengths = torch.tensor([0.1, 0.25, 0.5, 1, 2, 3]) * math.sqrt(strategy.timetable.times[knot] / model.maturity)
    ends = x0 * (torch.cat([lengths, -lengths])[:, None, None] * lines).flatten(0, 1).exp().to(x0)
    stay, heights = strategy.expected(torch.cat([x0, ends]), 0, knot, 2**9, stream, common=True).tensor_split([1])
    support = constraint.support(constraint.chart(ends) - constraint.chart(x0))
    return float((heights - constraint.charge(heights, support) - stay).nan_to_num(0.0, 0.0, 0.0).max())


def _by_ratio(strategy: Strategy, steps: list[Tensor]) -> Tensor:
    """Delta above gamma, (1 + noises, noises), by the likelihood ratio of the first of the antithetic ``steps``."""
    model, h, count = strategy.model, strategy.timetable.times[1], len(steps[0]) // 2
    x0 = model.x0.to(steps[0])
    up, down = strategy.earned(x0.repeat(2 * count, 1), 0, len(steps), steps).tensor_split(2)
    w = steps[0][:count] @ torch.linalg.inv(loadings(model, 0.0, h)).T.to(x0) / h / x0[: model.noises]
    delta, even = (up - down) @ w / (2 * count), (up + down) / 2
    return torch.cat(
        [delta[None], (w.T * (even - even.mean())) @ w / (count - 1) - (delta / x0[: model.noises]).diag()]
    )


def _by_differences(strategy: Strategy, steps: list[Tensor], gamma: bool) -> Tensor:
    """The same by central differences on common paths."""
    model, dim, count = strategy.model, strategy.model.noises, len(steps[0])
    sizes = _bumps(strategy, strategy.timetable.times[len(steps)]).to(steps[0])
    axes, pairs = torch.eye(model.dim).to(sizes)[:dim] * sizes[:, None], list(itertools.combinations(range(dim), 2))
    lines = torch.stack([*axes, *(axes[i] + axes[j] for i, j in pairs if gamma)])
    starts, means = model.x0.to(sizes) + torch.cat([lines, -lines, 0 * lines[: int(gamma)]]), []
    for some in starts.split(max(1, strategy.rows(sizes.device) // count)):
        increments = (db.repeat(len(some), 1) for db in steps)
        earned = strategy.earned(some.repeat_interleave(count, 0), 0, len(steps), increments)
        means.append(earned.view(-1, count).mean(1))
    up, down, middle = torch.cat(means).tensor_split([len(lines), 2 * len(lines)])
    curvature = sizes.new_zeros(dim, dim)
    if gamma:
        bends = up + down - 2 * middle
        curvature = bends[:dim].diag()
        for (i, j), bend in zip(pairs, bends[dim:], strict=True):
            curvature[i, j] = curvature[j, i] = (bend - bends[i] - bends[j]) / 2
    return torch.cat([((up - down)[:dim] / (2 * sizes))[None], curvature / (sizes[:, None] * sizes)])


def _bumps(strategy: Strategy, horizon: float) -> Tensor:
    """(noises,), which stay short of the barriers and of the market's bounds."""
    model, market = strategy.model, strategy.model.dynamics.market
    x0, h = model.x0[: model.noises], strategy.timetable.times[1]
    span = _calm(model, horizon / 2)
    deviations = loadings(model, 0.0, span).norm(dim=0) * torch.where(market.is_traded, x0, 1.0)
    sizes = (_BUMP * math.sqrt(span) * deviations).minimum(torch.minimum(x0 - market.floor, market.ceiling - x0) / 2)
    if strategy.barriers:
        ends = model.x0 + torch.eye(model.dim).double()[: model.noises] * sizes[:, None]
        passage = strategy.barriers.passage(0.0, model.x0.repeat(len(ends), 1), h, ends)
        moved = strategy.barriers.passage(0.0, ends, h, ends).start - passage.start
        shares = (0.3 * passage.start.abs() / moved.abs()).nan_to_num(1.0).amin(1)
        sizes = sizes * shares.clamp(1e-4, 1)
    return sizes


def _calm(model: Model, longest: float) -> float:
    """The first time at which events treat paths differently, or ``longest`` if that is sooner."""
    normal = Stream("calm").normal(128, model.dim)
    for t in (t for t in model.event_times if 0 < t < longest):
        events, x = model.events_at(t), model.dynamics.displace(0.0, model.x0.repeat(128, 1), normal * math.sqrt(t))
        if any(event.is_choice for event in events):
            return t
        cash, ends, x = through_events(events, t, x, model.payoff)
        if torch.column_stack([cash, ends, x[:, model.noises :]]).diff(dim=0).any():
            return t
    return longest
