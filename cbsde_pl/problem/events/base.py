"""An event turns the value just after its time into the value just before it."""

import bisect
import copy
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from cbsde_pl.config.keys import squash
from cbsde_pl.errors import InputError
from cbsde_pl.formulas.parser import Formula
from cbsde_pl.formulas.scope import Scope
from cbsde_pl.formulas.user_function import UserFunction, function_of_time
from cbsde_pl.problem.dynamics.base import Dynamics
from cbsde_pl.problem.events.schedule import event_times

#: A value as a function of the state, memory included: (n, d) -> (n,).
Value = Callable[[Tensor], Tensor]
#: Two times this close, as a share of T, are the same.
SAME_TIME = 1e-7


class Outcome(NamedTuple):
    """What is paid (n,), whether the claim ends (n,), and the state (n, d) that follows."""

    cash: Tensor
    ends: Tensor
    x: Tensor


class Event:
    """``at`` is a list of times, dates or tenors, a count, a frequency such as "quarterly", a Schedule or "always"."""

    #: Whether it can happen at all times, and whether one side decides on it.
    may_be_always = is_choice = False
    #: Who decides: 1 for the holder and -1 for the issuer. Where ``later`` is -chooser·∞, ``happen`` takes the choice
    #: wherever it is open. Outside its ``window`` it is not: ``ends`` is False, and the cash of 0 is nothing to choose.
    chooser = 1
    #: Whether it follows from the market or from other events, and is no entry of the problem's list.
    implied = False
    #: Once bound: the first and the last time of an event that happens always.
    window = (-math.inf, math.inf)
    #: Whether it may change the market's state, as a cash dividend does, and not the memory alone.
    moves_market = False
    #: The attributes that hold formulas or functions. Each is compiled into one of that name with a leading underscore.
    functions: tuple[str, ...] = ()
    #: Once bound: the listed times, of which there are none if it happens ``always``.
    times: tuple[float, ...]
    always: bool
    _slack: float

    def __init__(self, at: Any) -> None:
        self.at = at

    def bind(self, name: str, dynamics: Dynamics, maturity: float, scope: Scope) -> Self:
        """A checked copy that can happen. ``name`` is what errors blame."""
        bound = copy.copy(self)
        bound.always, bound._slack = isinstance(self.at, str) and squash(self.at) == "always", SAME_TIME * maturity
        if bound.always and not self.may_be_always:
            raise InputError(
                f"{name} cannot happen always, as only a barrier or a choice can. Give times. For a payment at all "
                "times use driver.running, and for a running average a factor without noise."
            )
        bound.times = () if bound.always else event_times(self.at, maturity, f"{name}.at")
        for key in self.functions:
            setattr(bound, f"_{key}", function_of_time(getattr(self, key), f"{name}.{key}", scope))
        return bound

    @property
    def formulas(self) -> list[Formula]:
        """Once bound: those of its functions that are formulas."""
        compiled = [getattr(self, f"_{key}") for key in self.functions]
        return [formula for f in compiled if isinstance(f, UserFunction) for formula in f.formulas]

    @property
    def steady(self) -> bool:
        """Once bound: whether it is known to do the same at all of its times."""
        compiled = [getattr(self, f"_{key}") for key in self.functions]
        return bool(compiled) and not any(isinstance(f, UserFunction) and "t" in f.uses for f in compiled)

    def watched(self, spacing: float, limited: bool) -> "Event":
        """What stands in for it on dates that far apart, if it happens always. The hedge may be ``limited``."""
        return self

    def changed(self, **attributes: Any) -> Self:
        event = copy.copy(self)
        vars(event).update(attributes)
        return event

    def is_open(self, t: float) -> bool:
        return self.window[0] <= t <= self.window[1]

    def place_of(self, t: float) -> int:
        """Among its times: that of t, or else of the next or the last."""
        return min(bisect.bisect_left(self.times, t - self._slack), len(self.times) - 1)

    def happens_at(self, t: float) -> bool:
        place = bisect.bisect_left(self.times, t - self._slack)
        return self.always or (place < len(self.times) and self.times[place] <= t + self._slack)

    def happen(self, t: float, x: Tensor, later: Value) -> Outcome:
        """Going forward from states x (n, d), where the claim is afterwards worth ``later``."""
        raise NotImplementedError

    def paid(self, t: float, x: Tensor, later: Value) -> Tensor:
        """A sample of what it pays, from states x (n, d)."""
        return self.happen(t, x, later).cash

    def value_before(self, t: float, later: Value, x: Tensor) -> Tensor:
        """Going backward: (n,)."""
        cash, ends, x = self.happen(t, x, later)
        if not ends.any():
            return cash + later(x)
        alive = (~ends).nonzero()[:, 0]
        return cash.index_add(0, alive, later(x[alive])) if len(alive) else cash


def never(x: Tensor) -> Tensor:
    return torch.zeros(len(x), dtype=torch.bool, device=x.device)


def before_events(events: Sequence[Event], t: float, later: Value) -> Value:
    """The value just before ``events``, which happen at t in their order."""
    for event in reversed(events):
        later = functools.partial(event.value_before, t, later)
    return later


def through_events(events: Sequence[Event], t: float, x: Tensor, later: Value) -> Outcome:
    """All of ``events`` going forward. Nothing more happens to a claim that has ended."""
    total, ended = x.new_zeros(len(x)), never(x)
    for place, event in enumerate(events):
        cash, ends, x = event.happen(t, x, before_events(events[place + 1 :], t, later))
        total, ended = total + cash.masked_fill(ended, 0.0), ended | ends
    return Outcome(total, ended, x)
