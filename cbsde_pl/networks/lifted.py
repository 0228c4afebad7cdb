"""The facelift of the value just before some events, searched afresh at each state: no network is fitted to it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from cbsde_pl.networks.base import Learned, Network

#: The bump of a moved state's central difference, in standard deviations of X_T.
_BUMP = 2e-3


@dataclasses.dataclass(eq=False)
class Lifted(Learned):
    """``searcher`` makes the search of ``unlifted``, which is the same each time, so that a run need not store it."""

    unlifted: Learned
    searcher: Callable[[Learned], Any] | None = None
    offset: float = 0.0
    has_events = is_searched = True

    @functools.cached_property
    def search(self) -> Any:
        return self.searcher and self.searcher(self.unlifted)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "search"}

    @property
    def network(self) -> Network:
        return self.unlifted.network

    @torch.no_grad()
    def value(self, x: Tensor) -> Tensor:
        """Without the problem there is no search, and the events say what is missing."""
        return self.offset + (self.search.values(x) if self.search else self.unlifted.value(x))

    def differentiable(self, x: Tensor) -> Tensor:
        """A move's end depends on its start in a way that no graph holds, so its slope comes from differences."""
        plain, lifted = self.offset + self.unlifted.differentiable(x), self.value(x.detach())
        rows = (lifted > plain + 1e-5 * self.network.size).nonzero()[:, 0]
        if not len(rows):
            return plain
        start = x[rows].detach()
        bumps = (_BUMP * self.network.coordinates.stretch(start)).diag_embed()[:, : self.network.span]
        up, down = self.value((start[:, None] + torch.stack([bumps, -bumps])).flatten(0, 2)).view(2, len(rows), -1)
        slope = (up - down) / (2 * bumps.sum(2))
        return plain.index_copy(0, rows, lifted[rows] + (slope * (x[rows] - start)[:, : slope.shape[1]]).sum(1))

    def ends(self, x: Tensor) -> Tensor:
        return self.unlifted.ends(x)
