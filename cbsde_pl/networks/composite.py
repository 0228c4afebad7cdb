"""The value just before some events, kept exact: no network is fitted to their jumps."""

import dataclasses
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from cbsde_pl.errors import InputError
from cbsde_pl.networks.base import Learned, Network
from cbsde_pl.problem.events.base import Event, Value, before_events, through_events
from cbsde_pl.sampling.blocks import block_rows


@dataclasses.dataclass(eq=False)
class Composite(Learned):
    """``events`` at time t, and then the value ``later``. They are None if the problem's functions are not at hand."""

    later: Learned
    events: Sequence[Event] | None
    t: float
    bound: float | None = None
    offset: float = 0.0
    has_events = True

    @property
    def network(self) -> Network:
        return self.later.network

    def differentiable(self, x: Tensor) -> Tensor:
        return self._before(self.later.differentiable, x)

    @torch.no_grad()
    def value(self, x: Tensor) -> Tensor:
        """Events are many small operations, so they take larger blocks than the network does."""
        blocks = x.split(block_rows(2**16 // x.shape[1], 16 * x.shape[1], x.device))
        return torch.cat([self._before(self.later.value, block) for block in blocks])

    def _before(self, later: Value, x: Tensor) -> Tensor:
        if self.events is None:
            raise InputError(
                f"At and just before t = {self.t:g} the value depends on events that are Python functions, which a "
                "run directory does not store. Pass them with load(directory, problem=problem)."
            )
        value = self.offset + before_events(self.events, self.t, later)(x)
        return value if self.bound is None else value.clamp(-self.bound, self.bound)

    def ends(self, x: Tensor) -> Tensor:
        return through_events(self.events or (), self.t, x, self.later.value).ends

    def truncated(self, bound: float | None) -> Self:
        return dataclasses.replace(self, bound=bound)
