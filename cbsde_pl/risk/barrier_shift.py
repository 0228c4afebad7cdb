"""The shift of a level at which the claim with a free hedge costs as much as the claim under the limit."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from scipy.optimize import brentq
from torch import Tensor

from cbsde_pl.analysis.importance import bridge_step
from cbsde_pl.analysis.run import Run
from cbsde_pl.errors import InputError, nearest
from cbsde_pl.formulas.constants import constant
from cbsde_pl.problem.drivers.differential_rates import DifferentialRates
from cbsde_pl.problem.levels import levels_in, shifted, size_of
from cbsde_pl.problem.problem import Problem, model_of
from cbsde_pl.sampling.paths import Visit, simulate
from cbsde_pl.sampling.random import Stream
from cbsde_pl.sampling.transitions import advance

#: Numbers in all the simulated paths together.
_NUMBERS = 2**23
#: The shifts that are tried, in standard deviations of the price at T, until one brackets the reserve.
_TRIALS = (0.02, 0.06, 0.15, 0.4, 1.0, 2.5)


def _level(word: str) -> str | float:
    """A parameter's name, or the number that it spells."""
    return constant(word, "A level", {}) if word[:1].isdigit() else word


def _plain_simulation(free: Run, seed: int) -> Callable[[Problem], float]:
    """Prices claims like the run's on one set of paths. The holder exercises by the run's rule."""
    base, surface, stream, grid = free.model, free.surface, Stream(seed, "shift"), free.surface.grid
    indices = list(grid.listed) if base.driver.has_running_part else sorted({0, *grid.events, grid.last})
    times, dim = [grid.times[index] for index in indices], base.noises
    count = min(2**17, 2 ** int(math.log2(max(4096, _NUMBERS // (len(times) * dim)))))
    end = torch.special.ndtri(stream.sobol(count, dim))
    motion, events = [0 * end], {k for k, index in enumerate(indices) if index in grid.events}
    for t, later in itertools.pairwise(times):
        motion.append(bridge_step(motion[-1], end, t / base.maturity, later / base.maturity, stream))
    taken: dict[int, tuple[Tensor, Tensor]] = {}

    def step(at: Visit, later: float) -> Tensor:
        # A level seldom changes what the market does, so a step is taken again only from another start.
        if at.k not in taken or not torch.equal(taken[at.k][0], at.x[:, :dim]):
            pieces = math.ceil(2 * grid.pieces * grid.last * (later - at.t) / base.maturity)
            db = (motion[at.k + 1] - motion[at.k]) * math.sqrt(base.maturity)
            taken[at.k] = at.x[:, :dim], advance(base, at.t, at.x, later - at.t, db, stream.branch(at.k), pieces)
        return torch.cat([taken[at.k][1][:, :dim], at.x[:, dim:]], dim=1)

    def price(problem: Problem) -> float:
        model, total, alive = model_of(problem).watched(free.dates), end.new_zeros(count), end.new_ones(count)
        x, running = base.x0.repeat(count, 1), model.driver.running_part
        visits = simulate(model, x, times, step, events, lambda k, x: surface.before[indices[k]].value(x))
        for at, then in itertools.pairwise(visits):
            total, alive, h = total + alive * at.cash, alive * ~at.ends, then.t - at.t
            discount = math.exp(-model.driver.rates(at.t, h)[0] * h)  # type: ignore[attr-defined]
            ends = ((at.t, at.x, 1.0), (then.t, then.arrived, discount))
            total += alive * h / 2 * sum(d * running(s, u, total, 0 * u) for s, u, d in ends)
            alive = alive * discount
        return float((total + alive * model.payoff(then.x)).mean())

    return price


def level_shifts(
    free: Run, reserve: float, levels: Sequence[str | float], seed: int
) -> tuple[list[dict[str, Any]], dict[str, str]]:
    """For each level, with the others held: its value, and the shift that adds ``reserve`` to the price of ``free``."""
    problem, known = free.stated, levels_in(free.stated)
    levels = [_level(level) if isinstance(level, str) else float(level) for level in levels]
    for level in (
        level for level in levels if level not in known and not (isinstance(level, str) and size_of(problem, level))
    ):
        raise InputError(f"The claim has no level {level}. {nearest(level, map(str, [*problem.parameters, *known]))}")
    if not isinstance(free.model.driver, DifferentialRates) or not (levels or known):
        reason = "needs the rates of DifferentialRates" if levels or known else "needs a level in a formula"
        return [], {"shifts": f"A barrier shift {reason}."}
    price, shifts, left_out = _plain_simulation(free, seed), [], {}
    frame = free.surface.final.coordinates
    deviation, start = min(0.35, float((frame.unit / frame.origin.abs())[: free.dim].min())), price(problem)
    for level in levels or known:
        missing = functools.cache(
            lambda share, level=level: price(shifted(problem, level, 1 + share)) - start - reserve
        )
        trials = (sign * deviation * trial for trial in _TRIALS for sign in (1, -1))
        far = next((share for share in trials if missing(share) >= 0), None) if reserve > 0 else 0.0
        name, size = level if isinstance(level, str) else f"{level:g}", size_of(problem, level)
        if far is None:
            left_out[f"shift of {name}"] = "No shift of this level alone costs as much as the limit does."
        else:
            share = brentq(missing, 0.0, far, xtol=1e-3 * abs(far)) if far else 0.0
            shifts.append({"level": name, "value": size, "shifted": size * (1 + share), "shift": size * share})
    return shifts, left_out
