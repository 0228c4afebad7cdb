"""Trading a hedge, self-financing, along simulated or given prices."""

import bisect
import csv
import dataclasses
import itertools
import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
import torch
from torch import Tensor

from cbsde_pl.analysis.finite_differences import finite_differences
from cbsde_pl.analysis.tables import Table, as_text
from cbsde_pl.errors import InputError
from cbsde_pl.numerics.random import Stream
from cbsde_pl.problem.constraints import Constraint
from cbsde_pl.problem.drivers import DifferentialRates
from cbsde_pl.problem.problem import Model
from cbsde_pl.solution.solution import Solution

#: (t, x (n, d)) -> the value (n,) and the shares to hold (n, d)
Hedge = Callable[[float, Tensor], tuple[Tensor, Tensor]]

_MOST_NUMBERS = 10**8
#: A holding is at its limit if this much more of it would leave the constraint.
_MARGIN = 0.01


@dataclass(frozen=True)
class Scenarios:
    """Prices (n, len(times), d) at shared times that end at T, with a label for each path."""

    times: list[float]
    prices: Tensor
    labels: list[str]


@dataclass(frozen=True)
class Trades:
    """``holdings`` (n, times, d) are 0 at T. ``wealth`` (n, times) is before the claim is paid."""

    scenarios: Scenarios
    holdings: Tensor
    wealth: Tensor
    surplus: Tensor


def simulate(model: Model, paths: int, steps: int, seed: int) -> Scenarios:
    """Fresh paths under the problem's own drift."""
    if paths * steps * model.dim > _MOST_NUMBERS:
        raise InputError(
            f"paths × steps × dimension is above the limit of {_MOST_NUMBERS:,}. Lower --paths or --steps."
        )
    stream, h = Stream(seed, "backtest"), model.maturity / steps
    times, states = [model.maturity * k / steps for k in range(steps)], [model.x0.repeat(paths, 1)]
    for t in times:
        states.append(model.dynamics.step(t, states[-1], h, stream.normal(paths, model.dim) * math.sqrt(h)))
    return Scenarios([*times, model.maturity], torch.stack(states, dim=1), [str(i + 1) for i in range(paths)])


def read_prices(model: Model, table: Table) -> list[Scenarios]:
    """The table's paths, told apart by its optional column `path`, and grouped by their times."""
    column = table.names.index("path") if "path" in table.names else None
    rows: dict[str, list[tuple[int, np.ndarray]]] = defaultdict(list)
    for chunk in table.chunks():
        for line, cells, numbers in zip(chunk.lines, chunk.cells, chunk.numbers, strict=True):
            rows["1" if column is None else cells[column].strip()].append((line, numbers))
    if not rows:
        raise InputError(f"{table.path} has no rows of prices.")
    groups: dict[tuple[float, ...], dict[str, np.ndarray]] = defaultdict(dict)
    for label, path in rows.items():
        path.sort(key=lambda row: row[1][0])
        _check_path(model, table, path)
        times = (*(float(row[1][0]) for row in path[:-1]), model.maturity)
        groups[times][label] = np.stack([row[1][1:] for row in path])
    return [Scenarios(list(t), torch.from_numpy(np.stack(list(g.values()))), list(g)) for t, g in groups.items()]


def _check_path(model: Model, table: Table, path: list[tuple[int, np.ndarray]]) -> None:
    def bad_time(row: tuple[int, np.ndarray], cause: str) -> InputError:
        return table.refusal(row[0], table.columns[0], float(row[1][0]), cause)

    for earlier, later in itertools.pairwise(path):
        if earlier[1][0] == later[1][0]:
            raise bad_time(later, "occurs twice in one path. Tell paths apart with a column named path")
    if len(path) < 2 or abs(path[-1][1][0] / model.maturity - 1) > 1e-3 or path[-2][1][0] >= model.maturity:
        raise bad_time(path[-1], f"ends a path, which must have two rows or more and end at T = {model.maturity:g}")
    if path[0][1][0] < 0:
        raise bad_time(path[0], "is negative. Give the time since the start")
    floor, ceiling = model.dynamics.floor.numpy(), model.dynamics.ceiling.numpy()
    for line, numbers in path:
        for i in np.flatnonzero((numbers[1:] < floor) | (numbers[1:] > ceiling)):
            raise table.refusal(line, table.columns[i + 1], float(numbers[i + 1]), "is outside the state space")


def trade(model: Model, hedge: Hedge, scenarios: Scenarios) -> Trades:
    """Start from the hedge's value, and rebalance at every time. Only the running payoff is taken out."""
    prices, driver = scenarios.prices, model.driver
    holdings, wealth = torch.zeros_like(prices), torch.zeros_like(prices[..., 0])
    for k, (t, end) in enumerate(itertools.pairwise(scenarios.times)):
        x, later, h = prices[:, k], prices[:, k + 1], end - t
        value, shares = hedge(t, x)
        if k == 0:
            wealth[:, 0] = value
        holdings[:, k], now = shares, wealth[:, k]
        if isinstance(driver, DifferentialRates):
            cash = now - (shares * x).sum(1)
            cash = torch.where(cash > 0, cash * math.exp(driver.lend * h), cash * math.exp(driver.borrow * h))
            coupons = driver.running_part(t, x, now, shares) + driver.running_part(end, later, now, shares)
            wealth[:, k + 1] = cash + (shares * later).sum(1) - coupons * h / 2
        else:
            gain = (shares * (later - x - model.dynamics.drift_at(t, x) * h)).sum(1)
            wealth[:, k + 1] = now + gain - driver(t, x, now, model.dynamics.to_z(t, x, shares)) * h
    return Trades(scenarios, holdings, wealth, wealth[:, -1] - model.payoff(prices[:, -1]))


