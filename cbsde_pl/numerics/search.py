"""The facelift search: for each x, a move v that makes φ(x + v) − δ_C(v) as large as can be found."""

from collections.abc import Callable

import torch
from torch import Tensor

from cbsde_pl.numerics import tactics
from cbsde_pl.numerics.coordinates import Coordinates
from cbsde_pl.numerics.landscape import Landscape, Moves, shrink
from cbsde_pl.numerics.networks import Network, RampNetwork
from cbsde_pl.numerics.random import Stream
from cbsde_pl.problem.constraints import Constraint

Tactic = Callable[[Moves], None]

#: Distances in units, that is, in standard deviations of X_T.
_FAR = (0.04, 0.15, 0.3, 0.5, 0.75, 1.05, 1.4, 1.9, 2.5, 3.3, 4.5, 6.5, 10, 20, 60, 1e3, 1e5, 1e15)
_NEAR = (0.2, 0.5, 0.9, 1.5, 2.4, 4.0)
_LOCAL = (0.03, 0.25, 1.0)
#: In errors of the last fit, which far from the centre are 10 to 30 times their root mean square.
_DOUBT_RATE, _MOST_DOUBT = 3.0, 30.0


def _grid(distances: tuple[float, ...], effort: int = 1) -> Tensor:
    """0 and ± the distances, with ``effort`` − 1 more between each two."""
    knots = torch.tensor([0.0, *distances], dtype=torch.float64)
    shares = torch.arange(1, effort + 1, dtype=torch.float64) / effort
    side = torch.lerp(knots[:-1, None], knots[1:, None], shares).flatten()
    return torch.cat([-side.flip(0), knots[:1], side])


def _doubt(network: Network, axes: Tensor) -> Callable[[Tensor], Tensor]:
    """A network's error grows as its points thin out: here, with the fall of a normal log density past their median."""
    frame, error = network.coordinates, float(network.error)
    counted = axes.to(frame.scale)
    usual = (frame(network.region.landmarks).square() @ counted).median()
    return lambda u: error * (_DOUBT_RATE * (frame(u).square() @ counted - usual) / 2).clamp(0, _MOST_DOUBT)


