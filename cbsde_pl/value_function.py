"""What a network, a network behind events and a grid each offer of a claim's value at one time."""

import torch
from torch import Tensor


class ValueFunction:
    """Of states x (n, d), memory included. All of it is float64, in the problem's own units, and without a graph."""

    #: Whether events come first, and are kept exact. The value may then jump.
    has_events = False

    def value(self, x: Tensor) -> Tensor:
        """(n,)."""
        raise NotImplementedError

    def value_and_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """(n,) and (n, d)."""
        raise NotImplementedError

    def contains(self, x: Tensor) -> Tensor:
        """Whether each point lies where the value was computed, and is no extrapolation: (n,) bool."""
        raise NotImplementedError

    def ends(self, x: Tensor) -> Tensor:
        """Whether the events end the claim: (n,) bool."""
        return torch.zeros(len(x), dtype=torch.bool, device=x.device)
