"""The error of a run's delta along the paths, by nested simulation."""

import bisect
import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from cbsde_pl.networks.surface import Surface, evaluate
from cbsde_pl.problem.constraints.base import allowed
from cbsde_pl.problem.problem import Model
from cbsde_pl.sampling.paths import Visit, antithetic, driven, last_visit, simulate
from cbsde_pl.sampling.random import Stream
from cbsde_pl.sampling.transitions import Branches
from cbsde_pl.sampling.watching import Watch, watch_of
from cbsde_pl.search.network_search import NetworkSearch

#: The shares of T at which the error is estimated, and the error at which a run warns.
_SHARES, _WARNING = (0.0, 0.25, 0.5, 0.9), 0.05
#: The error must pass that by this many standard errors, so that a point or two on a kink raise no warning.
_CONFIDENCE = 1.5
#: Delta counts as 0 if the value changes by less than this share of itself over a standard deviation of X_T.
_FLAT = 0.01
#: The inner paths cover this share of the time left. Errors made later have been smoothed away by then.
_HORIZON = 0.7
#: Outer points and inner pairs, and their product times the dimension at most.
_POINTS, _PAIRS, _MOST_WORK = 256, 128, 2**19
#: On the inner paths early on, and on the points where few of them carry the error, as late in an average's life.
_EARLY_FACTOR, _MORE_POINTS = 2, 16
#: The driver is integrated over about so many steps at most.
_MOST_STEPS = 20
#: In standard deviations over the time left.
_BUMP = 0.03


