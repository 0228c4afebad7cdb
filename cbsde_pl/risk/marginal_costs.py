"""What each trade of a book costs at the margin: the derivative of the book's price in its quantity."""

import math
from collections.abc import Sequence

import numpy as np

from cbsde_pl.grid.coefficients import Bump
from cbsde_pl.grid.induction import AS_STATED, Resolution, Variant
from cbsde_pl.grid.pricing import Grids
from cbsde_pl.problem.problem import Model

#: So small a share of the largest quantity that the book's moves and choices stay as they are.
_BUMP = 1e-6
#: The share of a cost that grids may hide, since a trade's payments jump where the book's moves begin, between nodes.
_BETWEEN_NODES = 1e-4


def bumps(model: Model, share: float) -> list[float]:
    """For each trade, the change of its quantity. It leads away from 0, so that the same side goes on choosing."""
    size = share * (max(abs(trade.quantity) for trade in model.trades) or 1.0)
    return [math.copysign(size, trade.quantity) for trade in model.trades]


def on_the_grid(grids: Grids) -> list[tuple[float, float]]:
    """Each with its error bar."""
    sizes, found = bumps(grids.survey.model, _BUMP), []
    ladder = grids.ladder_for(len(sizes))
    for k, size in enumerate(sizes):

        def slopes(resolutions: Sequence[Resolution], k: int = k, size: float = size) -> list[np.ndarray]:
            moved = grids.solve(resolutions, Variant(Bump("quantity", (k,), size)))
            pairs = zip(moved, grids.solve(resolutions, AS_STATED), strict=True)
            return [np.asarray((after.price - before.price) / size) for after, before in pairs]

        if len(ladder.refinements) > 2:
            estimate = grids.estimate(slopes, ladder)
            found.append((float(estimate.value), float(estimate.error) + _BETWEEN_NODES * abs(float(estimate.value))))
        else:
            coarse, fine = map(float, slopes(ladder.resolutions()))
            found.append((fine + (fine - coarse) / 3, abs(fine - coarse) + 10 * _BETWEEN_NODES * abs(fine)))
    return found
