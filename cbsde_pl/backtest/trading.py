"""Trading a hedge, self-financing, along simulated or given prices."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cbsde_pl.analysis.run import Run
from cbsde_pl.errors import InputError
from cbsde_pl.grid.pricing import Grids
from cbsde_pl.grid.values import values_at
from cbsde_pl.problem.constraints.base import Constraint
from cbsde_pl.problem.drivers.differential_rates import DifferentialRates
from cbsde_pl.problem.problem import Model, model_of
from cbsde_pl.sampling.paths import Visit, market_events, simulate
from cbsde_pl.sampling.random import Stream
from cbsde_pl.sampling.time_grid import make_grid
from cbsde_pl.settings import Settings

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
    #: The prices with the memory, and whether the claim lives on after each time's events: (n, times).
    states: Tensor
    alive: Tensor
    holdings: Tensor
    wealth: Tensor
    #: What the hedge takes the claim to be worth: (n, times).
    values: Tensor
    surplus: Tensor


def fresh_scenarios(model: Model, paths: int, steps: int, seed: int) -> Scenarios:
    """Fresh paths under the problem's own drift, at equal times and at those of the events."""
    times = list(make_grid(model.maturity, steps, 1, model.maturity, model.event_times).times)
    if paths * len(times) * model.dim > _MOST_NUMBERS:
        raise InputError(
            f"paths × steps × dimension is above the limit of {_MOST_NUMBERS:,}. Lower the paths or the steps."
        )
    stream = Stream(seed, "backtest")

    def step(at: Visit, end: float) -> Tensor:
        return model.dynamics.step(at.t, at.x, end - at.t, stream.normal(paths, model.noises) * math.sqrt(end - at.t))

    visits = simulate(model, model.x0.repeat(paths, 1), times, step, market_events(model, times))
    prices = torch.stack([at.arrived[:, : model.noises] for at in visits], dim=1)
    return Scenarios(times, prices, [str(i + 1) for i in range(paths)])


def replay(model: Model, times: Sequence[float], prices: Tensor, **rule: Any) -> list[Visit]:
    """Along prices (n, len(times), d), which are those just before each time's events. The memory follows them."""
    x = torch.cat([prices[:, 0], model.x0[model.noises :].expand(len(prices), -1)], dim=1)

    def step(at: Visit, end: float) -> Tensor:
        return torch.cat([prices[:, at.k + 1], at.x[:, model.noises :]], dim=1)

    return list(simulate(model, x, times, step, **rule))


def trade(model: Model, hedge: Hedge, scenarios: Scenarios, capital: Hedge | None = None) -> Trades:
    """Start from the value of ``capital``, or of ``hedge``, and rebalance at every time until the claim ends.

    Only what the claim pays is taken out. The holder exercises, and the issuer calls, by ``hedge``'s value.
    """
    times = scenarios.times
    visits = replay(model, times, scenarios.prices, later=lambda k, x: hedge(times[k], x)[0])
    states = torch.stack([at.arrived for at in visits], dim=1)
    holdings, (wealth, values) = torch.zeros_like(states), states.new_zeros(2, *states.shape[:2])
    alive = torch.zeros_like(wealth, dtype=torch.bool)
    now, living = (capital or hedge)(times[0], states[:, 0])[0], torch.ones_like(alive[:, 0])
    for (k, t, _, cash, ended, x), end in zip(visits, times[1:], strict=False):
        wealth[:, k] = now
        now, living = now - cash * living, living & ~ended
        values[:, k], shares = hedge(t, x)
        alive[:, k], holdings[:, k] = living, shares * model.dynamics.is_traded * living[:, None]
        now = torch.where(living, _wealth_after(model, t, end, x, states[:, k + 1], now, holdings[:, k]), now)
    wealth[:, -1], alive[:, -1] = now, living
    return Trades(scenarios, states, alive, holdings, wealth, values, now - model.payoff(states[:, -1]) * living)


def _wealth_after(model: Model, t: float, end: float, x: Tensor, later: Tensor, now: Tensor, shares: Tensor) -> Tensor:
    driver, h = model.driver, end - t
    if not isinstance(driver, DifferentialRates):
        gain = (shares * (later - x - model.dynamics.drift_at(t, x, h) * h)).sum(1)
        return now + gain - driver(t, x, now, model.dynamics.to_z(t, x, shares)) * h
    positions, (lend, borrow) = driver.positions(x, shares), driver.rates(t, h)
    cash = now - positions.sum(1)
    cash = torch.where(cash > 0, cash * math.exp(lend * h), cash * math.exp(borrow * h))
    coupons = driver.running_part(t, x, now, shares) + driver.running_part(end, later, now, shares)
    cash = cash + now * math.exp(lend * h) * math.expm1(driver.funding_spread(t, h) * h)
    # A share earns its yield and any quanto carry. ``later`` is before a cash dividend's fall, and so includes that.
    stock = driver.positions(later, shares) * ((lend - driver.growth(t, h)) * h).exp()
    return cash + stock.sum(1) - (coupons / 2 + driver.short_cost(t, positions, h)) * h


def clipped_hedge(run: Run, constraint: Constraint, unconstrained: Callable[[], Run]) -> tuple[Hedge, Hedge]:
    """The delta without the constraint, then clipped to it, and what gives the starting capital."""
    free: Hedge
    if run.model.dim == 1 and not run.model.events:  # the grid is quicker than a solve
        step, grids = (
            run.model.maturity / 500,
            Grids(model_of(dataclasses.replace(run.stated, constraint=None)), Settings()),
        )
        values = values_at(grids, [k * step for k in range(500)])

        def free(t: float, x: Tensor) -> tuple[Tensor, Tensor]:
            return values[min(round(t / step), len(values) - 1)].value_and_gradient(x)

        capital = free
    else:
        free, capital = unconstrained().hedge_after_events, unconstrained().hedge

    def hedge(t: float, x: Tensor) -> tuple[Tensor, Tensor]:
        value, delta = free(t, x)
        return value, constraint.hedge(x, value, delta)

    return hedge, capital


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
    parts = [
        [part[:, :-1][trades.alive[:, :-1]] for part in (trades.states, trades.values, trades.holdings)]
        for trades in results
    ]
    states = [torch.cat(column) for column in zip(*parts, strict=True)]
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
        "limit_binds": float(at_limit(model.constraint, *states).double().mean().nan_to_num()),
    }


@dataclass(frozen=True)
class Backtest:
    learned: list[Trades]
    clipped: list[Trades] | None
    summary: dict[str, Any]


def backtest(run: Run, groups: list[Scenarios], unconstrained: Callable[[], Run]) -> Backtest:
    """The learned hedge and the clipped one on the same paths. A barrier that is watched always is seen as it is."""
    model, clipped = model_of(run.stated), None
    learned = [trade(model, run.hedge_after_events, scenarios, run.hedge) for scenarios in groups]
    if model.constraint is not None:
        rule, capital = clipped_hedge(run, model.constraint, unconstrained)
        clipped = [trade(model, rule, scenarios, capital) for scenarios in groups]
    inside = [
        run.inside(t, trades.states[:, k])[trades.alive[:, k]]
        for trades in learned
        for k, t in enumerate(trades.scenarios.times[:-1])
    ]
    summary = {
        "paths": sum(len(scenarios.labels) for scenarios in groups),
        "outside": float((~torch.cat(inside)).double().mean().nan_to_num()),
        "learned": summarise(model, learned),
        "clipped": summarise(model, clipped) if clipped else None,
    }
    return Backtest(learned, clipped, summary)
