"""Early exercise."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from cbsde_pl.problem.events.base import Event, Outcome, Value


class Exercise(Event):
    """The holder may end the claim for ``pays``: a number, or a formula or function of t, x and the memory."""

    may_be_always = is_choice = True
    functions = ("pays",)
    _pays: Callable[..., Tensor]

    def __init__(self, pays: Any, at: Any) -> None:
        super().__init__(at)
        self.pays = pays

    def happen(self, t: float, x: Tensor, later: Value) -> Outcome:
        pays = self._pays(t, x)
        ends = pays > later(x)
        return Outcome(pays * ends, ends, x)

    def value_before(self, t: float, later: Value, x: Tensor) -> Tensor:
        return torch.maximum(self._pays(t, x), later(x))

    def __repr__(self) -> str:
        return f"Exercise({self.pays!r}, at={self.at!r})"
