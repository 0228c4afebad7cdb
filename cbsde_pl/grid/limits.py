"""A box of limits, whose facelift is a running maximum each way along each axis."""

import dataclasses
import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch

from cbsde_pl.errors import UnsuitableError
from cbsde_pl.grid.mesh import cell_widths
from cbsde_pl.problem.constraints.base import axis_limits
from cbsde_pl.problem.problem import Model


@dataclass(frozen=True)
class Limits:
    """``rates[axis, side]`` is what a move up (1) or down (-1) costs for a unit of the chart, where it is finite."""

    rates: dict[tuple[int, int], float]
    logarithmic: bool = False
    proportional: bool = False
    #: Moves cost this share more, so that rounding on a slope at the limit cannot pass for a gain.
    margin: float = 1e-8

    @classmethod
    def of(cls, model: Model) -> "Limits":
        if (constraint := model.constraint) is None:
            return cls({})
        ends = [axis_limits(constraint, model.dim, axis) for axis in range(model.dim)]
        if not constraint.separable:
            corners = torch.tensor([*itertools.product(*ends[: model.noises])], dtype=torch.float64)
            reach = 1e3 * (1 + corners[corners.isfinite()].abs().sum())
            corners = torch.nn.functional.pad(corners.clamp(-reach, reach), (0, len(model.memory)))
            if not torch.allclose(constraint.project(corners), corners, rtol=1e-7, atol=0):
                raise UnsuitableError("the limit ties the assets together, so that its moves follow no axis")
        rates = {(axis, side): abs(pair[side > 0]) for axis, pair in enumerate(ends) for side in (1, -1)}
        rates = {move: rate for move, rate in rates.items() if rate < np.inf}
        margin = 1e-5 if model.payoff.single_precision else 1e-8
        return cls(rates, constraint.logarithmic, constraint.proportional, margin)

    def scaled(self, factor: float) -> "Limits":
        return dataclasses.replace(self, rates={move: factor * rate for move, rate in self.rates.items()})

    def only(self, axis: int) -> "Limits":
        return dataclasses.replace(self, rates={move: rate for move, rate in self.rates.items() if move[0] == axis})

    def sides(self, axis: int) -> Iterator[int]:
        return (side for side in (1, -1) if (axis, side) in self.rates)

    def costs(self, axis: int, side: int, x: np.ndarray) -> np.ndarray:
        """At the coordinates x, such that a move costs the difference between its ends."""
        return side * self.rates[axis, side] * (1 + self.margin) * (np.log(x) if self.logarithmic else x)

    def less(self, value: np.ndarray, cost: np.ndarray) -> np.ndarray:
        """What a move to where the claim is worth ``value`` leaves."""
        return value * np.exp(-cost) if self.proportional else value - cost

    def lift(self, values: np.ndarray, dim: int, axis: int, x: np.ndarray, averaged: bool = False) -> None:
        """Facelift in place along one dimension of ``values``, whose nodes are x.

        A ramp ends between two nodes. If ``averaged``, they give up the triangle that the trapezoid rule would add,
        in the shares that keep its centre.
        """
        for side in self.sides(axis):
            # Turned so that moves lead towards the first row.
            rows, nodes = np.moveaxis(values, dim, 0)[::-side], x[::-side]
            costs = self.costs(axis, side, nodes).reshape(-1, *[1] * (values.ndim - 1))
            score = (np.log(np.maximum(rows, 1e-300)) if self.proportional else rows) - costs
            gains = (score[:-1] > score[1:]).any(axis=tuple(range(1, values.ndim)))
            if not gains.any():
                continue
            start = int(gains.argmax())
            best = _running_maximum(score[start:], len(gains) - int(gains[::-1].argmax()) - start)
            rows, costs, score = (part[start : start + len(best)] for part in (rows, costs, score))
            ramp = np.exp(best[:-1] + costs[1:]) if self.proportional else best[:-1] + costs[1:]
            excess = ramp - rows[1:]
            np.copyto(rows[1:], ramp, where=best[:-1] > score[1:])
            if averaged:
                row, *line = np.nonzero((excess[:-1] > 0) & (excess[1:] < 0))
                over, under = excess[(row, *line)], -excess[(row + 1, *line)]
                widths, gaps, end = cell_widths(nodes), np.diff(nodes), over / (over + under)
                area = gaps[start + row + 1] * under * end / 2
                for k, share in ((1, 2 - end), (2, 1 + end)):
                    rows[(row + k, *line)] -= share / 3 * area / widths[start + row + k]


def _running_maximum(score: np.ndarray, last_drop: int) -> np.ndarray:
    """Down the rows, which rise from ``last_drop`` on, until it meets them for good."""
    if score[0].size < 256:
        return np.maximum.accumulate(score, axis=0)
    best = [score[0]]  # NumPy's own runs line by line, which is ten times as slow
    while len(best) < len(score) and (len(best) <= last_drop or (best[-1] > score[len(best) - 1]).any()):
        best.append(np.maximum(best[-1], score[len(best)]))
    return np.stack(best)
