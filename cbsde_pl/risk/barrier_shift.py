"""The claim with a free hedge by the networks, with one set of paths for every shift of its levels."""

import itertools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from cbsde_pl.analysis.importance import bridge_step
from cbsde_pl.analysis.run import Run
from cbsde_pl.problem.drivers.differential_rates import DifferentialRates
from cbsde_pl.problem.problem import Problem, model_of
from cbsde_pl.risk.free_price import FreePrice
from cbsde_pl.sampling.paths import Visit, simulate
from cbsde_pl.sampling.random import Stream
from cbsde_pl.sampling.transitions import advance

#: Numbers in all the simulated paths together.
_NUMBERS = 2**23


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
            discount = model.driver.discount(at.t, then.t)
            ends = ((at.t, at.x, 1.0), (then.t, then.arrived, discount))
            total += alive * h / 2 * sum(d * running(s, u, total, 0 * u) for s, u, d in ends)
            alive = alive * discount
        return float((total + alive * model.payoff(then.x)).mean())

    return price


def free_by_networks(free: Run, seed: int) -> FreePrice:
    """From the run without the constraint."""
    frame, rated = free.surface.final.coordinates, isinstance(free.model.driver, DifferentialRates)
    pricer = _plain_simulation(free, seed) if rated else "needs the rates of DifferentialRates"
    deviation = float((frame.unit / frame.origin.abs())[: free.dim].min())
    return FreePrice(free.stated, free.result["price"], free.result.get("error"), pricer, deviation)
