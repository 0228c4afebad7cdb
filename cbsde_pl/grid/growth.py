"""Refusing a claim that grows faster, far from x0, than any position within the limit can gain."""

import numpy as np

from cbsde_pl.errors import no_finite_price
from cbsde_pl.grid.features import Function, along_lines
from cbsde_pl.grid.limits import Limits
from cbsde_pl.grid.spread import Spread


def require_bounded(
    function: Function, lines: np.ndarray, axis: int, spread: Spread, limits: Limits, reach: float, size: float
) -> None:
    """Along an axis through ``lines`` (lines, d): the gain at three ever greater distances must level off."""
    for side in limits.sides(axis):
        x = np.array([spread.far(side, reach**power) for power in (1, 1.5, 2)])
        values, costs = along_lines(function, lines, axis, x), limits.costs(axis, side, x)
        # A bound of the state space is a finite move away, so any growth there wins in the end, however slow.
        bounded = np.isfinite(spread.ceiling if side > 0 else spread.floor) and not limits.logarithmic
        scores = np.log(np.maximum(values, 1e-300)) if limits.proportional else values
        first, second = np.diff(scores if bounded else scores - costs).T
        noise = (
            1e-3 * (1 if limits.proportional else size) + 1e-5 * limits.margin * np.abs(x).max() * size / spread.length
        )
        if (np.isposinf(values[:, -1]) | (second > np.maximum(noise, 0.3 * first))).any():
            raise no_finite_price(f"as x[{axis}] {'rises' if side > 0 else 'falls'}, the payoff grows without bound")
