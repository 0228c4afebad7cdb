"""An event turns the value just after its time into the value just before it."""

import bisect
import copy
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from cbsde_pl.errors import InputError
from cbsde_pl.formulas.parser import Formula
from cbsde_pl.formulas.scope import Scope
from cbsde_pl.formulas.user_function import UserFunction, keywords
from cbsde_pl.problem.drivers.base import Driver
from cbsde_pl.problem.dynamics.base import Dynamics
from cbsde_pl.problem.events.functions import ByDate, Function, Scaled, with_values
from cbsde_pl.problem.events.observations import Observation
from cbsde_pl.problem.events.schedule import Window, event_times, is_always

#: A value as a function of the state, memory included: (n, d) -> (n,).
Value = Callable[[Tensor], Tensor]
#: Two times this close, as a share of T, are the same.
SAME_TIME = 1e-7
_ROUNDING = 1e-11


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
    #: Whether it can end the claim, and once bound, the names of the memory that it may change.
    may_end = False
    writes: tuple[str, ...] = ()
    #: Once bound: the first and the last time of an event that happens always.
    window = (-math.inf, math.inf)
    #: Whether it may change the market's state, as a cash dividend does, and not the memory alone.
    moves_market = False
    #: The attributes that hold formulas or functions. Each is compiled into one of that name with a leading underscore.
    functions: tuple[str, ...] = ()
    #: Once bound: the listed times, which for one that happens ``always`` are only the ends of a window within (0, T).
    times: tuple[float, ...]
    always: bool
    _slack: float
    _compiled: Sequence[Function] = ()
    #: For each of ``functions``: what stands for it at each of its times, or at all.
    _by_date: Sequence[Sequence[Function]] = ()
    _varies = False
    #: The one of ``functions`` that it pays, and when: at the times ``paid_on``, or ``lag`` business days later.
    payment: str | None = None
    paid_on: Any = None
    lag: Any = None
    #: By name, an entry for each date, which its functions see as a parameter.
    values: Any = None
    #: Once bound, one for each of its times. If it happens always, it pays after a ``delay`` or when ``due``.
    observations: Sequence[Observation] = ()
    delay = due = 0.0

    def __init__(self, at: Any, paid: Any = None, lag: Any = None, values: Any = None) -> None:
        self.at, self.paid_on, self.lag, self.values = at, paid, lag, values

    def bind(self, name: str, dynamics: Dynamics, maturity: float, scope: Scope) -> Self:
        """A checked copy that can happen. ``name`` is what errors blame."""
        bound = self.changed(always=is_always(self.at), _slack=SAME_TIME * maturity)
        if bound.always and not self.may_be_always:
            raise InputError(
                f"{name} cannot happen always, as only a barrier or a choice can. Give times. For a payment at all "
                "times use driver.running, and for a running average a factor without noise."
            )
        bound.times = () if bound.always else event_times(self.at, maturity, f"{name}.at")
        bound._compile(name, scope)
        if isinstance(self.at, Window):
            bound.times = tuple(t for t in (self.at.start, self.at.end) if 0 < t < maturity)
            bound.window = (self.at.start - _ROUNDING * maturity, self.at.end + _ROUNDING * maturity)
            bound._varies = bool(bound.times)
            if "when" in self.functions:
                vars(bound)["_when"] = Scaled(vars(bound)["_when"], bound.is_open)
        return bound

    def _compile(self, name: str, scope: Scope) -> None:
        # An event whose dates are all past is still checked.
        rows = [fixing.values for fixing in self.observations] or [dict.fromkeys(self.values or (), 1.0)]
        distinct, sources = {repr(row): row for row in rows}, [getattr(self, key) for key in self.functions]
        self._compiled, self._by_date, self._varies = [], [], len(distinct) > 1
        for key, source in zip(self.functions, sources, strict=True):
            made = {text: with_values(source, f"{name}.{key}", scope, row) for text, row in distinct.items()}
            self._compiled = [*self._compiled, *made.values()]
            each = [made[repr(row)] for row in rows]
            self._by_date = [*self._by_date, each]
            setattr(self, f"_{key}", ByDate(each, self.place_of) if self._varies else each[0])
        used = {word for formula in self.formulas for word in formula.names}
        used |= {word for source in sources if callable(source) for word in keywords(source, tuple(rows[0]))}
        for word in sorted({*rows[0]} - used):
            raise InputError(f"{name}.values has {word}, which the event does not use. Write it into a formula.")

    def paid_at(self, t: float) -> float:
        """Once bound: when what is fixed at t is paid."""
        if not self.observations:
            return max(t + self.delay, self.due)
        fixing = self.observations[self.place_of(t)]
        return t + fixing.paid - fixing.t

    @property
    def is_deferred(self) -> bool:
        return bool(self.delay or self.due) or any(fixing.paid > fixing.t for fixing in self.observations)

    def discounted(self, driver: Driver, maturity: float, name: str) -> Self:
        """With each payment at what it is worth on its fixing date."""
        if not self.is_deferred:
            return self
        last = max([self.paid_at(t) for t in self.times] + [self.paid_at(maturity)] * self.always)
        driver.require_discounts(last, name)
        event = self._scaled(functools.partial(self._discount, driver))
        event._varies |= self.always and not driver.steady
        return event

    def _discount(self, driver: Driver, t: float) -> float:
        return driver.discount(t, self.paid_at(t))

    def with_rate_shift(self, size: float) -> Self:
        return self._scaled(lambda t: math.exp(-size * (self.paid_at(t) - t))) if self.is_deferred else self

    def sized(self, quantity: float) -> Self:
        """So many of it. To buy a claim is to swap who chooses."""
        event = self._scaled(functools.partial(_constant, quantity)) if self.payment else self
        return event.changed(chooser=-self.chooser) if quantity < 0 and self.is_choice else event

    def _scaled(self, factor: Callable[[float], float]) -> Self:
        key, factor = f"_{self.payment}", functools.partial(_looked_up, {t: factor(t) for t in self.times}, factor)
        varies = self._varies or bool(self.due) or len({round(factor(t), 13) for t in self.times}) > 1
        return self.changed(**{key: Scaled(getattr(self, key), factor)}, _varies=varies)

    @property
    def formulas(self) -> list[Formula]:
        """Once bound: those of its functions that are formulas, with each set of its values."""
        return [formula for f in self._compiled if isinstance(f, UserFunction) for formula in f.formulas]

    def formulas_at(self, t: float) -> list[Formula]:
        """With the values of that date alone."""
        functions = [each[self.place_of(t) if len(each) > 1 else 0] for each in self._by_date]
        return [formula for f in functions if isinstance(f, UserFunction) for formula in f.formulas]

    @property
    def has_callables(self) -> bool:
        """Whether some of its functions are Python's, whose conditions cannot be read."""
        return any(callable(getattr(self, key)) for key in self.functions)

    @property
    def steady(self) -> bool:
        """Once bound: whether it is known to do the same at all of its times."""
        timed = any(isinstance(f, UserFunction) and "t" in f.uses for f in self._compiled)
        return bool(self._compiled) and not (timed or self._varies)

    def _options(self) -> str:
        """For its repr."""
        given = {"paid": self.paid_on, "lag": self.lag, "values": self.values}
        return "".join(f", {name}={value!r}" for name, value in given.items() if value is not None)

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
        return cash.index_add(0, alive, later(x.index_select(0, alive))) if len(alive) else cash


def _constant(value: float, t: float) -> float:
    return value


def _looked_up(known: dict[float, float], function: Callable[[float], float], t: float) -> float:
    return known[t] if t in known else function(t)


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
