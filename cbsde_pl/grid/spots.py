"""Today's value and gradient at other spots than x0, read from the grids that gave the price."""

import functools
from collections.abc import Sequence

import numpy as np

from cbsde_pl.grid.induction import AS_STATED, Figures, Resolution
from cbsde_pl.grid.pricing import Estimate, Grids


def at_spot(grids: Grids, x: np.ndarray) -> Estimate:
    """The value and then the gradient, (1 + noises,), at the market's state x. They are NaN beyond the grids."""

    def read(resolutions: Sequence[Resolution], first: int = 0, count: int = 4) -> list[np.ndarray]:
        return [_interpolated(found, x, first, count) for found in grids.solve(resolutions, AS_STATED)]

    found, finest = grids.estimate(read, grids.ladder), grids.ladder.resolutions()[-1:]
    # At a kink the grids may agree on a slope that is neither side's. The parabolas from the two sides do not.
    return Estimate(found.value, found.parts | {"kink": np.abs(read(finest, 0, 3)[0] - read(finest, 1, 3)[0]) / 2})


def _interpolated(found: Figures, x: np.ndarray, first: int, count: int) -> np.ndarray:
    """By the polynomial through ``count`` of the four nodes around x along each axis, from the ``first`` on."""
    if found.today is None:
        return np.full(1 + len(x), np.nan)
    (axes, values), weights = found.today, []
    for axis, nodes in enumerate(axes):
        cell = int(np.searchsorted(nodes, x[axis], side="right")) - 1
        if not 2 <= cell < len(nodes) - 3:
            return np.full(1 + len(x), np.nan)
        taken, unit = np.arange(count) + cell - 1 + first, nodes[cell + 1] - nodes[cell]
        values = values.take(taken, axis)
        weights.append(np.linalg.inv(np.vander((nodes[taken] - x[axis]) / unit, increasing=True))[:2] / [[1], [unit]])
    orders = np.eye(1 + len(x), len(x), -1, dtype=int)
    rows = ([along[k] for along, k in zip(weights, order, strict=True)] for order in orders)
    return np.array([functools.reduce(lambda v, w: np.tensordot(w, v, (0, 0)), row, values) for row in rows])
