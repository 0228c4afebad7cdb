"""Ways to improve the moves of a facelift search. Each suits a kind of function, and none can make a move worse."""

import dataclasses
from collections.abc import Callable

import torch
from torch import Tensor

from cbsde_pl.problem.constraints.base import Constraint
from cbsde_pl.sampling.blocks import block_rows
from cbsde_pl.sampling.random import Stream
from cbsde_pl.search.objective import Moves, ray, shrink

_STRETCHES = torch.tensor([0.1, 0.3, 0.5, 0.7, 0.85, 0.95, 1.0, 1.05, 1.2, 1.5, 2.0, 3.0, 6.0], dtype=torch.float64)


def along_axes(moves: Moves, grid: Tensor, zooms: int, find_jumps: bool) -> None:
    """Search each axis alone from x, then move the k best axes together, for every k."""
    axes = moves.objective.unit.diag()[moves.objective.axes]
    dim = len(axes)
    steps, scores = zip(*(moves.line(ray(axis[None]), grid, zooms, find_jumps) for axis in axes), strict=True)
    if dim > 1:
        ranks = torch.stack(scores, dim=1).argsort(1, descending=True).argsort(1)
        full = torch.stack(steps, dim=1)
        counts = torch.linspace(2, dim, min(dim - 1, 16), device=full.device).round()
        moves.offer((full[:, None] * (ranks[:, None] < counts[:, None])) @ axes)


def along_directions(moves: Moves, directions: Tensor, grid: Tensor, zooms: int, find_jumps: bool) -> None:
    """Search each of ``directions`` (m, d) from x."""
    for direction in directions:
        moves.line(ray(direction[None] / (direction / moves.objective.unit).abs().max()), grid, zooms, find_jumps)


