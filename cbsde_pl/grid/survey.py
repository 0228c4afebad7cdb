"""What all the grids of one problem share: where nodes are needed, and what the coefficients depend on."""

import contextlib
import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np
import torch

from cbsde_pl.errors import NotFiniteError, UnsuitableError
from cbsde_pl.grid.axis import Axis, Centre, Chart
from cbsde_pl.grid.barrier import is_beyond
from cbsde_pl.grid.breaks import breaks_of
from cbsde_pl.grid.claim import is_defined
from cbsde_pl.grid.coefficients import Bump, close_pairs, dependence, stiffness
from cbsde_pl.grid.features import Features, Function, along_lines
from cbsde_pl.grid.growth import require_bounded
from cbsde_pl.grid.limits import Limits
from cbsde_pl.grid.memory import Memory
from cbsde_pl.grid.outline import MOMENTS, Outline, outlines_of
from cbsde_pl.grid.probes import probes
from cbsde_pl.grid.spread import Spread, spreads_of
from cbsde_pl.problem.constraints.exposure import require_nonnegative
from cbsde_pl.problem.events.base import Event
from cbsde_pl.problem.events.in_book import InBook
from cbsde_pl.problem.problem import Model

MOST_COORDINATES = 3
#: By the number of continuous coordinates: the most levels of one axis that are nodes.
_MOST_LEVELS = {1: 64, 2: 12, 3: 6}
#: The lines along which the claim is probed, and the points on each.
_LINES, _POINTS = 16, 512
#: How far an outpost lies: see ``Spread.far``.
_FAR = 1e4
_FEW_DATES = 64


