"""One asset's volatility in a ``LocalVolatility``: a fitted surface, or a term structure with no smile."""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cbsde_pl.problem.piecewise import Piecewise
from cbsde_pl.surfaces import transition
from cbsde_pl.surfaces.fit import Fit
from cbsde_pl.surfaces.local import LocalSurface, basis

#: The volatility is linear between so many places.
PLACES = 513
_MOST_TABLES = 512


class Smile:
    """``source`` is a ``Fit``, a number or a ``Curve``. It keeps the tables of the steps that were taken."""

    def __init__(self, source: Any) -> None:
        self.source, self.fit = source, source if isinstance(source, Fit) else None
        if self.fit:
            self.local, self.last = self.fit.local, np.inf
        else:
            curve = Piecewise(source, "dynamics.surface", 1)
            self.local, self.last = LocalSurface.flat(curve.ends, curve.values[:, 0].numpy()), curve.ends[-1]
        self._moves: dict[Any, Tensor] = {}

    @functools.cached_property
    def vols(self) -> Tensor:
        """(periods, PLACES)."""
        return torch.from_numpy(np.exp(self.local.rows @ basis(np.linspace(-1, 1, PLACES)).T))

    def moves(self, spans: list[tuple[int, float]], rate: float) -> Tensor:
        """As ``transition.moves``. Steps that differ by rounding alone share a table, whichever came first."""
        spans, rate = [(period, float(f"{h:.7e}")) for period, h in spans], round(rate, 8)
        if (key := (*spans, rate)) not in self._moves:
            if len(self._moves) >= _MOST_TABLES:
                self._moves.popitem()
            self._moves[key] = torch.from_numpy(transition.moves(self.local, spans, rate))
        return self._moves[key]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_moves": {}}
