"""A trade's events within a book, which goes on when the trade ends. A flag then says that it has."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from cbsde_pl.formulas.parser import Formula
from cbsde_pl.formulas.user_function import UserFunction
from cbsde_pl.problem.dynamics.base import Dynamics
from cbsde_pl.problem.events.base import SAME_TIME, Event, Outcome, Value, never
from cbsde_pl.problem.events.watched_barrier import WatchedBarrier


def memory_in_book(starts: Mapping[str, float], k: int, may_end: bool) -> dict[str, float]:
    """The memory of the k-th trade under its names in the book, and then its flag."""
    flag = "ended" + "_" * max((len(name) - 4 for name in starts if name.rstrip("_") == "ended"), default=0)
    own = {**starts, flag: 0.0} if may_end else starts
    return {f"{name}_{k + 1}": start for name, start in own.items()}


@dataclass(frozen=True, eq=False)
class Place:
    """Where a trade's ``own_names`` lie in the book's state: from the column ``first`` on, as ``names``."""

    noises: int
    first: int
    own_names: tuple[str, ...]
    names: tuple[str, ...]
    maturity: float
    #: Of the book's whole state.
    dynamics: Dynamics

    @property
    def flag(self) -> int | None:
        """The column that is 1 once the trade has ended, if it can end early."""
        return self.first + len(self.own_names) if len(self.names) > len(self.own_names) else None

    @functools.cached_property
    def columns(self) -> list[int]:
        """Those of the trade's own state."""
        return [*range(self.noises), *range(self.first, self.first + len(self.own_names))]

    @functools.cached_property
    def renames(self) -> dict[str, str]:
        return dict(zip(self.own_names, self.names, strict=False))

    def own(self, x: Tensor) -> Tensor:
        return x[:, self.columns] if self.own_names else x[:, : self.noises]

    def alive(self, x: Tensor) -> Tensor:
        return ~never(x) if self.flag is None else x[:, self.flag] < 0.5

    def written(self, x: Tensor, memory: Tensor, ended: Tensor) -> Tensor:
        """The states x (n, d) with the trade's ``memory`` (n, k) and its flag (n,)."""
        flag = [ended.to(x)[:, None]] * (self.flag is not None)
        return torch.cat([x[:, : self.first], memory, *flag, x[:, self.first + len(self.names) :]], dim=1)