@dataclass(frozen=True)
class NestedSimulation:
    """At points from the law of X_t, delta against a central difference of E[V(X') + ∫f ds + lifts] along one axis.

    Two independent runs give two errors at each point, whose product is free of the simulation's noise.
    """

    model: Model
    surface: Surface
    #: Sums a tensor over the ranks, of which there are ``ranks``.
    total: Callable[[Tensor], Tensor]
    ranks: int

    def errors(self, stream: Stream) -> tuple[list[dict[str, float]], str | None]:
        """The relative root-mean-square error at each time, the least that could be told from 0, and any warning."""
        times = [share * self.model.maturity for share in _SHARES]
        # A last fixing barely moves an average, so the value is all but a jump. Earlier inner paths stop short of that.
        grid, network = self.surface.grid, self.surface.after[0].network
        if network.span > self.model.noises and grid.events and grid.times[grid.events[-1]] > times[-1]:
            times.append((grid.times[grid.events[-1]] + self.model.maturity) / 2)
        squares, noise, spread, own, values = torch.stack([self._settled(t, stream.branch(t)) for t in times]).T
        unit = network.coordinates.unit[self._traded.to(own.device)]
        least = torch.maximum(_FLAT**2 * values, (1e-4 * network.size) ** 2) * unit.pow(-2).mean()
        sizes, entries = torch.maximum(own, least), []
        for t, square, floor, size, flat in zip(times, squares.clamp_min(0), noise, sizes, own < least, strict=True):
            entries.append({"t": t, "error": float((square / size).sqrt()), "noise": float((floor / size).sqrt())})
            if flat or entries[-1]["error"] > 0.5:  # a share of a delta that is about 0 says nothing
                entries[-1]["shares"] = float(torch.maximum(square, floor).sqrt())
        # A delta that happens to be near 0 at one time is judged by its size at the others.
        certain = ((squares - _CONFIDENCE * spread).clamp_min(0) / sizes.clamp_min(sizes.max() / 25)).sqrt()
        if certain.nan_to_num_(1.0).max() <= _WARNING:
            return entries, None
        worst = entries[int(certain.argmax())]
        amount = f"{worst['shares']:.2g} shares" if "shares" in worst else f"{worst['error']:.1%}"
        return entries, (
            f"Delta is about {amount} off along the paths at t = {worst['t']:g}. "
            "Raise optim.budget and sampling.points, and if that does not help, time.substeps and network.width."
        )

    def _settled(self, t: float, stream: Stream) -> Tensor:
        """``_at``, with more points if their spread leaves open whether to warn."""
        if t <= _SHARES[-1] * self.model.maturity:
            square, noise, spread, own, _ = found = self._at(t, _POINTS, stream)
            if spread <= 2 * noise or (square - _WARNING**2 * own).abs() >= _CONFIDENCE * spread:
                return found
        return self._at(t, _MORE_POINTS * _POINTS, stream)

    def _at(self, t: float, points: int, stream: Stream) -> Tensor:
        """A holding's mean squared error, its standard error (inner paths', and in all), its square and the value's."""
        model, surface, traded = self.model, self.surface, self._traded
        dim = int(traded.sum())
        count = dim * -(-points // (dim * self.ranks))
        index, watch = surface.index_at(t), self._watch
        x = start = self._points(t, count, stream)
        if watch:
            x = start = watch.living(t, h := surface.grid.times[index + 1] - t, x)
        # What is traded on a date with events is the hedge after them.
        blend = surface.within(index, t) if index in surface.grid.events else surface.blend(t)
        value, delta = evaluate(blend, x)
        delta, move = allowed(model.constraint, x, value, delta), 0 * x
        if model.constraint is not None and surface.lifted(index) and len(blend) == 1:
            moves = NetworkSearch(surface.before[index].network, model.constraint, stream, 1)(x)
            start, move = moves.ends, moves.v  # the facelift's slope is that at its move's end
        axes = torch.eye(model.dim)[traded].to(x).repeat(count // dim, 1)
        left = (surface.grid.horizon(index) - t) / model.maturity
        bump = _BUMP * math.sqrt(left) * surface.after[index].network.coordinates.stretch(start) * axes
        for edge in model.dynamics.edges:  # a step beside a bound is not smooth in its start
            bump[:, edge.axis] *= 5 if edge.reachable else 1
        up, down = (model.dynamics.confine(start + sign * bump) for sign in (1, -1))
        if watch:  # the value has a kink at a barrier, so a difference stays on one side
            up, down = (torch.where(watch.alive(t, h, point)[:, None], point, start) for point in (up, down))
        gaps, (height, gradient) = [], evaluate(surface.within(index, t), start)

        def tradable(slopes: Tensor) -> Tensor:
            """The holdings (n, d) that go with slopes. After a move they are the point of C that prices that move."""
            if model.constraint is None:
                return slopes
            exposure = slopes * model.constraint.per_share(start, height)
            outward = 100 * exposure.norm(dim=1, keepdim=True) * torch.nn.functional.normalize(move, dim=1, eps=1e-300)
            return model.constraint.project(exposure + outward) / model.constraint.per_share(x, value)

        # Elsewhere a projection would only clip the simulation's noise, and so bias it.
        bound = ((tradable(gradient) - gradient).norm(dim=1) > 0.01 * gradient.norm(dim=1)) | move.any(1)
        for run in range(2):
            higher, lower = (self._value(t, point, stream.branch(run)) for point in (up, down))
            slope = (higher - lower) / (up - down).sum(1)
            held = (tradable(torch.lerp(gradient, slope[:, None], axes)) * axes).sum(1)
            gaps.append((delta * axes).sum(1) - torch.where(bound, held, slope))
        first, second = gaps
        if not t:  # all points are x0, so those that share an axis are averaged first
            first, second = (self.total(gap.view(-1, dim).mean(0)) / self.ranks for gap in gaps)
        products = first * second
        terms = (products, (first - second).pow(4) / 8, products.square(), delta[:, traded.to(x.device)].square())
        means = self.total(torch.stack([term.mean() for term in (*terms, value.square())])) / self.ranks
        mean, inner, square, *sizes = means
        # At t = 0 every axis is taken, so the points add no noise of their own.
        variances = torch.stack([inner, torch.maximum(inner, square - mean**2) if t else inner])
        return torch.stack([mean, *(variances / (count * self.ranks if t else dim)).sqrt(), *sizes])

    def _points(self, t: float, count: int, stream: Stream) -> Tensor:
        """From the law of the state just after any events at t, among the paths whose claim still lives."""
        model, surface, grid = self.model, self.surface, self.surface.grid
        events = {grid.times[index]: index for index in grid.events if index <= surface.index_at(t)}
        times = sorted({0.0, max([t, *events]), *events, *(s for s in grid.times if s < t and not self._whole)})

        def sobol(count: int, t: float, end: float) -> Tensor:
            db = torch.special.ndtri(stream.sobol(count, model.noises)) * math.sqrt(end - t)
            return db[stream.permutation(count)] if t else db

        def living(at: Visit) -> Tensor:
            return at.x if at.ends.all() else at.x[~at.ends][torch.arange(count) % int((~at.ends).sum())]

        step = driven(model, sobol, stream, 1) if self._whole else driven(model, antithetic(model, stream), stream, 2)
        visits = simulate(
            model,
            model.x0.to(stream.device).repeat(count, 1),
            times,
            lambda at, end: step(at._replace(x=living(at)), end),
            {k for k, s in enumerate(times) if s in events},
            lambda k, x: surface.before[events[times[k]]].value(x),
        )
        return living(last_visit(visits))

    @property
    def _watch(self) -> Watch | None:
        return watch_of(self.model) if self.surface.grid.bridged else None

    @property
    def _traded(self) -> Tensor:
        """(d,) bool. A factor's sensitivity is no part of the hedge, unless there is nothing else."""
        traded = self.model.dynamics.is_traded
        return traded if traded.any() else ~traded

    @property
    def _whole(self) -> bool:
        """Whether one step of any length is exact."""
        return self.model.dynamics.exact or (self.surface.grid.pieces == 1 and self.model.dynamics.steady)

    def _along_grid(self, t: float, x: Tensor, end: float, stream: Stream) -> Tensor:
        """X at ``end`` from x (n, d), before any events, over the grid's times, which lie on the breaks."""
        model, times = self.model, [t, *(s for s in self.surface.grid.times if t < s < end), end]
        return last_visit(simulate(model, x, times, driven(model, antithetic(model, stream), stream, 2), events=())).x

    def _value(self, t: float, x: Tensor, stream: Stream) -> Tensor:
        """Just after any facelift at t: (n,). Each term is an expectation of its own, straight from x."""
        model, surface, times = self.model, self.surface, self.surface.grid.times
        first = surface.index_at(t)
        last = bisect.bisect_left(times, t + _HORIZON * (surface.grid.horizon(first) - t))
        most = max(8, min(_PAIRS if self._whole else _PAIRS // 2, _MOST_WORK // (len(x) * self.ranks * model.dim)))
        # On a smooth value of one asset, a lattice has next to no noise.
        lattice = self._whole and model.noises == 1 and not surface.after[last].has_events

        def mean(function: Callable[[Tensor], Tensor], end: float, pairs: int, smooth: bool = True) -> Tensor:
            blocks = x.split(Branches.rows(x, pairs))
            if not self._whole:
                ends = (self._along_grid(t, part.repeat(2 * pairs, 1), end, stream) for part in blocks)
                return torch.cat([function(u).view(2 * pairs, -1).mean(0) for u in ends])
            branches = (Branches(model, part, pairs, stream, smooth and lattice) for part in blocks)
            return torch.cat([each.mean(watched(function, each.x, end), t, end - t, 1) for each in branches])

        def watched(function: Callable[[Tensor], Tensor], start: Tensor, end: float) -> Callable[[Tensor], Tensor]:
            if self._watch is None:
                return function
            step = self._watch.over(t, end - t, start, surface.after[last].value)
            if end == times[last]:
                return functools.partial(step.value, function, stream=stream)

            def rate(u: Tensor) -> Tensor:
                """After a touch the driver acts on the rebate, as the value at the step's end allows for."""
                cash, _, rows, chances, alive = step.outcomes(u, stream)
                ended = (1 - torch.zeros_like(cash).index_add(0, rows, chances)).clamp_min(1e-9)
                rates = ended * model.driver.reduced(end, u, cash / ended, 0 * u)
                return rates.index_add(0, rows, chances * function(alive)) if len(rows) else rates

            return rate

        # Early on, the errors are small and the inner paths long, so more of them are needed to see any.
        early = t < model.maturity / 2 and most == _PAIRS and surface.after[last].network.uses_hidden
        more, stride = _EARLY_FACTOR if early else 1, -(-(last - first) // (_MOST_STEPS if self._whole else 6))
        value = mean(surface.after[last].value, times[last], 32 if lattice else most * more)
        edges = [t, *times[first + 1 : last : stride], times[last]]
        rough = model.driver.has_running_part or any(map(surface.lifted, range(first + 1, last)))
        few = max(12 if model.noises == 1 else 1, most * (more if rough else 1) // 2 // (len(edges) - 1))
        for start, end in itertools.pairwise(edges):
            driver = functools.partial(self._driver, surface.index_at((start + end) / 2), (start + end) / 2)
            value += (end - start) * mean(driver, (start + end) / 2, few, not model.driver.has_running_part)
        for index in filter(surface.lifted, range(first + 1, last)):
            value += mean(functools.partial(self._lift, index), times[index], few)
        return value

    def _driver(self, index: int, t: float, x: Tensor) -> Tensor:
        blend, driver = self.surface.within(index, t), self.model.driver
        if driver.uses_delta:
            return driver.reduced(t, x, *evaluate(blend, x))
        return driver.reduced(t, x, blend[0][1].value(x), torch.zeros_like(x))

    def _lift(self, index: int, x: Tensor) -> Tensor:
        return self.surface.after[index].value(x) - self.surface.before[index].value(x)
