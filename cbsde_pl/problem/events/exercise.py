"""The right to end a claim early, which is the holder's or the issuer's."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from cbsde_pl.problem.events.base import Event, Outcome, Value, never


class Choice(Event):
    """One side may end the claim for ``pays``."""

    may_be_always = may_end = is_choice = True
    functions, payment = ("pays",), "pays"
    _pays: Callable[..., Tensor]

    def __init__(self, pays: Any, at: Any, paid: Any = None, lag: Any = None, values: Any = None) -> None:
        super().__init__(at, paid, lag, values)
        self.pays = pays

    def happen(self, t: float, x: Tensor, later: Value) -> Outcome:
        if not self.is_open(t):
            return Outcome(x.new_zeros(len(x)), never(x), x)
        pays = self._pays(t, x)
        ends = self.chooser * pays > self.chooser * later(x)
        return Outcome(pays * ends, ends, x)

    def value_before(self, t: float, later: Value, x: Tensor) -> Tensor:
        better = torch.maximum if self.chooser > 0 else torch.minimum
        return better(self._pays(t, x), later(x)) if self.is_open(t) else later(x)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.pays!r}, at={self.at!r}{self._options()})"


class Exercise(Choice):
    """The holder may end the claim for ``pays``: a number, or a formula or function of t, x and the memory."""


class IssuerCall(Choice):
    """The issuer may end the claim for ``pays``: a number, or a formula or function of t, x and the memory."""

    chooser = -1

    def paid(self, t: float, x: Tensor, later: Value) -> Tensor:
        return self._pays(t, x)
