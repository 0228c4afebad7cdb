"""Where the networks are trained: the law of X_t, widened to where the search and the user will look."""

import torch
from torch import Tensor

from cbsde_pl.errors import InputError
from cbsde_pl.problem.dynamics.correlation import lower_factor
from cbsde_pl.problem.problem import Model
from cbsde_pl.sampling.coordinates import Coordinates, edges_of
from cbsde_pl.sampling.memory import MemoryLaw
from cbsde_pl.sampling.paths import antithetic, driven, market_events, simulate
from cbsde_pl.sampling.random import Stream

#: Point i of a sample is of kind i mod 4. Kind 0, the core, follows the law of X_t itself.
KINDS = 4
#: For each kind: the least and the most extra spread in standard deviations of X_T, and whether assets are correlated.
_MIXTURE = ((0.0, 0.0, True), (0.0, 0.8, True), (0.4, 1.4, False), (0.8, 1.6, True))
#: With more assets than this, part of the correlated kinds' spread is a move that all assets share.
_FEW_ASSETS = 8
#: Every so-manyth point, always of the widest kind, lies in a buffer this many deviations wide.
_BUFFER_EVERY, _BUFFER_WIDTH = 12, 3.0
#: As many again go towards corners, along this many axes at once and up to this many deviations beyond.
_CORNER_AXES, _CORNER_MARGIN = 3, 0.7

#: A time this share of T before an event has the law of the states that meet it.
JUST_BEFORE = 1e-9
_PILOT_PATHS, _PILOT_TIMES, _PILOT_PIECES = 4096, 32, 8
_SCORES, _NEARLY_NORMAL = torch.linspace(-2.8, 2.8, 9, dtype=torch.float64), 0.25


