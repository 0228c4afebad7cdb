"""Trading a hedge, self-financing, along simulated or given prices."""

import dataclasses
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cbsde_pl.analysis.finite_differences import finite_differences
from cbsde_pl.analysis.run import Run
from cbsde_pl.errors import InputError
from cbsde_pl.problem.constraints.base import Constraint
from cbsde_pl.problem.drivers.differential_rates import DifferentialRates
from cbsde_pl.problem.problem import Model
from cbsde_pl.sampling.random import Stream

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
    #: What the hedge takes the claim to be worth: (n, times).
    values: Tensor
    surplus: Tensor


def simulate(model: Model, paths: int, steps: int, seed: int) -> Scenarios:
    """Fresh paths under the problem's own drift."""
    if paths * steps * model.dim > _MOST_NUMBERS:
        raise InputError(
            f"paths × steps × dimension is above the limit of {_MOST_NUMBERS:,}. Lower the paths or the steps."
        )
    stream, h = Stream(seed, "backtest"), model.maturity / steps
    times, states = [model.maturity * k / steps for k in range(steps)], [model.x0.repeat(paths, 1)]
    for t in times:
        states.append(model.dynamics.step(t, states[-1], h, stream.normal(paths, model.dim) * math.sqrt(h)))
    return Scenarios([*times, model.maturity], torch.stack(states, dim=1), [str(i + 1) for i in range(paths)])


def trade(model: Model, hedge: Hedge, scenarios: Scenarios) -> Trades:
    """Start from the hedge's value, and rebalance at every time. Only the running payoff is taken out."""
    prices, driver = scenarios.prices, model.driver
    holdings, wealth = torch.zeros_like(prices), torch.zeros_like(prices[..., 0])
    values = torch.zeros_like(wealth)
    for k, (t, end) in enumerate(itertools.pairwise(scenarios.times)):
        x, later, h = prices[:, k], prices[:, k + 1], end - t
        value, shares = hedge(t, x)
        values[:, k] = value
        if k == 0:
            wealth[:, 0] = value
        shares = shares * model.dynamics.is_traded
        holdings[:, k], now = shares, wealth[:, k]
        if isinstance(driver, DifferentialRates):
            positions, (lend, borrow) = driver.positions(x, shares), driver.rates(t, h)
            cash = now - positions.sum(1)
            cash = torch.where(cash > 0, cash * math.exp(lend * h), cash * math.exp(borrow * h))
            coupons = driver.running_part(t, x, now, shares) + driver.running_part(end, later, now, shares)
            stock = driver.positions(later, shares) * (model.dynamics.yields.mean(t, h) * h).exp()
            wealth[:, k + 1] = cash + stock.sum(1) - (coupons / 2 + driver.short_cost(t, positions, h)) * h
        else:
            gain = (shares * (later - x - model.dynamics.drift_at(t, x, h) * h)).sum(1)
            wealth[:, k + 1] = now + gain - driver(t, x, now, model.dynamics.to_z(t, x, shares)) * h
    return Trades(scenarios, holdings, wealth, values, wealth[:, -1] - model.payoff(prices[:, -1]))


def clipped_hedge(run: Run) -> Hedge | None:
    """The price and delta without the constraint, the delta then clipped to it. By finite differences, so 1-D only."""
    constraint = run.model.constraint
    if constraint is None or run.problem is None or run.problem.dim != 1:
        return None
    free = finite_differences(dataclasses.replace(run.problem, constraint=None), dates=500)

    def hedge(t: float, x: Tensor) -> tuple[Tensor, Tensor]:
        t, points = min(t, free.dates[-2]), x.numpy()
        value = torch.from_numpy(free.value(t, points[:, 0]))
        return value, constraint.hedge(x, value, torch.from_numpy(free.delta(t, points)))

    return hedge


def at_limit(constraint: Constraint | None, x: Tensor, value: Tensor, holdings: Tensor) -> Tensor:
    """Whether holdings (..., d) at states x, with that value, are on the constraint's boundary within a margin."""
    if constraint is None:
        return torch.zeros_like(value, dtype=torch.bool)
    exposure = holdings * constraint.per_share(x, value)
    typical = exposure.abs().flatten(0, -2).mean(0)
    # Scaling cannot find a limit of 0, so each sign is nudged too.
    trials = [exposure * (1 + _MARGIN), exposure + 1e-3 * typical, exposure - 1e-3 * typical]
    return torch.stack([((constraint.project(p) - p).abs() > 1e-7 * typical).any(-1) for p in trials]).any(0)


def summarise(model: Model, results: list[Trades]) -> dict[str, Any]:
    surplus = torch.cat([trades.surplus for trades in results])
    parts = [(trades.scenarios.prices, trades.values, trades.holdings) for trades in results]
    states = [torch.cat([part[:, :-1].flatten(0, 1) for part in column]) for column in zip(*parts, strict=True)]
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
        "limit_binds": float(at_limit(model.constraint, *states).double().mean()),
    }


@dataclass(frozen=True)
class Backtest:
    learned: list[Trades]
    clipped: list[Trades] | None
    summary: dict[str, Any]


def backtest(run: Run, groups: list[Scenarios]) -> Backtest:
    """The learned hedge and, in one dimension, the clipped hedge on the same paths."""
    model, clipped_rule = run.model, clipped_hedge(run)
    learned = [trade(model, run.hedge, scenarios) for scenarios in groups]
    clipped = [trade(model, clipped_rule, scenarios) for scenarios in groups] if clipped_rule else None
    inside = [run.inside(t, s.prices[:, k]) for s in groups for k, t in enumerate(s.times[:-1])]
    summary = {
        "paths": sum(len(scenarios.labels) for scenarios in groups),
        "outside": float((~torch.cat(inside)).double().mean()),
        "learned": summarise(model, learned),
        "clipped": summarise(model, clipped) if clipped else None,
    }
    return Backtest(learned, clipped, summary)