def clipped_hedge(solution: Solution) -> Hedge | None:
    """The price and delta without the constraint, the delta then clipped to it. By finite differences, so 1-D only."""
    constraint = solution._model.constraint
    if constraint is None or solution.problem is None or solution.problem.dim != 1:
        return None
    free = finite_differences(dataclasses.replace(solution.problem, constraint=None), dates=500)

    def hedge(t: float, x: Tensor) -> tuple[Tensor, Tensor]:
        t, points = min(t, free.dates[-2]), x.numpy()
        return torch.from_numpy(free.value(t, points[:, 0])), constraint.project(
            torch.from_numpy(free.delta(t, points))
        )

    return hedge


def at_limit(constraint: Constraint | None, gradient: Tensor, typical: Tensor | float) -> Tensor:
    """Whether holdings (..., d) are on the constraint's boundary, within a margin: (...,)."""
    if constraint is None:
        return torch.zeros_like(gradient[..., 0], dtype=torch.bool)
    # Scaling cannot find a limit of 0, so each sign is nudged too.
    trials = [gradient * (1 + _MARGIN), gradient + 1e-3 * typical, gradient - 1e-3 * typical]
    return torch.stack([((constraint.project(p) - p).abs() > 1e-9 * typical).any(-1) for p in trials]).any(0)


def summarise(model: Model, results: list[Trades]) -> dict[str, Any]:
    surplus = torch.cat([trades.surplus for trades in results])
    held = torch.cat([trades.holdings[:, :-1].flatten(0, 1) for trades in results])
    shortfall, levels = (-surplus).clamp_min(0), (1, 5, 25, 50, 75, 95, 99)
    return {
        "capital": float(torch.cat([trades.wealth[:, 0] for trades in results]).mean()),
        "surplus_mean": float(surplus.mean()),
        "surplus_std": float(surplus.std(correction=0)),
        "surplus_percentiles": dict(
            zip(map(str, levels), np.percentile(surplus.numpy(), levels).tolist(), strict=True)
        ),
        "shortfall_probability": float((surplus < 0).double().mean()),
        "shortfall_mean": float(shortfall.mean()),
        "shortfall_worst": float(shortfall.max()),
        "limit_binds": float(at_limit(model.constraint, held, held.abs().mean(0)).double().mean()),
    }


@dataclass(frozen=True)
class Backtest:
    learned: list[Trades]
    clipped: list[Trades] | None
    summary: dict[str, Any]


def backtest(solution: Solution, groups: list[Scenarios]) -> Backtest:
    """The learned hedge and, in one dimension, the clipped hedge on the same paths."""
    model, rival = solution._model, clipped_hedge(solution)
    learned = [trade(model, solution._evaluate, scenarios) for scenarios in groups]
    clipped = [trade(model, rival, scenarios) for scenarios in groups] if rival else None
    inside = [solution._inside(t, s.prices[:, k]) for s in groups for k, t in enumerate(s.times[:-1])]
    summary = {
        "paths": sum(len(scenarios.labels) for scenarios in groups),
        "outside": float((~torch.cat(inside)).double().mean()),
        "learned": summarise(model, learned),
        "clipped": summarise(model, clipped) if clipped else None,
    }
    return Backtest(learned, clipped, summary)


def export(solution: Solution, results: list[Trades], file: IO[str]) -> None:
    """A row for each path and time. K takes each date's lift at the first time that is not before the date."""
    writer, axes = csv.writer(file, lineterminator="\n"), range(1, solution._model.dim + 1)
    writer.writerow(["path", "t", *(f"x{i}" for i in axes), *(f"holding{i}" for i in axes), "wealth", "K"])
    grid = solution._surface.grid
    for trades in results:
        times, prices = trades.scenarios.times, trades.scenarios.prices
        lifts = torch.zeros_like(trades.wealth)
        for index in grid.dates[:-1]:
            if (date := grid.times[index]) >= times[0]:
                k = bisect.bisect_left(times, date - 1e-9 * times[-1])
                lifts[:, k] += solution._lift(index, prices[:, k])
        lifts[:, -1] += solution._final_lift(prices[:, -1])
        columns = torch.cat([prices, trades.holdings, trades.wealth[..., None], lifts.cumsum(1)[..., None]], dim=2)
        for label, rows in zip(map(as_text, trades.scenarios.labels), columns, strict=True):
            writer.writerows(
                [label, *(f"{v:.10g}" for v in (t, *row))] for t, row in zip(times, rows.tolist(), strict=True)
            )