def to_candidates(moves: Moves, candidates: Tensor, heights: Tensor) -> None:
    """Go to the best of ``candidates`` (m, d), where φ is ``heights`` (m,). It costs one more value of φ a point."""
    best, rows = [], block_rows(max(1, 2**18 // candidates.numel()), candidates.numel(), candidates.device)
    for start in range(0, len(moves), rows):
        some = moves[start : start + rows]
        v = candidates - some.x[:, None]
        costs = some.costs(v if len(moves.objective.axes) == v.shape[2] else some.clip(v), heights)
        best.append((heights - costs).nan_to_num(nan=-torch.inf).argmax(1))
    moves.offer((candidates[torch.cat(best)] - moves.x)[:, None])


def borrow_directions(moves: Moves, known: Tensor, zooms: int, stream: Stream) -> None:
    """Search along another point's move, from ``known`` (m, d). On a basket all points share one best direction."""
    direction = known[stream.integers(len(known), len(moves))]
    own, other = ((v / moves.objective.unit).norm(dim=1, keepdim=True) for v in (moves.v, direction))
    moves.line(ray(direction * torch.where(own > 0, own / other, 1.0)), _STRETCHES, zooms, find_jumps=zooms > 4)


def towards_centre(moves: Moves, ends: Tensor, zooms: int) -> None:
    """Search the line to the middle of other moves' ``ends`` (m, d), which finds the near side of a small hill."""
    moves.line(ray(ends.mean(0) - moves.x), torch.linspace(0, 1, 11, dtype=torch.float64), zooms, find_jumps=True)


def filled(constraint: Constraint, v: Tensor) -> Tensor:
    """Moves (n, k, d), with their short components lengthened to a multiple of a net limit's weights if that pays."""
    for weights in constraint.cheap_directions(v.shape[2]).to(v):
        start, cost = v, constraint.quick_support(v)
        # The cost is linear between the multiples at which one more asset is filled up.
        for i in weights.nonzero()[:, 0].tolist():
            level = start[..., i, None] / weights[i] * weights
            trial = torch.where(level * (level - start) > 0, level, start)
            tried = constraint.quick_support(trial)
            v, cost = torch.where((tried < cost)[..., None], trial, v), torch.minimum(tried, cost)
    return v


def sweep(moves: Moves, ends: Tensor, known: Tensor, grid: Tensor, zooms: int, stream: Stream) -> None:
    """Search one axis after the other from the current move.

    Besides ``grid``, each axis tries no move at all, and where the ``known`` moves (m, d) took it: ``ends`` (m, d).
    """
    n, axes = len(moves), moves.objective.axes
    for i in (axes[k] for k in stream.permutation(len(axes)).tolist()):
        unit, base = moves.objective.unit[i], moves.v.clone()
        base[:, i] = 0
        now = moves.v[:, i : i + 1]
        steps = [now + grid.to(now) * unit, torch.zeros_like(now)]
        if zooms:
            longest = moves.v.abs().amax(1, keepdim=True)
            steps += [now / 2, longest, -longest]
        if len(destinations := ends[known[:, i] != 0, i]):
            steps.append(destinations[stream.integers(len(destinations), n, 2)] - moves.x[:, i : i + 1])
        axis = torch.zeros_like(base[:1]).index_fill_(1, torch.tensor(i, device=base.device), 1.0)
        moves.line(ray(axis, base), torch.cat(steps, dim=1).sort(1).values, zooms)


def cheapest_subsets(moves: Moves, ends: Tensor, known: Tensor, stream: Stream) -> None:
    """Take the k axes that are cheapest to move to where the ``known`` moves (m, d) took them, for every k.

    It finds which assets to move where several must move together, and a move of fewer gains nothing.
    """
    axes, steps = torch.eye(ends.shape[1]).to(ends), []
    for sign in (1, -1):
        # The level of each axis is drawn anew at each call, so that a claim with several gets to try them all.
        levels = torch.where(sign * known > 0, ends, torch.nan).nanquantile(stream.uniform(1)[0], dim=0)
        steps.append((sign * (levels - moves.x)).nan_to_num().clamp_min(0) * sign)
    up, down = steps
    rising, falling = (moves.objective.constraint.quick_support(sign * axes) for sign in (1, -1))
    both = torch.where((down == 0) | ((up > 0) & (up < -down)), up, down)
    for step in (up, down, both) if up.any() and down.any() else (both,):
        costs = (torch.where(step > 0, rising, falling) * step.abs()).masked_fill(step == 0, torch.inf)
        counts = torch.arange(1, int(costs.isfinite().sum(1).max()) + 1, device=step.device)
        if len(counts):
            subsets = step[:, None] * (costs.argsort(1).argsort(1)[:, None] < counts[:, None])
            moves.offer(filled(moves.objective.constraint, subsets))


def slide(moves: Moves, zooms: int) -> None:
    """Slide along the level set of φ at x + v to a cheaper point of it. It needs no derivative, so it suits a cliff."""
    v, constraint = moves.v.clone(), moves.objective.constraint
    normal = _level_normal(moves)
    cost, height = constraint.support(v)[:, None], (normal * v).sum(1, keepdim=True)
    normal = (normal * cost / height).nan_to_num(0.0, 0.0, 0.0)
    for length in (100.0, 1.5, 0.2):
        step = (length * v.square().sum(1, keepdim=True) / cost).nan_to_num(1.0, 1.0).clamp_min(1e-100)
        low, high = torch.full_like(cost, 1e-3), torch.full_like(cost, 10.0)
        for _ in range(22):  # the multiplier that keeps the height
            middle = (low * high).sqrt()
            trial = shrink(constraint, v + step * middle * normal, step).clamp(moves.least, moves.most)
            enough = (trial * normal).sum(1, keepdim=True) >= cost
            low, high = torch.where(enough, low, middle), torch.where(enough, middle, high)
        moves.line(ray(trial), _STRETCHES[3:10], zooms, find_jumps=True)


def _level_normal(moves: Moves) -> Tensor:
    """From the distance along each axis to a level of φ just under its value at x + v: (n, d)."""
    v, unit = moves.v, moves.objective.unit
    level = moves.heights(torch.stack([v, 0.98 * v], dim=1)).mean(1, keepdim=True)
    reach = unit.diag() * (v / unit).norm(dim=1)[:, None, None]

    def below(distance: Tensor) -> Tensor:
        return moves.heights(moves.clip(torch.addcmul(v[:, None], distance[..., None], reach))) < level

    back = torch.where(v > 0, -1.0, 1.0).to(v)
    sign = torch.where(below(3 * back), back, -back)
    low, high = torch.full_like(v, 1e-6), torch.full_like(v, 3.0)
    for _ in range(13):
        middle = (low * high).sqrt()
        crossed = below(sign * middle)
        low, high = torch.where(crossed, low, middle), torch.where(crossed, middle, high)
    return torch.where(high < 3, -sign / (high * unit), 0.0)


def jitter(moves: Moves, zooms: int, stream: Stream) -> None:
    """Turn the move a little at random and search along it, for what no other heuristic foresees."""
    unit = moves.objective.unit
    length = (moves.v / unit).abs().amax(1, keepdim=True) * 10 ** (-2.5 * stream.uniform(len(moves), 1))
    mask = (moves.v != 0) | (stream.uniform(*moves.v.shape) < 0.3)
    moves.line(ray(moves.v + mask * length * unit * stream.normal(*moves.v.shape)), _STRETCHES[3:10], zooms)


def continuation(moves: Moves, reach: float, improve: Callable[[Moves], None]) -> None:
    """Start afresh with moves almost free, so as to reach the high ground, then raise their cost to the true one."""
    objective = moves.objective
    lower = torch.maximum(objective.lower, moves.x.amin(0) - reach * objective.unit)
    upper = torch.minimum(objective.upper, moves.x.amax(0) + reach * objective.unit)
    restart = Moves.start(objective, moves.x)
    for factor in (0.03, 0.4, 1.0):
        restart = restart.under(
            dataclasses.replace(objective, cost_factor=factor * objective.cost_factor, lower=lower, upper=upper)
        )
        improve(restart)
    moves.offer(restart.v[:, None])


def ascend(moves: Moves, gradient: Callable[[Tensor], Tensor], iterations: int) -> None:
    """Proximal gradient ascent from the current move, with a step for each point, for a smooth φ."""
    objective = moves.objective
    metric = objective.unit.square() if objective.constraint.separable else objective.unit.square().mean()
    step = torch.full_like(moves.x[:, :1], 0.3 * len(objective.axes) ** 0.5 / objective.size)
    if objective.constraint.proportional:  # ``gradient`` is then that of log φ
        step *= 0.3 * objective.size
    active = torch.arange(len(moves), device=step.device)
    factors = step.new_tensor([0.6, 2.5])
    for _ in range(iterations):
        some = moves[active]
        slope, steps = gradient(some.x + some.v), step[active] * factors
        scaled = steps[..., None] * metric
        trials = shrink(objective.constraint, some.v[:, None] + scaled * slope[:, None], scaled)
        before, resting = some.score.clone(), ~(trials.any(2).any(1) | some.v.any(1))
        best, index = some.offer(trials)[0].max(1)
        gain = best - before
        step[active] = torch.where(gain[:, None] > 0, steps.gather(1, index[:, None]), step[active] / 8)
        moves[active] = some
        tiny = 1e-5 * objective.size
        active = active[~resting & (gain.abs() > tiny)]
        if not len(active):
            break
