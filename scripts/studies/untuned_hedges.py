"""Delta along the paths, on claims that no default was tuned on. Tune on those of hedges.py, and leave these alone."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from grid_benchmark import timed
from hedges import Claim
from torch import Tensor, relu

from cbsde_pl import (
    BlackScholes,
    Box,
    Cash,
    DifferentialRates,
    IssuerCall,
    KnockIn,
    Pay,
    Problem,
    Solution,
    netted,
    solve,
)
from cbsde_pl.config.schema import merged_settings
from cbsde_pl.grid.pricing import Grids
from cbsde_pl.grid.values import values_at
from cbsde_pl.problem.constraints.base import allowed
from cbsde_pl.problem.problem import model_of
from cbsde_pl.sampling.paths import Visit, antithetic, driven, last_visit, simulate
from cbsde_pl.sampling.random import Stream

#: Of T. None is the time of an event.
SHARES = (0, 0.3, 0.6, 0.9, 0.98)


def _callable() -> Problem:
    events = [Pay("2.5 * (min(x) > 75)", 4), IssuerCall(100, [0.5, 0.75])]
    market, funding = BlackScholes(0.06, [0.22, 0.34], 0.45, 0.015), DifferentialRates(0.035)
    return Problem(
        market,
        funding,
        "where(min(x) > 68, 100, min(x))",
        Cash(Box(-200, 200)),
        [100, 100],
        1,
        events=events,
        settings={"time.dates": 1},
    )


def _knock_in() -> Problem:
    market, events = BlackScholes(0.05, 0.33, dividend=0.03), [KnockIn("hit", "x < 78", 12)]
    return Problem(market, DifferentialRates(0.02, 0.05), "hit * pos(100 - x)", Box(-1.5, 0.5), 100, 1, events=events)


def _book() -> Problem:
    def trade(payoff: str, maturity: float) -> Problem:
        return Problem(
            BlackScholes(0.06, [0.18, 0.27], -0.2), DifferentialRates(0.03), payoff, Box(-2, 2), [100, 100], maturity
        )

    return netted(
        [trade("30 * (x[0] > 104)", 0.5), trade("clip(x[1] - x[0], 0, 25)", 1), trade("20 * (max(x) < 110)", 1)],
        [1, -1, 1],
    )


CLAIMS: dict[str, Claim | Callable[[], Problem]] = {
    "any of 7 assets under 72": Claim(
        "100 * (min(x) < 72)",
        4,
        (0.18, 0.21, 0.24, 0.27, 0.3, 0.33, 0.36),
        0.55,
        lambda x: relu(100 - 4 * relu(x.amin(1) - 72)),
    ),
    "a basket of 4 within 92 and 112": Claim(
        "100 * (92 < mean(x) < 112)",
        *(2, (0.2, 0.26, 0.32, 0.38), 0.25),
        lambda x: relu(100 - 8 * (relu(92 - x.mean(1)) + relu(x.mean(1) - 112))),
    ),
    "a callable worst-of on 2 assets": _callable,
    "a book of three trades on 2 assets": _book,
    "a monthly knock-in put, two rates": _knock_in,
}


def _by_its_facelift(claim: Claim, solution: Solution) -> list[float]:
    errors = []
    for t in (share * claim.maturity for share in SHARES):
        x = claim.points(t, 1024 if t else 1)
        found, first, second = solution.delta(t, x), *(claim.exact(t, x, seed)[:, 1:] for seed in (1, 2))
        # With two estimates the product is free of their noise.
        errors.append(float((((found - first) * (found - second)).sum().clamp_min(0) / (first * second).sum()).sqrt()))
    return errors


def _by_the_grid(problem: Problem, solution: Solution) -> list[float]:
    """On paths on which no choice is taken."""
    model, stream, errors = model_of(problem), Stream("untuned"), []
    times, step = [share * model.maturity for share in SHARES], driven(model, antithetic(model, stream), stream, 1)

    def held(k: int, x: Tensor) -> Tensor:
        return torch.full_like(x[:, 0], -torch.inf)

    def onward(at: Visit, end: float) -> Tensor:
        return step(at._replace(x=at.x[~at.ends]), end)

    for t, value in zip(times, values_at(Grids(model, merged_settings(problem.settings)), times), strict=True):
        dates = sorted({0.0, t, *(s for s in model.event_times if s < t)})
        x = last_visit(simulate(model, model.x0.repeat(4096, 1), dates, onward, later=held)).x
        exact = allowed(model.constraint, x, *value.value_and_gradient(x))[:, : model.noises]
        found = solution.delta(t, x[:, : model.noises], **dict(zip(model.memory, x[:, model.noises :].T, strict=True)))
        errors.append(float((found - exact).norm() / exact.norm()))
    return errors


def measured(name: str) -> dict[str, Any]:
    """√(Σ|error|² / Σ|delta|²) at each of SHARES, over points from the law of X_t."""
    claim = CLAIMS[name]
    problem = claim.problem() if isinstance(claim, Claim) else claim()
    solution, seconds = timed(functools.partial(solve, problem, progress=False))
    errors = _by_its_facelift(claim, solution) if isinstance(claim, Claim) else _by_the_grid(problem, solution)
    return {"errors": errors, "warned": solution.result["warnings"], "seconds": seconds}
