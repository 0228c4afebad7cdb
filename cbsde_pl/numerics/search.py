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
#: A mean gain under this share of φ's size is not worth a tactic's time.
_NEGLIGIBLE = 1e-5
#: The toll for a unit of distance, in root-mean-square errors of the network.
TOLL = 2.0


def _grid(distances: tuple[float, ...], effort: int = 1) -> Tensor:
    """0 and ± the distances, with ``effort`` − 1 more between each two."""
    knots = torch.tensor([0.0, *distances], dtype=torch.float64)
    shares = torch.arange(1, effort + 1, dtype=torch.float64) / effort
    side = torch.lerp(knots[:-1, None], knots[1:, None], shares).flatten()
    return torch.cat([-side.flip(0), knots[:1], side])


def _attempt(moves: Moves, tactic: Tactic, stream: Stream, effort: int, rows: Tensor | None = None) -> bool:
    """Try a tactic on a few of ``rows``, and on the rest only if it gained there. Returns whether it did."""
    rows = torch.arange(len(moves), device=moves.x.device) if rows is None else rows
    rows = rows[torch.randperm(len(rows), generator=stream.generator)]
    few = 128 * effort
    for part in (rows[:few], rows[few:]) if len(rows) > 2 * few else (rows,):
        if not len(part):
            return False
        some = moves[part]
        tactic(some)
        gain = (some.score - moves.score[part]).mean()
        moves[part] = some
        if not gain > _NEGLIGIBLE * moves.landscape.size / effort:
            return False
    return True


def _share(moves: Moves, stream: Stream, count: int) -> tuple[Tensor, Tensor]:
    """Let each point try where some others went. Returns the moves that are not 0 and their ends, each (m, d)."""
    if len(moved := moves.moved):
        some = moves[moved[stream.integers(len(moved), count)]]
        tactics.to_landmarks(moves, some.x + some.v, some.heights(some.v[:, None])[:, 0])
    moved = moves.moved
    return moves.v[moved], (moves.x + moves.v)[moved]


def _directions(landscape: Landscape, normals: Tensor) -> Tensor:
    """The diagonals, and for each of ``normals`` (m, d) itself and the cheapest ways to move along it."""
    unit = landscape.unit
    bare = torch.stack([unit, torch.ones_like(unit)])
    typical = landscape.constraint.project(torch.cat([normals, -normals]) * 1e30).norm(dim=1, keepdim=True)
    outside = torch.cat([normals, -normals]) / normals.norm(dim=1).repeat(2)[:, None] * 2 * typical.clamp(1e-30, 1e30)
    cheap = shrink(landscape.constraint, outside, unit.new_ones(1, 1))
    directions = torch.cat([bare, normals, normals.sign(), cheap]).nan_to_num(0.0, 0.0, 0.0)
    directions = torch.nn.functional.normalize(directions[directions.any(1)], dim=1, eps=1e-300)
    repeated = ((directions @ directions.T).abs() > 0.999).tril(-1).any(1)
    return directions[~repeated]


def search_function(
    landscape: Landscape, x: Tensor, coordinates: Coordinates, normals: Tensor, stream: Stream, effort: int = 1
) -> Moves:
    """Search far from points x (n, d), using values alone: φ is cheap and exact, but may jump or be flat.

    ``normals`` (m, d) are directions in which φ changes most.
    """
    dim, zooms = x.shape[1], 10
    far, local = _grid(_FAR, effort * (4 if dim == 1 else 1)), _grid(_LOCAL, effort)
    count = 4096 * effort if dim < 4 else 256 * effort
    marks = coordinates.decode(stream.normal(count, dim) * (0.5 + 5 * stream.uniform(count, 1) ** 2))
    marks = marks.clamp(landscape.lower, landscape.upper)
    heights = landscape.function(marks)

    def explore(moves: Moves) -> None:
        tactics.to_landmarks(moves, marks, heights)
        if dim > 1:
            tactics.along_directions(moves, _directions(landscape, normals), far, zooms, hopeful=True)
            tactics.to_levels(moves, coordinates.origin, far, zooms)

    def refine(moves: Moves, rounds: int) -> None:
        for _ in range(rounds):
            known, ends = _share(moves, stream, 64 * effort)
            if not len(known):
                return
            anywhere: list[Tactic] = [lambda m, k=known, e=ends: tactics.sweep(m, e, k, local, zooms, stream)]  # type: ignore[misc]
            onward: list[Tactic] = []
            if dim > 1:
                anywhere.append(lambda m, k=known: tactics.borrow_directions(m, k, zooms, stream))  # type: ignore[misc]
                onward = [
                    lambda m: tactics.slide(m, zooms),
                    lambda m: tactics.stretch(m, zooms),
                    lambda m: tactics.jitter(m, zooms, stream),
                ]
            gains = [_attempt(moves, tactic, stream, effort) for tactic in anywhere]
            gains += [_attempt(moves, tactic, stream, effort, moves.moved) for tactic in onward]
            if not any(gains):
                return

    def improve(rival: Moves) -> None:
        if rival.landscape.price < 0.1:
            explore(rival)
        refine(rival, 1)

    moves = Moves.start(landscape, x)
    tactics.along_axes(moves, far, zooms if dim == 1 else 6, hopeful=True)
    _attempt(moves, explore, stream, effort)
    refine(moves, 3)
    if dim > 1:
        _attempt(moves, lambda m: tactics.challenge(m, 12.0, improve), stream, effort)
    refine(moves, 5 * effort)
    return moves


def network_landscape(network: Network, constraint: Constraint) -> Landscape:
    """A network, to be searched only where it was trained."""
    region, size = network.region, float(network.size)
    toll = TOLL * float(network.error) + 1e-6 * size
    return Landscape(network.value, constraint, region.lower, region.upper, network.coordinates.unit, size, toll)


def search_network(network: Network, landscape: Landscape, x: Tensor, stream: Stream, effort: int = 1) -> Moves:
    """Search from points x (n, d) with few values and with gradients: a network is costly but smooth."""
    dim = x.shape[1]
    near, moves = _grid(_NEAR, effort), Moves.start(landscape, x)

    def ascend(some: Moves) -> None:
        tactics.ascend(some, lambda u: network.value_and_gradient(u)[1], 6 * effort)

    ascend(moves)
    count = 512 * effort if dim < 4 else 64 * effort
    marks = x[stream.integers(len(x), count)].clamp(landscape.lower, landscape.upper)
    tactics.to_landmarks(moves, marks, network.value(marks))
    if dim > 1:
        normals = landscape.unit.new_ones(1, dim)
        if isinstance(network, RampNetwork):
            normals = network.directions.detach().double()
        directions = _directions(landscape, normals / landscape.unit)
        _attempt(moves, lambda m: tactics.along_axes(m, near, 1, hopeful=False), stream, effort)
        _attempt(moves, lambda m: tactics.along_directions(m, directions, near, 1, hopeful=False), stream, effort)
    _attempt(moves, ascend, stream, effort, moves.moved)
    for _ in range(2 * effort):
        known, ends = _share(moves, stream, 64 * effort)
        if not len(known):
            break
        gains = []
        if dim > 1:
            gains.append(_attempt(moves, lambda m: tactics.sweep(m, ends, known, near[:0], 0, stream), stream, effort))  # noqa: B023
            gains.append(_attempt(moves, lambda m: tactics.borrow_directions(m, known, 0, stream), stream, effort))  # noqa: B023
        if not any([*gains, _attempt(moves, ascend, stream, effort, moves.moved)]):
            break
    return moves
