"""The value just before some events, kept exact: no network is fitted to their jumps."""

from collections.abc import Sequence

import torch
from torch import Tensor

from cbsde_pl.errors import InputError
from cbsde_pl.networks.base import Network
from cbsde_pl.problem.events.base import Event, Value, before_events, through_events
from cbsde_pl.sampling.blocks import block_rows


class Composite(Network):
    """``events`` at time t, and then the value ``later``. They are None if the problem's functions are not at hand."""

    def __init__(self, later: Network, events: Sequence[Event] | None, t: float) -> None:
        super().__init__(later.coordinates)
        self.later, self.events, self.t = later, events, t
        self.region, self.width, self.span, self.head = later.region, later.width, later.span, later.head
        self.size, self.error, self.bound = later.size, later.error, later.bound
        self.offset = 0 * later.offset

    def forward(self, x: Tensor) -> Tensor:
        return self._before(self.later, x)

    @torch.no_grad()
    def value(self, x: Tensor) -> Tensor:
        """Events are many small operations, so they take larger blocks than the network does."""
        blocks = x.split(block_rows(2**16 // self.dim, 16 * self.dim, x.device))
        return torch.cat([self._before(self.later.value, block) for block in blocks]).clamp_(-self.bound, self.bound)

    def _before(self, later: Value, x: Tensor) -> Tensor:
        if self.events is None:
            raise InputError(
                f"At and just before t = {self.t:g} the value depends on events that are Python functions, which a "
                "run directory does not store. Pass them with load(directory, problem=problem)."
            )
        return self.offset + before_events(self.events, self.t, later)(x)

    def ends(self, x: Tensor) -> Tensor:
        """Whether the events end the claim at x (n, d): (n,) bool."""
        return through_events(self.events or (), self.t, x, self.later.value).ends

    @property
    def baskets(self) -> Tensor:
        return self.later.baskets

    @property
    def uses_hidden(self) -> bool:
        return self.later.uses_hidden
