"""The facelift of a function that is known exactly, such as the payoff: it can be searched far."""

import dataclasses
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from cbsde_pl.errors import NoFinitePriceError, no_finite_price
from cbsde_pl.problem.constraints.base import Constraint
from cbsde_pl.problem.facelift_problem import FaceliftProblem
from cbsde_pl.problem.problem import Model
from cbsde_pl.sampling.coordinates import Coordinates
from cbsde_pl.sampling.distribution import KINDS
from cbsde_pl.sampling.random import Stream
from cbsde_pl.sampling.uniform import UniformDistribution
from cbsde_pl.search.function_search import FunctionSearch
from cbsde_pl.search.objective import Moves, Objective

Function = Callable[[Tensor], Tensor]

#: How close to a bound of the state space the three searches for unbounded gains go, as shares of the way.
_MARGINS = (1e-3, 1e-6, 1e-9)
#: In deviations of X_T. At t = 0 the points reach to about 3, and a smoothed cliff's top lies up to 1 beyond the cliff.
_FAR_OUT = 2.0


def scale_of(values: Tensor, weights: Tensor) -> float:
    """The scale of a function from its values (n,): their weighted deviation, or else their level."""
    mean = (weights * values).sum() / weights.sum()
    deviation = ((weights * (values - mean).square()).sum() / weights.sum()).sqrt()
    return float(deviation if deviation > 1e-9 * mean.abs() else mean.abs())


def far_points(coordinates: Coordinates, floor: Tensor, ceiling: Tensor) -> Tensor:
    """Fixed points (4096, d) out to dozens of standard deviations, where a function flat near x0 may not be."""
    stream = Stream("far points", device=coordinates.scale.device)
    s = stream.normal(4096, len(floor)) * 30 ** stream.uniform(4096, 1)
    reach = 1e3 * coordinates.unit
    x = coordinates.decode(s).clamp(coordinates.origin - reach, coordinates.origin + reach)
    return x.clamp(floor.to(x), ceiling.to(x))