class Survey:
    """Raises UnsuitableError for a problem that the grid does not take."""

    def __init__(self, model: Model) -> None:
        if model.noises > MOST_COORDINATES:
            raise UnsuitableError(f"the market has {model.noises} coordinates, and the grid takes {MOST_COORDINATES}")
        self.model, self.limits, self.spreads = model, Limits.of(model), spreads_of(model)
        self._random, self._outlines = np.random.default_rng(0), outlines_of(model)
        self._bumped: dict[Bump, Model] = {}
        self.reach = 10.0 if model.payoff.single_precision else _FAR
        far = self._market(512, far=True)
        if not is_defined(model, torch.from_numpy(np.hstack([far, np.tile(model.x0[model.noises :], (512, 1))]))):
            self.reach = 0.0
        self.memory = Memory(model, self.spreads, np.vstack([self._market(2048, 5.0), self._market(64, far=True)]))
        self.coordinates = model.noises + len(self.memory.continuous)
        if self.coordinates > MOST_COORDINATES:
            raise UnsuitableError(
                f"the market and the memory have {self.coordinates} continuous coordinates, and the grid takes "
                f"{MOST_COORDINATES}"
            )
        #: Into so many a date splits each cell. A fixing bends the value between nodes, differently for each memory.
        self.splits = 3 if model.noises == 1 and self.memory.continuous and len(model.event_times) <= _FEW_DATES else 1
        x = torch.from_numpy(self._states(model.maturity, self._market(1024, 3.0)))
        #: The scale of what the claim pays.
        self.size = sum(float(np.abs(outline.value(x.numpy())).mean()) for outline in self._outlines) or 1.0
        least, most = map(float, model.payments(x).aminmax())
        self.both_signs = min(most, -least) > 1e-9 * self.size
        if self.limits.proportional:
            wide = torch.from_numpy(self._states(model.maturity, self._market(512, 6.0, far=True)))
            require_nonnegative(torch.cat([model.payments(x), model.payoff(wide)]), self.size)
        self.breaks, self.depends = breaks_of(model, x), dependence(model, x[:64])
        self.close_pairs = close_pairs(model)
        self.stiffness = stiffness(model, x[:256], self.size)
        #: Whether some jump lies on no level, and whether one of a barrier that is watched always does.
        self.oblique = self.oblique_barrier = False
        #: For each axis, those of each trade.
        self._jumps: dict[int, list[list[float]]] = {}
        for axis, spread in enumerate(self.spreads):
            spread.low, spread.high = (
                end + side * min(self.stiffness.drift, 20) * spread.unit
                for side, end in ((-1, spread.low), (1, spread.high))
            )
            self._require_bounded(axis, spread)
            self._follow_moves(axis, spread)
        for i in self.memory.continuous:
            self.memory.levels[i] = found = self._levels(model.noises + i, Chart(), *self.memory.hull(i))
            self.oblique |= bool(found.jumps)  # a fixing carries the jump into the market
        self.axes = [self._axis(axis, spread) for axis, spread in enumerate(self.spreads)]
        if self.oblique_barrier and len({axis for axis, _ in self.limits.rates}) > 1:
            raise UnsuitableError("a barrier that is watched always follows no axis, and the hedge is limited")

    def bumped(self, bump: Bump) -> Model:
        if bump not in self._bumped:
            self._bumped[bump] = bump.applied(self.model)
        return self._bumped[bump]

    def _market(self, count: int, width: float = 2.5, far: bool = False) -> np.ndarray:
        """States (count, noises) up to ``width`` deviations out, half of them moving together, or some at outposts."""
        deviations = self._random.uniform(-width, width, (count, len(self.spreads)))
        together = np.linspace(-width, width, len(deviations[::2]))[:, None]
        deviations[::2] = together + deviations[::2] / 8
        columns = [spread.around(column) for spread, column in zip(self.spreads, deviations.T, strict=True)]
        for spread, column in zip(self.spreads, columns, strict=True) if far and self.reach else ():
            column[1::4], column[3::4] = self._random.choice(
                [spread.far(s, self.reach) for s in (1, -1)], (2, count // 4)
            )
        return np.column_stack(columns)

    def _states(self, t: float, market: np.ndarray) -> np.ndarray:
        return np.column_stack([market, *self.memory.sample(t, len(market), self._random)])

    def _rough_value(self, x: np.ndarray) -> np.ndarray:
        return np.sum([outline.value(x) for outline in self._outlines], axis=0)

    def _has_outpost(self, spread: Spread, side: int) -> bool:
        """Very far out, the least error in a value that is extrapolated in the memory would pass for a gain."""
        bounded = np.isfinite(spread.ceiling if side > 0 else spread.floor) and not self.limits.logarithmic
        return bool(self.reach) and (bounded or not self.memory.extrapolates)

    def _require_bounded(self, axis: int, spread: Spread) -> None:
        model, lines = self.model, self._states(self.model.maturity, self._market(8))
        claims = [lambda x: model.payoff(torch.from_numpy(x), check=False).numpy()]
        # Only here do slopes far from x0 simply add up over time. Elsewhere the grid's reach finds out.
        claims += [self._rough_value] * bool(model.dynamics.lognormal and model.driver.schedules and self.reach)
        for claim in claims:
            if model.barriers:  # nothing grows beyond a barrier that is watched always
                claim = functools.partial(_while_alive, model, claim)
            with contextlib.suppress(NotFiniteError), np.errstate(invalid="ignore"):
                require_bounded(claim, lines, axis, spread, self.limits, self.reach or _FAR, self.size)

    def _follow_moves(self, axis: int, spread: Spread) -> None:
        """Take in the places to which the facelift moves paths, which may lie far beyond those that they reach."""
        # A payment that is made many times makes a move pay as if it cost less.
        limits = self.limits.scaled(min(1 / max(len(o.model.event_times) / len(o.moments), 1) for o in self._outlines))
        lines = self._states(self.model.maturity, self._market(2 * _LINES if self.model.dim > 1 else 4, far=True))
        starts, ends = spread.around(np.linspace(-2, 2, 9)), []
        for side in limits.sides(axis) if self.reach else ():
            u = spread.start + side * spread.unit * (np.sinh(np.linspace(0, 8, _POINTS)) - 2)
            bounds = sorted([spread.far(side, self.reach), starts[0 if side > 0 else -1]])
            x = np.append(spread.state(u.clip(*spread.chart(np.array(bounds)))), spread.far(side, self.reach))
            values = along_lines(self._rough_value, lines, axis, x)
            costs = limits.costs(axis, side, x)
            score = (np.log(np.maximum(values, 1e-300)) if limits.proportional else values) - costs
            for start in np.abs(x[:, None] - starts).argmin(0):
                best, slack = score[:, start:].max(1), 1e-4 * (1 if limits.proportional else self.size)
                worthwhile = (
                    best
                    > np.maximum(score[:, start], score[:, -1 if self._has_outpost(spread, side) else start]) + slack
                )
                found = x[start + (score[:, start:] >= best[:, None] - slack).argmax(1)][worthwhile]
                ends += found[found != x[-1]].tolist()
        if ends:
            spread.include(spread.chart(np.array(ends)), 4.5)

    def _nudged(self, x: np.ndarray) -> np.ndarray:
        """States (n, d) a little way off. A level is in the same place on lines through both."""
        shares, x = self._random.uniform(-1e-4, 1e-4, x.shape).T, x.copy()
        for axis, spread in enumerate(self.spreads):
            x[:, axis] = spread.state(spread.chart(x[:, axis]) + shares[axis] * spread.unit)
        for i in self.memory.continuous:
            x[:, self.model.noises + i] += abs(shares[self.model.noises + i]) * np.ptp(self.memory.hull(i))
        return x

    def _levels(self, axis: int, chart: Chart, low: float, high: float) -> Features:
        """Between two points of the chart. Those of one set of events at any time count for all."""
        seen = [outline for outline in self._outlines if axis in outline.columns and high > low]
        found = [self._own_levels(outline, axis, chart, low, high) for outline in seen]
        self._jumps[axis] = [own[0] for own in found]
        self.oblique |= self.model.driver.has_running_part and self.breaks.driver_varies
        jumps, kinks = ([x for own in found for x in own[kind]] for kind in (0, 1))
        return Features([*dict.fromkeys(jumps)], [*dict.fromkeys(kinks)], False)

    def _own_levels(
        self, outline: Outline, axis: int, chart: Chart, low: float, high: float
    ) -> tuple[list[float], list[float]]:
        """The jumps and the kinks."""
        model, columns = outline.model, outline.columns
        alone, axis = model.dim == 1, columns.index(axis)
        u, jumps, kinks = np.linspace(low, high, _POINTS * (8 if alone else 1)), list[float](), list[float]()
        for probe in probes(model, outline.moments, outline.running_times, self.size / (abs(outline.quantity) or 1)):
            lines = self._states(probe.t, self._market(1 if alone else _LINES))
            if model.noises > 1:
                many = self._states(probe.t, np.vstack([self._market(1024, width) for width in (0.7, 2.5)]))
                lines = np.vstack([lines, many[probe.telling(many[:, columns], axis, _LINES // 2)]])
            lines = lines if alone else np.vstack([lines, self._nudged(lines)])
            found = probe.features(lines[:, columns], axis, chart, u)
            self.oblique |= found.oblique
            self.oblique_barrier |= found.oblique and probe.is_barrier
            jumps, kinks = jumps + found.jumps, kinks + found.kinks
        # A level that changes from time to time may be another at those that were not probed.
        self.oblique |= any(not event.steady and len(event.times) > MOMENTS for event in model.events) and any(
            jumps.count(x) < 3 for x in jumps
        )
        return jumps, kinks

    def _axis(self, axis: int, spread: Spread) -> Axis:
        model, chart, unit = self.model, spread.chart, spread.unit
        ends = spread.state(np.array([spread.low, spread.high]))
        found, most = self._levels(axis, chart, *chart(ends)), _MOST_LEVELS[self.coordinates]

        def distance(x: float) -> float:
            return float(abs(chart(x) - np.clip(chart(x), *spread.core))) / unit

        def width(gap: float) -> float:
            """Nodes must resolve what spreads for that long, and there are fewer for the rest if they do."""
            return 0.5 * unit * (gap / model.maturity) ** 0.25

        jumps = sorted(found.jumps, key=distance)
        levels = [x for x in [*jumps, *sorted(found.kinks, key=distance)] if distance(x) < 5][:most]
        self.oblique |= len(jumps) > 2 * most and not model.trades
        gaps = np.diff(sorted({0.0, *model.event_times, model.maturity}))
        gap = min(float(np.median(gaps)), model.maturity / 100 if model.always else math.inf)
        weights = np.array([math.exp(-(distance(x) ** 2) / 8) * (1 if x in jumps else 0.4) for x in levels])
        centres = [Centre(*spread.core, unit), Centre(spread.start, spread.start, width(gaps[0]), 0.3)]
        if (fits := model.dynamics.market.fits) and (fit := fits[axis]):  # a smile is narrowest at first
            narrowest = max(float(fit.local.widths[0]), unit / 10 if self.coordinates > 1 else 0.0)
            centres[1] = Centre(spread.start, spread.start, min(narrowest, centres[1].width), 0.6)
        for x, weight in zip(levels, weights / max(1, weights.sum() / 1.5), strict=True):
            # A jump beside x0 is seen from there before it has spread.
            seen = max(abs(chart(x) - spread.start), unit * (gaps[0] / model.maturity) ** 0.5) if x in jumps else unit
            centres.append(Centre(chart(x), chart(x), min(width(gap), seen), weight))
        # A tiny cell costs a dense exponential its precision, but x0 needs one beside a barrier that is watched always.
        anchors, closest = [float(model.x0[axis]), *levels], 1e-7 if model.barriers else 1e-4
        return Axis(
            chart, (ends[0], ends[1]), unit, centres, anchors, jumps[: None if model.trades else 2 * most], closest
        )

    def twins(self, axis: int, events: Sequence[Event]) -> np.ndarray:
        """Those that a date needs. In a book few of the trades have events at any one."""
        if not self.model.trades or any(event.moves_market for event in events):
            return self.axes[axis].twins
        places = {event.place for event in events if isinstance(event, InBook)}
        pairs = zip(self.model.places, self._jumps[axis], strict=False)
        return self.axes[axis].twins_of(sorted({x for place, own in pairs if place in places for x in own}))

    def nodes(self, axis: int, cells: int, refinement: int, narrow: bool) -> tuple[np.ndarray, slice]:
        """An axis's nodes, and which of them diffuse. The others are outposts, where a far move may end."""
        spread, nodes = self.spreads[axis], self.axes[axis].nodes(cells, refinement)
        if narrow:
            u, bounded = spread.chart(nodes), (nodes[0] <= spread.floor, nodes[-1] >= spread.ceiling)
            low, high = (np.clip(abs(end - spread.start) / spread.unit - 2, 0, 0.8) * spread.unit for end in u[[0, -1]])
            nodes = nodes[(bounded[0] | (u >= u[0] + low)) & (bounded[1] | (u <= u[-1] - high))]
        reach = self.reach / (10 if narrow else 1)
        far = {side: spread.far(side, reach) for side in self.limits.sides(axis) if self._has_outpost(spread, side)}
        below, above = ([x for side, x in far.items() if side == s and s * (x - nodes[-(s > 0)]) > 0] for s in (-1, 1))
        return np.array([*itertools.chain(below, nodes, above)]), slice(len(below), len(below) + len(nodes))


def _while_alive(model: Model, function: Function, x: np.ndarray) -> np.ndarray:
    return np.where(is_beyond(model, model.maturity, x), 0.0, function(x))