class TrainingDistribution:
    """A Gaussian fit to the paths of X, in logs where the state has a floor. It is exact for Black-Scholes.

    A coordinate whose law is far from that, such as a variance, keeps the shape that pilot paths show.
    """

    def __init__(self, model: Model, spread: float, stream: Stream) -> None:
        self.model, self.spread = model, spread
        self._has_events = model.always or any(t < model.maturity for t in model.event_times)
        self.bounds = (model.dynamics.floor, model.dynamics.ceiling)
        market = model.dynamics.market
        x0, floor = model.x0[: model.noises].to(stream.device), market.floor.to(stream.device)
        logged = floor.isfinite() & market.ceiling.to(floor).isinf()
        # Denser near 0, where the variance changes fastest in relative terms.
        self.times = torch.linspace(0, 1, _PILOT_TIMES + 1, dtype=torch.float64) ** 2 * model.maturity
        #: (times, scores, d): the standardised quantiles of each coordinate, unless all are nearly normal.
        self._shapes: Tensor | None = None
        jumps = [t for event in model.events if event.moves_market for t in event.times if t < model.maturity]
        if jumps:  # the law is kept on both sides of each
            sides = [max(0.0, t - side * JUST_BEFORE * model.maturity) for t in jumps for side in (0, 1)]
            self.times = torch.cat([self.times, self.times.new_tensor([*sides, *model.event_times])]).unique()
        if model.dynamics.lognormal and model.dynamics.exact and not jumps:
            self.warp = Coordinates.unscaled(logged, torch.zeros_like(x0))
            self._take_exact_moments(x0)
        else:
            self._take_pilot_moments(x0, floor, logged, stream)
        self.scale = self.variance.amax(0).sqrt()
        # A factor that nothing random drives is still given some room, so that its sensitivity can be learned.
        room = 0.1 * torch.maximum(self.mean.amax(0) - self.mean.amin(0), torch.where(logged, 1.0, x0.abs()))
        self.scale = torch.where(self.scale > 1e-9 * room, self.scale, room + (room == 0))
        if not (self.mean.isfinite().all() and self.scale.isfinite().all() and (self.scale > 0).all()):
            raise InputError("The paths of X explode. Check dynamics.drift and dynamics.vol, and their unit of time.")
        if (self.scale[logged] > 4).any():
            raise InputError(
                f"log X_T has a standard deviation of {self.scale[logged].max():.3g}, and the limit is 4. "
                "Give volatilities as fractions (0.2 for 20%), and maturity in the same unit of time."
            )
        #: Moves (start, end), each (m, d), that lead out of the distribution and along which it is extended.
        self.far_moves: tuple[Tensor, Tensor] | None = None
        #: Whether such moves are made before T, so that the paths that make the price lie along them.
        self.moves_early = False
        #: The memory's law, and the coordinates that are discrete memory. All else here concerns the market alone.
        self.memory: MemoryLaw | None = None
        self.discrete: tuple[int, ...] = ()
        if model.memory:
            wide = self.sample(model.maturity, 1024, stream)
            self.memory = MemoryLaw(model, lambda x: self.warp(x) / self.scale, wide, stream)
            self.discrete = tuple(model.noises + i for i in self.memory.values)

    def _take_exact_moments(self, x0: Tensor) -> None:
        dim, drift = len(x0), self.model.driver.pricing_drift
        x, means, variances = self.model.x0.to(x0).repeat(dim + 1, 1), [], []
        shocks = torch.cat([0 * x0[None], torch.eye(dim).to(x0)])
        for t in self.times.tolist():
            logs = self.model.dynamics.step(0.0, x, t, shocks * t**0.5, drift(0.0, x, t))[:, :dim].log()
            factor = (logs[1:] - logs[0]).T
            means.append(logs[0])
            variances.append(factor.square().sum(1))
        self.mean, self.variance = torch.stack(means), torch.stack(variances)
        self.factor = factor / variances[-1].sqrt()[:, None]

    def _take_pilot_moments(self, x0: Tensor, floor: Tensor, logged: Tensor, stream: Stream) -> None:
        model, times = self.model, self.times.tolist()
        step = driven(model, antithetic(model, stream), stream, _PILOT_PIECES)
        visits = simulate(model, model.x0.to(x0).repeat(_PILOT_PATHS, 1), times, step, market_events(model, times))
        paths = [at.x[:, : len(x0)] for at in visits]
        # The shift that makes X_T least skewed: none for a lognormal law, a large one for a normal law.
        shifts = torch.logspace(-4, 2, 13).to(x0)[:, None] * (x0 - floor).nan_to_num(posinf=1.0) - floor
        # Where paths reach the floor the value is smooth in x there, and a steep log would only magnify its errors.
        for edge in self.model.dynamics.edges:
            if edge.reachable and edge.side > 0:
                shifts[:, edge.axis].clamp_min_(paths[-1][:, edge.axis].mean() - 2 * edge.level)
        shifts = torch.where(logged, shifts, 0.0)
        ends = torch.stack([Coordinates.unscaled(logged, shift)(paths[-1]) for shift in shifts])
        skew = ((ends - ends.mean(1, keepdim=True)) / ends.std(1, keepdim=True)).pow(3).mean(1)
        self.warp = Coordinates.unscaled(logged, shifts.gather(0, skew.abs().nan_to_num().argmin(0)[None])[0])
        self.mean = torch.stack([self.warp(x).mean(0) for x in paths])
        self.variance = torch.stack([self.warp(x).var(0) for x in paths])
        scores = _SCORES.to(x0)
        quantiles = torch.stack([self.warp(x).quantile(torch.special.ndtr(scores), dim=0) for x in paths])
        shapes = (quantiles - self.mean[:, None]) / self.variance[:, None].sqrt()
        odd = ((shapes[-1] - scores[:, None]).abs().amax(0) > _NEARLY_NORMAL) & (self.variance[:, None] > 1e-18)
        self._shapes = torch.where(odd, shapes, scores[:, None]) if odd.any() else None
        correlation = torch.atleast_2d(torch.corrcoef(self.warp(paths[-1]).T)).nan_to_num()
        self.factor = lower_factor(correlation.fill_diagonal_(1.0))

    def _at(self, table: Tensor, t: float) -> Tensor:
        t = max(t, 0.0)
        i = min(int(torch.searchsorted(self.times, t, right=True)), len(self.times) - 1)
        share = float((t - self.times[i - 1]) / (self.times[i] - self.times[i - 1]))
        return torch.lerp(table[i - 1], table[i], share)

    def coordinates(self, t: float) -> Coordinates:
        """The inputs of a network at time t. They follow the distribution's centre, and keep the floor within reach."""
        warp, floor = self.warp, self.model.dynamics.market.floor.to(self.scale)
        # The kinks of events recur at fixed levels, so beside them a centre that hardly moves is held still.
        still = ((self.mean - self.mean[-1]).abs().amax(0) < self.scale / 2) & self._has_events
        middle = warp.decode(torch.where(still, self.mean[-1], self._at(self.mean, t)))
        shift = torch.maximum(warp.shift, (middle - floor) * (-8 * self.scale).exp() - floor)
        shift = torch.where(warp.logged, shift, 0.0)
        scale = self.scale * torch.where(warp.logged, (middle + warp.shift) / (middle + shift), 1.0)
        parts = [warp.logged, shift, Coordinates.unscaled(warp.logged, shift)(middle), scale]
        if memory := self.memory:
            more = (memory.scale < 0, 0 * memory.scale, memory.centre(t), memory.scale)
            parts = [torch.cat(pair) for pair in zip(parts, more, strict=True)]
        return Coordinates(*parts)

    def sample(self, t: float, count: int, stream: Stream, quasi: bool = True) -> Tensor:
        """Training points (count, d): scrambled Sobol points if ``quasi``, or else independent ones."""
        size = -(-count // KINDS)
        kinds = [self._gaussian(t, size, stream, quasi, *kind) for kind in _MIXTURE]
        if self.far_moves is not None:
            half = -(-size // 2)
            kinds[2] = torch.stack([kinds[2][:half], self._along(self.far_moves, t, half, stream)], 1).flatten(0, 1)[
                :size
            ]
        kinds = [self._whole(t, x, width, stream) for x, (_, width, _) in zip(kinds, _MIXTURE, strict=True)]
        return torch.stack(kinds, dim=1).flatten(0, 1)[:count]

    def near_paths(self, count: int, device: torch.device) -> Tensor:
        """Which of a sample's points lie on or near the paths that make the price: half of them, (count,) bool."""
        place = torch.arange(count, device=device) % (2 * KINDS)
        return (place % KINDS == 0) | (place == 1) | (place == (KINDS + 2 if self.moves_early else KINDS + 1))

    def core(self, t: float, count: int, stream: Stream) -> Tensor:
        """Points of the core alone: (count, d)."""
        return self._whole(t, self._gaussian(t, count, stream, True, *_MIXTURE[0]), 0.0, stream)

    def _whole(self, t: float, market: Tensor, width: float, stream: Stream) -> Tensor:
        market = self.model.dynamics.market.confine(market)
        if self.memory is None:
            return market
        return torch.cat([market, self.memory.sample(t, market, width * self.spread / 1.6, stream)], dim=1)

    def _gaussian(
        self, t: float, count: int, stream: Stream, quasi: bool, least: float, most: float, correlated: bool
    ) -> Tensor:
        dim = self.model.noises
        uniform = stream.sobol(count, dim + 2) if quasi else stream.uniform(count, dim + 2).clamp_min(1e-12)
        normal = torch.special.ndtri(uniform[:, :-1])
        own, extra = normal[:, :dim], (least + (most - least) * uniform[:, -1:]) * self.spread * self.scale
        mean = self._at(self.mean, t)
        if correlated:
            # Many assets never move together by chance, and widening each one only inflates their maximum.
            separate = min(1.0, _FEW_ASSETS / dim)
            mean = mean + 0.6 * (1 - separate) ** 0.5 * extra * normal[:, dim:]
            own, extra = own @ self.factor.T, extra * separate**0.5
        deviation = (self._at(self.variance, t) + extra**2).sqrt()
        if self._shapes is None:
            return self.warp.decode(mean + deviation * own)
        if not most:
            return self.warp.decode(mean + deviation * _shaped(own, self._at(self._shapes, t)))
        return self.warp.decode(mean + self.scale * _shaped(deviation * own / self.scale, self._shapes[-1]))

    def normal_axes(self) -> Tensor:
        """Whether the points thin out along each axis as a normal law does, with no far move along it: (d,)."""
        if self.far_moves is None:
            return torch.arange(self.model.dim, device=self.scale.device) < self.model.noises
        start, end = map(self.coordinates(self.model.maturity), self.far_moves)
        return ((end - start).abs() < 0.1).all(0) & (
            torch.arange(self.model.dim, device=end.device) < self.model.noises
        )

    def _along(self, moves: tuple[Tensor, Tensor], t: float, count: int, stream: Stream) -> Tensor:
        coordinates = self.coordinates(t)
        picks = stream.integers(len(moves[0]), count)
        start, end = (coordinates(points[picks]) for points in moves)
        share = (1.5 * stream.uniform(count, 1)).clamp_max(1)
        return coordinates.decode(torch.lerp(start, end, share) + self.spread * stream.normal(*start.shape))[
            :, : self.model.noises
        ]

    def buffered(self, t: float, x: Tensor, stream: Stream) -> Tensor:
        """x (n, d) with a few points sent out along one axis, past all the others.

        Without them nothing holds a network's slope outside its region, and an error there is carried inward step
        by step, until the search takes it for a gain.
        """
        coordinates, rows = self.coordinates(t), torch.arange(_BUFFER_EVERY - 1, len(x), _BUFFER_EVERY, device=x.device)
        s = coordinates(x)
        edges = torch.stack(edges_of(s))
        # A lone point further out than the buffer would be fitted by itself, whatever that does to the rest.
        far = (s < edges[0] - 1) | (s > edges[1] + 1)
        s = s.clamp(edges[0] - 1, edges[1] + 1)
        x = torch.where(far, coordinates.decode(s), x)
        turn = torch.arange(len(rows), device=x.device)
        free = torch.tensor([i for i in range(self.model.dim) if i not in self.discrete], device=x.device)
        side, axis = turn % 2, free[turn // 2 % len(free)]
        beyond = _BUFFER_WIDTH * stream.uniform(len(rows)) - 0.5
        if self._shapes is not None:  # a thin tail gets a narrow buffer
            tails = (self._shapes[-1].diff(dim=0)[[0, -1]] / float(_SCORES.diff()[0])).clamp_max(1)
            beyond *= torch.nn.functional.pad(tails, (0, len(self.model.memory)), value=1.0)[side, axis]
        s[rows, axis] = edges[side, axis] + (2 * side - 1) * beyond
        if len(free) > 1:
            inner = rows - KINDS
            s[inner] = _towards_corners(s[inner], edges, stream)
            rows = torch.cat([rows, inner])
        moved = self.model.dynamics.confine(coordinates.decode(s[rows]))
        moved[:, list(self.discrete)] = x[rows][:, list(self.discrete)]
        return x.index_copy(0, rows, moved)


def _shaped(scores: Tensor, shape: Tensor) -> Tensor:
    """Normal ``scores`` (n, d) through the quantiles ``shape`` (k, d), linearly between them and beyond."""
    place = (scores - float(_SCORES[0])) / float(_SCORES.diff()[0])
    cell = place.floor().clamp(0, len(shape) - 2).long()
    return torch.lerp(shape.gather(0, cell), shape.gather(0, cell + 1), place - cell)


def _towards_corners(s: Tensor, edges: Tensor, stream: Stream) -> Tensor:
    """s (n, d) with a few coordinates of each point spread between ``edges`` (2, d), most densely at both ends.

    A search may end in a corner of the trained region, where a Gaussian distribution has next to no points.
    """
    axes = stream.uniform(*s.shape).argsort(1)[:, :_CORNER_AXES]
    share = (stream.sobol(*axes.shape) * torch.pi / 2).sin().square()
    return s.scatter(1, axes, torch.lerp(edges[0, axes] - _CORNER_MARGIN, edges[1, axes] + _CORNER_MARGIN, share))
