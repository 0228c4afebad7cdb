"""The result of a solve."""

import warnings
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from cbsde_pl.errors import AccuracyWarning, ExtrapolationWarning, InputError
from cbsde_pl.numerics.exact import ExactFacelift
from cbsde_pl.numerics.random import Stream
from cbsde_pl.problem.constraints import Constraint
from cbsde_pl.problem.problem import Model, Problem
from cbsde_pl.problem.values import number, numbers, points, result_dtype
from cbsde_pl.solution.surface import Surface, evaluate


class Solution:
    """The value and the hedge at any time in [0, T), made by ``solve`` or ``load``.

    At a grid time they are taken after that date's facelift. Between grid times they are linear in t, from the value
    before the earlier facelift to the value after the later one. Results are CPU tensors in the floating dtype of x.

    Attributes:
        result: what ``result.json`` holds.
        problem: None if the run was loaded without the Python functions that its problem needs.
        directory: where the run is stored, or None.
    """

    def __init__(
        self,
        surface: Surface,
        config: dict[str, Any],
        result: dict[str, Any],
        problem: Problem | None,
        constraint: Constraint | None,
        directory: Path | None,
    ) -> None:
        self.result, self.problem, self.directory = result, problem, directory
        self._surface, self._config, self._constraint = surface, config, constraint
        self._dim = surface.after[0].dim

    @property
    def price(self) -> float:
        """The value at t = 0 and x0."""
        return float(self.result["price"])

    @property
    def times(self) -> list[float]:
        """The grid from 0 to T, sub-steps included."""
        return list(self._surface.grid.times)

    @property
    def dates(self) -> list[float]:
        """The constraint dates, from 0 to T."""
        return [self._surface.grid.times[index] for index in self._surface.grid.dates]

    def value(self, t: float, x: Any) -> Tensor:
        """The least capital that covers the claim: x (n, d) -> (n,)."""
        t, states = self._inputs(t, x)
        value = sum(weight * network.value(states) for weight, network in self._surface.blend(t))
        return torch.as_tensor(value).to(result_dtype(x))

    def delta(self, t: float, x: Any) -> Tensor:
        """The shares to hold, always inside the constraint: x (n, d) -> (n, d)."""
        delta = self._evaluate(*self._inputs(t, x))[1]
        cast = delta.to(result_dtype(x))
        # Rounding away from 0 could step over a limit.
        return torch.where(cast.abs() > delta.abs(), cast.nextafter(torch.zeros_like(cast)), cast)

    def z(self, t: float, x: Any) -> Tensor:
        """Z = σᵀ·delta: x (n, d) -> (n, d)."""
        t, states = self._inputs(t, x)
        return self._model.dynamics.to_z(t, states, self._evaluate(t, states)[1]).to(result_dtype(x))

    def trained(self, t: float, x: Any) -> Tensor:
        """Whether each point lies in the region where the networks were trained: x (n, d) -> (n,) bool."""
        return self._inside(self._time(t), points(x, self._dim))

    def z_along(self, paths: Any) -> Tensor:
        """Z at the start of each step: paths (n, len(times), d) -> (n, len(times) − 1, d)."""
        states = self._paths(paths)
        return torch.stack([self.z(t, states[:, i]) for i, t in enumerate(self.times[:-1])], dim=1).to(
            result_dtype(paths)
        )

    def k_increments(self, paths: Any) -> Tensor:
        """The lift at each grid time, 0 between dates: paths (n, len(times), d) -> (n, len(times)). K sums them."""
        states, surface = self._paths(paths), self._surface
        lifts = states.new_zeros(states.shape[:2])
        for index in surface.grid.dates[:-1]:
            lifts[:, index] = self._lift(index, self._inputs(self.times[index], states[:, index])[1])
        lifts[:, -1] = self._final_lift(states[:, -1])
        return lifts.to(result_dtype(paths))

    def __repr__(self) -> str:
        return f"Solution(price={self.price:.6g}, dim={self._dim}, dates={len(self.dates) - 1})"

    @property
    def _model(self) -> Model:
        if self.problem is None:
            raise InputError(
                "This needs the problem's Python functions, which a run directory does not store. "
                "Pass them with load(directory, problem=problem)."
            )
        return self.problem._model

    def _lift(self, index: int, x: Tensor) -> Tensor:
        return (self._surface.after[index].value(x) - self._surface.before[index].value(x)).clamp_min(0)

    def _final_lift(self, x: Tensor) -> Tensor:
        """F[g] − g by search, since g is known exactly: (n,)."""
        if self._model.constraint is None or not len(x):
            return x.new_zeros(len(x))
        return (self._terminal().values(x, Stream("final lift")) - self._model.payoff(x)).clamp_min(0)

    def _terminal(self) -> ExactFacelift:
        coordinates = self._surface.after[self._surface.grid.last].coordinates
        normal = Stream("terminal sample", device=coordinates.scale.device).normal(2048, self._dim)
        sample = self._model.dynamics.confine(coordinates.decode(1.3 * normal))
        return ExactFacelift.of_payoff(self._model, coordinates, sample)

    def _evaluate(self, t: float, x: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = evaluate(self._surface.blend(t), x)
        return value, self._project(gradient)

    def _project(self, gradient: Tensor) -> Tensor:
        if self._constraint is not None:
            return self._constraint.project(gradient)
        if self._config["problem"]["constraint"] is not None:
            warnings.warn(
                "The run's constraint is a Python object, which a run directory does not store, so this delta is not "
                "projected onto it and may lie a little outside. Use load(directory, problem=problem).",
                AccuracyWarning,
                stacklevel=4,
            )
        return gradient

    def _inside(self, t: float, x: Tensor) -> Tensor:
        return torch.stack([network.contains(x) for _, network in self._surface.blend(t)]).all(0)

    def _inputs(self, t: float, x: Any) -> tuple[float, Tensor]:
        t, states = self._time(t), points(x, self._dim)
        if outside := int((~self._inside(t, states)).sum()):
            warnings.warn(
                f"{outside} of {len(states)} points lie outside the trained region at t = {t:g}, where results are "
                "extrapolated. Solve with a larger sampling.spread, or from an x0 near them.",
                ExtrapolationWarning,
                stacklevel=3,
            )
        return t, states

    def _time(self, t: float) -> float:
        t, maturity = number(t, "t"), self._surface.grid.times[-1]
        if not 0 <= t < maturity:
            raise InputError(f"t = {t:g} is outside [0, T) = [0, {maturity:g}). At T the value is the payoff.")
        return t

    def _paths(self, paths: Any) -> Tensor:
        states, shape = numbers(paths, "paths"), (len(self.times), self._dim)
        if states.shape[1:] != shape:
            raise InputError(
                f"paths has shape {tuple(states.shape)}. It must be (n, {shape[0]}, {shape[1]}): "
                "the state at each of solution.times."
            )
        return states