def main_directions(function: Function, x: Tensor, unit: Tensor) -> Tensor:
    """The two directions (2, d), in units, in which a function changes most over the points x (n, d)."""
    x = x[: max(256, 2**21 // x.shape[1] ** 2)]
    base = function(x)
    slopes = torch.stack([(function(x + 0.3 * axis) - base) for axis in unit.diag()], dim=1).nan_to_num(0.0, 0.0, 0.0)
    slopes = slopes / slopes.norm(dim=1, keepdim=True).clamp_min(1e-300).sqrt()
    vectors = torch.linalg.eigh(slopes.T @ slopes).eigenvectors.T
    return vectors[[-1, -min(2, len(vectors))]]


class ExactFacelift:
    """F[φ] on the state space [floor, ceiling], each (d,). ``sample`` (n, d) shows where φ matters."""

    def __init__(
        self,
        function: Function,
        constraint: Constraint,
        bounds: tuple[Tensor, Tensor],
        coordinates: Coordinates,
        sample: Tensor,
        single_precision: bool = False,
    ) -> None:
        self.coordinates, self.sample = coordinates, sample
        self.floor, self.ceiling = (bound.to(sample) for bound in bounds)
        # Further out, rounding in a payoff's own arithmetic would pass for a gain.
        self.reaches = (1e1, 1e2, 1e3) if single_precision else (1e2, 1e5, 1e8)
        self.rounding = 1e-6 if single_precision else 1e-13
        unit, size = coordinates.unit, scale_of(function(sample), coordinates.weights(sample))
        if not size:
            far = function(far_points(coordinates, self.floor, self.ceiling)).nan_to_num(0.0, 0.0, 0.0).abs()
            size = float(far[far > 0].median()) if far.any() else 1.0
        self.function, bounds = function, self._bounds(self.reaches[1], _MARGINS[-1])
        self.objective = Objective.of(
            function, constraint, bounds, coordinates, size, 1e-10 * size, cost_factor=1 + self.rounding
        )
        self.normals = main_directions(function, sample, unit) / self.objective.unit

    @classmethod
    def of_payoff(
        cls, model: Model, constraint: Constraint, coordinates: Coordinates, sample: Tensor
    ) -> "ExactFacelift":
        bounds = (model.dynamics.floor, model.dynamics.ceiling)
        payoff = model.payoff
        payoff(sample)
        return cls(lambda x: payoff(x, check=False), constraint, bounds, coordinates, sample, payoff.single_precision)

    @classmethod
    def of_task(cls, task: FaceliftProblem, coordinates: Coordinates, sample: Tensor) -> "ExactFacelift":
        return cls(task.function, task.constraint, (task.lower, task.upper), coordinates, sample)

    def _bounds(self, reach: float, margin: float) -> tuple[Tensor, Tensor]:
        origin = self.coordinates.origin
        length = reach * torch.maximum(origin.abs(), self.coordinates.unit)
        below, above = (origin - self.floor) * (1 - margin), (self.ceiling - origin) * (1 - margin)
        return origin - torch.minimum(length, below), origin + torch.minimum(length, above)

    def search(self, stream: Stream, effort: int = 1) -> FunctionSearch:
        return FunctionSearch(self.objective, self.coordinates, self.normals, stream, effort)

    def values(self, x: Tensor, stream: Stream, effort: int = 1) -> Tensor:
        """F[φ] at x (n, d): (n,)."""
        search = self.search(stream, effort)
        return torch.cat([search(block).value() for block in x.split(search.rows)])

    def require_finite(self, name: str, stream: Stream) -> None:
        """Raise NoFinitePriceError if the gain keeps growing with the distance searched."""
        x, found, constraint = self.sample[:24], list[Moves](), self.objective.constraint
        for reach, margin in zip(self.reaches, _MARGINS, strict=True):
            lower, upper = self._bounds(reach, margin)
            objective = dataclasses.replace(
                self.objective, lower=constraint.chart(lower), upper=constraint.chart(upper), distance_penalty=0.0
            )
            search = FunctionSearch(objective, self.coordinates, self.normals, stream, 1)
            moves = search.rough(x)
            search.refine(moves, 1)
            if found:
                moves.offer(torch.stack([found[-1].v, found[-1].v * self.reaches[1] / self.reaches[0]], dim=1))
            found.append(moves)
        for narrower in found[:-1]:  # a nearby gain that only a wider search came upon is no growth
            narrower.offer(torch.stack([moves.v for moves in found], dim=1))
        near, middle, far = (moves.score.median() for moves in found)
        noise = self.objective.size * (1e-3 + self.rounding * ((upper - lower) / self.coordinates.unit).max())
        if _grows(near, middle, far, noise):
            v = found[-1].v[found[-1].score.argmax()]
            axis = int((v / self.objective.unit).abs().argmax())
            raise _no_price(name, axis, rises=bool(v[axis] > 0))
        if constraint.logarithmic:
            return
        # A bound of the state space is a finite move away, so any growth there wins in the end, however slow.
        origin, axes = self.coordinates.origin, torch.eye(len(self.floor)).to(x)
        for bound, sign in ((self.floor, -1), (self.ceiling, 1)):
            reachable = bound.isfinite() & constraint.support(sign * axes).isfinite()
            for axis in (reachable & constraint.movable(len(axes)).to(x.device)).nonzero()[:, 0]:
                u = origin.repeat(3, 1)
                u[:, axis] = torch.lerp(bound[axis], origin[axis], x.new_tensor(_MARGINS))
                near, middle, far = self.objective.function(u)
                if _grows(near, middle, far, 1e-3 * self.objective.size):
                    raise _no_price(name, int(axis), rises=sign > 0)

    def find_far_moves(self, frames: Sequence[Coordinates], stream: Stream) -> tuple[Tensor, Tensor, float]:
        """Starts and ends (m, d) of best moves that lead far out in any of ``frames``, and the facelift's scale."""
        x = self.sample[:1024:KINDS]
        moves = self.search(stream).rough(x)
        end = moves.ends
        distance = self.coordinates(end).abs().amax(1)
        linear = self.coordinates.linear(end).abs().amax(1)
        outward = torch.cat([frame(end).abs() > frame(x).abs().clamp_min(_FAR_OUT) for frame in frames], dim=1)
        far = outward.any(1) & (distance < 60) & (linear < 500)
        return x[far], end[far], scale_of(moves.value(), self.coordinates.weights(x))


def facelift_by_search(task: FaceliftProblem, x: Tensor) -> Tensor:
    """The facelift of a function alone at x (n, d), by a wide search: (n,)."""
    distribution, stream = UniformDistribution(task.lower, task.upper), Stream("exact")
    exact = ExactFacelift.of_task(task, distribution.coordinates(0.0), distribution.sample(0.0, 2048, stream))
    return exact.values(x, stream, effort=2)


def _grows(near: Tensor, middle: Tensor, far: Tensor, noise: Tensor | float) -> bool:
    """Whether values at three ever greater distances show no sign of converging."""
    return bool(far.isposinf() or far - middle > max(float(noise), 0.3 * float(middle - near)))


def _no_price(name: str, axis: int, rises: bool) -> NoFinitePriceError:
    return no_finite_price(f"as x[{axis}] {'rises' if rises else 'falls'}, {name} grows without bound")
