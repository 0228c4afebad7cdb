"""The error check: a second estimate of the price, by forward simulation of the learned strategy's dual."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from cbsde_pl.analysis.run import Run
from cbsde_pl.errors import NotFiniteError
from cbsde_pl.networks.surface import Surface, evaluate
from cbsde_pl.problem.constraints.base import Constraint
from cbsde_pl.problem.problem import Model
from cbsde_pl.sampling.random import Stream
from cbsde_pl.sampling.transitions import GAUSS_NODES, advance
from cbsde_pl.scheme.linearisation import linearise
from cbsde_pl.search.exact import ExactFacelift
from cbsde_pl.search.network_search import NetworkSearch

#: The simulation takes at least this many steps from 0 to T, and at least two for each step of the grid.
_FINE_STEPS = 60
_BLOCK = 4096


@dataclass
class _Paths:
    """The state (n, d), the discount factor (n,), and the discounted cash collected so far (n,)."""

    x: Tensor
    discount: Tensor
    cash: Tensor


@dataclass(frozen=True)
class Simulation:
    """At each date X moves to where the search leads and pays δ_C. Between dates the driver is linearised at the
    learned (y, z), which gives a discount rate and a drift. Any such strategy is worth at most the true price if the
    driver is convex, so poor networks lower the estimate and cannot raise it.
    """

    model: Model
    surface: Surface
    terminal: ExactFacelift | None
    effort: int
    #: The grid indices before T at which to search.
    searched: frozenset[int]
    check_interrupts: Callable[[], None] = lambda: None

    def sums(self, paths: int, stream: Stream) -> Tensor:
        """Totals for ``summarise``, which add up over ranks: (7,)."""
        blocks = math.ceil(paths / _BLOCK)
        return torch.stack([self._block(math.ceil(paths / blocks / 2), stream) for _ in range(blocks)]).sum(0)

    def _block(self, pairs: int, stream: Stream) -> Tensor:
        model, grid = self.model, self.surface.grid
        x = model.x0.to(stream.device).repeat(2 * pairs, 1)
        paths = _Paths(x, x.new_ones(len(x)), x.new_zeros(len(x)))
        faults = [x.new_zeros(3)]
        for index in range(grid.last):
            self.check_interrupts()
            if index in grid.dates and model.constraint is not None:
                faults.append(self._faults(model.constraint, index, paths.x[:512]))
            if index in self.searched and model.constraint is not None:
                search = NetworkSearch(self.surface.before[index], model.constraint, stream, self.effort)
                self._move(model.constraint, paths, search(paths.x).v)
            for t, h in self._fine_steps(index):
                self._step(paths, index, t, h, stream)
        if self.terminal is None:
            final = model.payoff(paths.x)
        else:
            finals, last = [], self.terminal.search(stream, self.effort)
            for block in paths.x.split(last.rows):
                self.check_interrupts()
                finals.append(last(block).value())
            final = torch.cat(finals)
        means = (paths.cash + paths.discount * final).view(2, pairs).mean(0)
        # Around the backward price, so that the sum of squares keeps its digits.
        means = means - self.surface.after[0].value(x[:1])
        moments = torch.stack([means.new_tensor(pairs), means.sum(), means.square().sum()])
        return torch.cat([moments, torch.stack(faults).sum(0), means.new_tensor([len(faults) - 1])])

    def _faults(self, constraint: Constraint, index: int, x: Tensor) -> Tensor:
        value, gradient = self.surface.after[index].value_and_gradient(x)
        excess = (gradient - constraint.project(gradient)).norm(dim=1)
        under = (self.surface.before[index].value(x) - value).clamp_min(0)
        return torch.stack([excess.mean(), under.mean(), gradient.norm(dim=1).mean()])

    def _move(self, constraint: Constraint, paths: _Paths, v: Tensor) -> None:
        paths.cash -= paths.discount * constraint.support(v)
        paths.x = self.model.dynamics.confine(paths.x + v)

    def _fine_steps(self, index: int) -> Iterator[tuple[float, float]]:
        start, end = self.surface.grid.times[index : index + 2]
        count = max(2, math.ceil((end - start) / self.model.maturity * _FINE_STEPS - 1e-6))
        for j in range(count):
            yield start + (end - start) * j / count, (end - start) / count

    def _step(self, paths: _Paths, index: int, t: float, h: float, stream: Stream) -> None:
        model, driver, x = self.model, self.model.driver, paths.x
        y, delta = evaluate(self.surface.within(index, t + h / 2), x)
        value, rate, push = linearise(driver, t, x, y, delta)
        db = stream.normal(len(x) // 2, model.dim) * math.sqrt(h)
        db = torch.cat([db, -db])
        intercept = value - rate * y - (push * delta).sum(1)
        if driver.has_running_part:
            intercept = intercept - driver.running_part(t, x, y, delta)
        for node in GAUSS_NODES:
            paid = intercept
            if driver.has_running_part:
                between = advance(model, t, x, node * h, node**0.5 * db, stream, 1, push)
                paid = paid + driver.running_part(t + node * h, between, y, delta)
            paths.cash += paths.discount * (rate * node * h).exp() * paid * (h / 2)
        paths.discount = paths.discount * (rate * h).exp()
        # The hedge's gains have mean zero, and cancel most of the noise.
        paths.cash -= paths.discount * (delta * model.dynamics.noise(t, x, h, db)).sum(1)
        paths.x = advance(model, t, x, h, db, stream, 4, push)


def is_convex(model: Model, surface: Surface) -> bool:
    """Whether the driver is known to be convex in (y, z), or passes the midpoint test on many chords."""
    if model.driver.convex:
        return True
    stream, size = Stream("convexity", device=surface.after[0].size.device), surface.after[0].size
    for index in surface.grid.dates[:: max(1, len(surface.grid.dates) // 4)]:
        network, t = surface.after[index], surface.grid.times[index]
        x = model.dynamics.confine(network.coordinates.decode(stream.normal(2048, model.dim)))
        y, delta = network.value_and_gradient(x)
        reach = 10 ** (1 - 2 * stream.uniform(len(x)))
        dy = reach * size * stream.normal(len(x))
        ddelta = reach[:, None] * size / network.coordinates.unit * stream.normal(*x.shape) / model.dim**0.5
        try:
            low, middle, high = (model.driver.reduced(t, x, y + k * dy, delta + k * ddelta) for k in (-1, 0, 1))
        except NotFiniteError:
            return False
        if (2 * middle - low - high > 1e-5 * (low.abs() + high.abs() + size / model.maturity)).any():
            return False
    return True


def summarise(sums: Tensor, price: float, size: float, convex: bool, tolerance: float) -> dict[str, Any]:
    """The check's figures, and under ``warning`` what to do if they disagree with ``price``."""
    pairs, total, squares, excess, under, gradient, dates = sums.tolist()
    gap = -total / pairs
    stderr = math.sqrt(max(0.0, squares / pairs - gap**2) / max(1, pairs - 1))
    # A price near 0 may be the difference of large parts, so the values' scale sets a floor.
    allowed = tolerance * max(abs(price), 0.1 * size)
    name = "lower bound" if convex else "forward estimate"
    warning = None
    if not abs(gap) <= allowed + 3 * stderr:
        remedy = "Raise search.effort, which may have missed moves. " if gap < 0 else ""
        warning = (
            f"The price {price:.6g} and its {name} {price - gap:.6g} ± {stderr:.2g} disagree by more than the "
            f"tolerance of {tolerance:.2%}. {remedy}Raise optim.budget and sampling.points, and if the gap stays, "
            "time.substeps and network.width."
        )
    elif stderr > 4 * allowed:
        warning = (
            f"The {name} {price - gap:.6g} ± {stderr:.2g} is too noisy to confirm the price {price:.6g}. "
            "Raise check.paths. A poor hedge adds noise too: then raise optim.budget and sampling.points."
        )
    return {
        "lower_bound": price - gap if convex else None,
        "lower_bound_stderr": stderr if convex else None,
        "forward_estimate": price - gap,
        "forward_estimate_stderr": stderr,
        "check_paths": 2 * round(pairs),
        "constraint_violation": excess / gradient if gradient else 0.0,
        "domination_violation": under / dates if dates else 0.0,
        "warning": warning,
    }


def recheck(run: Run, paths: int, effort: int, seed: int, tolerance: float) -> dict[str, Any]:
    """The check of a finished run again, with a search at every date, lifted or not."""
    model, surface = run.model, run.surface
    terminal = run.terminal()
    searched = frozenset(surface.grid.dates[:-1] if run.config["facelift"]["inner"] else ())
    sums = Simulation(model, surface, terminal, effort, searched).sums(paths, Stream(seed, "recheck"))
    return summarise(sums, run.result["price"], float(surface.after[0].size), is_convex(model, surface), tolerance)