class _Search:
    """Spends tactics where they pay: each is tried on a few points first, and on the rest only if it gained there."""

    #: A mean gain under this share of φ's size is not worth a tactic's time.
    negligible = 1e-5
    lowest_first = False

    def __init__(self, landscape: Landscape, stream: Stream, effort: int) -> None:
        self.landscape, self.stream, self.effort = landscape, stream, effort
        self.dim = len(landscape.unit)
        #: Points to search at a time: enough to learn from each other, and few enough to end within seconds.
        self.rows = max(256, min(4096, 2**21 // self.dim**2)) * (1 if landscape.unit.is_cpu else 16)
        #: Moves that are not 0, and where they end, each (m, d), from the points searched so far.
        self.known = self.ends = landscape.unit.new_zeros(0, self.dim)

    def attempt(self, moves: Moves, tactic: Tactic, moved_only: bool = False) -> bool:
        """Returns whether the tactic gained."""
        rows = moves.moved if moved_only else torch.arange(len(moves), device=moves.x.device)
        rows = rows[torch.randperm(len(rows), generator=self.stream.generator)]
        few = 128 * self.effort
        if self.lowest_first:
            # A rare kind of point that others' moves do not suit is most likely among the lowest.
            lowest = torch.zeros_like(rows, dtype=torch.bool).index_fill_(
                0, moves.score[rows].argsort()[: few // 8], True
            )
            rows = torch.cat([rows[lowest], rows[~lowest]])
        for part in (rows[:few], rows[few:]) if len(rows) > 2 * few else (rows,):
            if not len(part):
                return False
            some = moves[part]
            tactic(some)
            gain = (some.score - moves.score[part]).mean()
            moves[part] = some
            if not gain > self.negligible * self.landscape.size / self.effort:
                return False
        return True

    def share(self, moves: Moves) -> bool:
        """Let each point try where some others went. Returns whether any move is known."""
        if len(moved := moves.moved):
            self.known, self.ends = moves.v[moved], (moves.x + moves.v)[moved]
        if len(self.known):
            ends = self.ends[self.stream.integers(len(self.ends), (64 if self.dim < 4 else 16) * self.effort)]
            ends = ends.clamp(moves.landscape.lower, moves.landscape.upper)
            tactics.to_landmarks(moves, ends, self.landscape.function(ends))
        return len(self.known) > 0

    def directions(self, normals: Tensor) -> Tensor:
        """The diagonals, and for each of ``normals`` (m, d) itself and the cheapest ways to move along it."""
        constraint, unit = self.landscape.constraint, self.landscape.unit
        both = torch.nn.functional.normalize(torch.cat([normals, -normals]), dim=1, eps=1e-300)
        outside = both * 2 * constraint.project(both * 1e12).norm(dim=1, keepdim=True).clamp_min(1e-30)
        cheap = shrink(constraint, outside, unit.new_ones(1, 1))
        directions = torch.cat([torch.stack([unit, torch.ones_like(unit)]), normals, normals.sign(), cheap])
        directions = torch.nn.functional.normalize(directions[directions.any(1)], dim=1, eps=1e-300)
        return directions[~((directions @ directions.T).abs() > 0.999).tril(-1).any(1)]


class FunctionSearch(_Search):
    """Searches far, using values alone: φ is cheap and exact, but may jump or be flat.

    ``normals`` (m, d) are directions in which φ changes most.
    """

    lowest_first = True
    _ZOOMS = 10

    def __init__(self, landscape: Landscape, coordinates: Coordinates, normals: Tensor, stream: Stream, effort: int):
        super().__init__(landscape, stream, effort)
        self.origin, self.lines = coordinates.origin, self.directions(normals)
        self.far, self.local = _grid(_FAR, effort * (4 if self.dim == 1 else 1)), _grid(_LOCAL, effort)
        count = (1024 if self.dim < 4 else 256) * effort
        marks = coordinates.decode(stream.normal(count, self.dim) * (0.5 + 5 * stream.uniform(count, 1) ** 2))
        self.marks = marks.clamp(landscape.lower, landscape.upper)
        self.heights = landscape.function(self.marks)
        self.challenging = self.dim > 1

    def __call__(self, x: Tensor) -> Moves:
        moves = self.rough(x)
        self.refine(moves, 3)
        if self.challenging:
            self.challenging = self.attempt(moves, lambda some: tactics.challenge(some, 12.0, self._improve))
        self.refine(moves, 5 * self.effort)
        return moves

    def rough(self, x: Tensor) -> Moves:
        """The first, global part of the search."""
        moves = Moves.start(self.landscape, x)
        tactics.along_axes(moves, self.far, self._ZOOMS if self.dim == 1 else 5, hopeful=True)
        self.attempt(moves, self._explore)
        return moves

    def refine(self, moves: Moves, rounds: int) -> None:
        zooms, stream = self._ZOOMS, self.stream
        anywhere: list[Tactic] = [lambda m: tactics.sweep(m, self.ends, self.known, self.local, zooms, stream)]
        onward: list[Tactic] = []
        if self.dim > 1:
            anywhere.append(lambda m: tactics.borrow_directions(m, self.known, zooms, stream))
            onward += [lambda m: tactics.slide(m, zooms), lambda m: tactics.stretch(m, zooms)]
            onward.append(lambda m: tactics.jitter(m, zooms, stream))
        for _ in range(rounds):
            if not self.share(moves):
                return
            gains = [self.attempt(moves, tactic, moved_only=tactic in onward) for tactic in anywhere + onward]
            if not any(gains):
                return

    def _explore(self, moves: Moves) -> None:
        tactics.to_landmarks(moves, self.marks, self.heights)
        if self.dim > 1:
            tactics.along_directions(moves, self.lines, self.far, self._ZOOMS, hopeful=True)
            tactics.to_levels(moves, self.origin, self.far, self._ZOOMS)

    def _improve(self, rival: Moves) -> None:
        if not rival.v.any():
            self._explore(rival)
        self.refine(rival, 1)


class NetworkSearch(_Search):
    """Searches where a network was trained, with few values and with gradients: it is costly but smooth.

    ``doubted`` (d,) marks the axes along which its points thin out, so that a gain far out may be an error.
    """

    # What one date's search leaves, the next date's finds.
    negligible = 5e-5
    #: The toll for a unit of distance: in errors of the last fit, and in sizes for the errors that it inherited.
    _TOLL_ERRORS, _TOLL_SIZES = 1.5, 3e-4
    _PILOT = 256

    def __init__(
        self, network: Network, constraint: Constraint, stream: Stream, effort: int, doubted: Tensor | None = None
    ) -> None:
        region, size, unit = network.region, float(network.size), network.coordinates.unit
        toll = self._TOLL_ERRORS * float(network.error) + self._TOLL_SIZES * size
        doubt = _doubt(network, doubted) if doubted is not None and len(unit) > 1 else None
        landscape = Landscape(network.value, constraint, region.lower, region.upper, unit, size, toll, doubt=doubt)
        super().__init__(landscape, stream, effort)
        self.network, self.near = network, _grid(_NEAR, effort)
        normals = unit.new_ones(1, self.dim)
        if isinstance(network, RampNetwork) and self.dim > 1:
            normals = network.directions.detach().double()
        self.lines, self.marks = self.directions(normals / unit), region.landmarks
        if self.dim < 4:
            frame = network.coordinates
            spread = torch.lerp(frame(region.lower), frame(region.upper), stream.sobol(192 * effort, self.dim))
            self.marks = torch.cat([self.marks, frame.decode(spread)])

    def __call__(self, x: Tensor) -> Moves:
        if not len(self.known) and len(x) > 4 * self._PILOT:
            self(x[: self._PILOT])
        moves = Moves.start(self.landscape, x)
        tactics.to_landmarks(moves, self.marks, self.network.value(self.marks))
        # Following the moves of other points is far cheaper than scanning, which then seldom has more to add.
        self._follow(moves)
        self._ascend(moves)
        scans: list[Tactic] = [lambda m: tactics.along_axes(m, self.near, 1, hopeful=False)]
        if self.dim > 1:
            scans.append(lambda m: tactics.along_directions(m, self.lines, self.near, 1, hopeful=False))
        for scan in scans:
            self.attempt(moves, scan)
        for _ in range(3 * self.effort):
            if not self.share(moves) or not self._follow(moves) | self.attempt(moves, self._ascend, moved_only=True):
                break
        return moves

    def _follow(self, moves: Moves) -> bool:
        if self.dim == 1 or not len(self.known):
            return False
        axes = self.attempt(moves, lambda m: tactics.sweep(m, self.ends, self.known, self.near[:0], 0, self.stream))
        return self.attempt(moves, lambda m: tactics.borrow_directions(m, self.known, 0, self.stream)) or axes

    def _ascend(self, moves: Moves) -> None:
        tactics.ascend(moves, lambda u: self.network.value_and_gradient(u)[1], 5 * self.effort)