class InBook(Event):
    """The bound event ``inner`` of the trade at ``place``, in a book that lasts until ``horizon``."""

    #: For a barrier that is watched always, but on dates only: what ends all that a touch is yet to change.
    _stand_in: Event | None = None

    def __init__(self, inner: Event, place: Place, horizon: float) -> None:
        super().__init__(inner.at)
        self.inner, self.place, self._slack = inner, place, SAME_TIME * horizon
        self.times, self.always, self.implied = inner.times, inner.always, inner.implied
        self.is_choice, self.chooser = inner.is_choice, inner.chooser
        self._outlived = place.maturity < horizon - self._slack
        self.window = (
            inner.window[0],
            min(inner.window[1], place.maturity + self._slack if self._outlived else math.inf),
        )
        self.writes = (*(place.renames[name] for name in inner.writes), *place.names[-1:] * inner.may_end)
        self._renamed = {formula: formula.renamed(place.renames) for formula in inner.formulas}

    @property
    def formulas(self) -> list[Formula]:
        return [*self._renamed.values()]

    def formulas_at(self, t: float) -> list[Formula]:
        return [self._renamed[formula] for formula in self.inner.formulas_at(t)]

    @property
    def has_callables(self) -> bool:
        return self.inner.has_callables

    @property
    def steady(self) -> bool:
        return self.inner.steady and not (self.always and self._outlived)

    @property
    def is_deferred(self) -> bool:
        return self.inner.is_deferred

    def with_rate_shift(self, size: float) -> Self:
        return self.changed(inner=self.inner.with_rate_shift(size))

    def watched(self, spacing: float, limited: bool) -> Event:
        place = self.place
        if not self.always or self.is_choice:
            return self

        def when(t: float, x: Tensor) -> Tensor:
            return vars(self.inner)["_when"](t, place.own(x))

        def pays(t: float, x: Tensor) -> Tensor:
            return self._touched(t, x).cash

        return self.changed(_stand_in=WatchedBarrier(when, pays, place.dynamics, spacing, place.maturity, limited))

    def _touched(self, t: float, x: Tensor) -> Outcome:
        """As if the barrier were met at all the states."""
        return self.changed(inner=self.inner.changed(_when=lambda t, u: ~never(u))).offered(t, x)

    def happens_at(self, t: float) -> bool:
        return t <= self.place.maturity + self._slack and super().happens_at(t)

    def offered(self, t: float, x: Tensor) -> Outcome:
        """With any choice taken wherever it is open. ``ends`` says where the trade does, and not the book."""
        place, own = self.place, self.place.own(x)
        if t > place.maturity + self._slack:
            return Outcome(x.new_zeros(len(x)), never(x), x)
        cash, ends, after = self.inner.happen(t, own, lambda u: u.new_full((len(u),), -self.chooser * torch.inf))
        alive = place.alive(x)
        if self.writes:
            x = place.written(x, torch.where(alive[:, None], after, own)[:, place.noises :], ends | ~alive)
        return Outcome(cash * alive, ends & alive, x)

    def happen(self, t: float, x: Tensor, later: Value) -> Outcome:
        if self._stand_in and t <= self.place.maturity + self._slack:
            cash, hit, _ = self._stand_in.happen(t, x, lambda u: later(u) - later(self._touched(t, u).x))
            return Outcome(cash, never(x), torch.where(hit[:, None], self._touched(t, x).x, x))
        cash, ends, after = self.offered(t, x)
        if self.is_choice and ends.any():
            # An infinite ``later`` gives NaN, and asks for the choice to be taken.
            taken = ends & ~(self.chooser * (cash + later(after) - later(x)) <= 0)
            cash, after = cash * taken, torch.where(taken[:, None], after, x)
        return Outcome(cash, never(x), after)

    def value_before(self, t: float, later: Value, x: Tensor) -> Tensor:
        if not self.is_choice:
            return super().value_before(t, later, x)
        cash, ends, after = self.offered(t, x)
        rows = ends.nonzero()[:, 0]
        kept, taken = later(torch.cat([x, after[rows]])).tensor_split([len(x)])
        better = torch.maximum if self.chooser > 0 else torch.minimum
        return kept.index_copy(0, rows, better(kept[rows], cash[rows] + taken))

    def paid(self, t: float, x: Tensor, later: Value) -> Tensor:
        return self.inner.paid(min(t, self.place.maturity), self.place.own(x), lambda u: u.new_zeros(len(u)))


class Maturity(InBook):
    """A trade pays its payoff. Its memory goes back to its ``starts`` (k,), so that it takes one value from then on."""

    def __init__(self, payoff: UserFunction, delay: float, starts: Tensor, place: Place, horizon: float) -> None:
        super().__init__(_Payoff(payoff, delay, place.maturity), place, horizon)
        self.writes, self._starts = place.names, starts

    def offered(self, t: float, x: Tensor) -> Outcome:
        place, alive = self.place, self.place.alive(x)
        cash = self.inner.happen(t, place.own(x), never).cash * alive
        return Outcome(
            cash, alive, place.written(x, self._starts.to(x).expand(len(x), -1), ~never(x)) if self.writes else x
        )


class _Payoff(Event):
    functions, payment, always = ("payoff",), "payoff", False

    def __init__(self, payoff: UserFunction, delay: float, maturity: float) -> None:
        super().__init__([maturity])
        self.payoff, self.times, self.delay = payoff.source, (maturity,), delay
        self._compiled, self._by_date, self._slack = [payoff], [[payoff]], SAME_TIME * maturity
        self._payoff = functools.partial(_at_any_time, payoff)

    def happen(self, t: float, x: Tensor, later: Value) -> Outcome:
        return Outcome(self._payoff(t, x), never(x), x)


def _at_any_time(payoff: UserFunction, t: float, x: Tensor) -> Tensor:
    return payoff(x)
