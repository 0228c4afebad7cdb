"""Levels that lie out of all reach of what they are compared with, such as a strike of 95% beside a spot of 100."""

import itertools
import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from cbsde_pl.errors import InputError
from cbsde_pl.formulas.parser import Formula
from cbsde_pl.formulas.syntax import Term
from cbsde_pl.problem.drivers.base import Driver
from cbsde_pl.problem.events.base import Event

_PATHS, _STEPS = 256, 16
#: With more times of events than this the memory is not followed, and its levels are not judged.
_MOST_TIMES = 400
#: So few of those paths may pass a level that is out of all reach.
_RARE = 0.015
_DISTANCES = ("abs", "pos", "norm", "pow")
#: A term with its sign in a sum.
_Signed = list[tuple[int, Term]]


@dataclass(frozen=True)
class Reach:
    """States (times, paths, d) on paths with up to twice the market's noise, which go further than any that count."""

    times: list[float]
    states: Tensor
    memory: tuple[str, ...]
    follows_memory: bool

    @classmethod
    def of(
        cls, driver: Driver, events: Sequence[Event], x0: Tensor, maturity: float, memory: tuple[str, ...]
    ) -> "Reach":
        listed = {t for event in events for t in event.times} if memory else set()
        follows = len(listed) <= _MOST_TIMES
        times = sorted({maturity * k / _STEPS for k in range(_STEPS)} | (listed if follows else set()) | {maturity})
        generator, x, states = torch.Generator().manual_seed(0), x0.repeat(_PATHS, 1), []
        market = driver.dynamics.rough
        boost = torch.linspace(0, 2, _PATHS, dtype=torch.float64)[:, None]
        for t, later in itertools.pairwise([0.0, *times]):
            if h := later - t:
                noise = torch.randn(x.shape, dtype=torch.float64, generator=generator) * boost * math.sqrt(h)
                x = market.step(t, x, h, noise, driver.pricing_drift(t, x, h))
            for event in events if later in listed and follows else ():
                if later in event.times and not event.is_choice:
                    x = event.happen(later, x, lambda u: 0 * u[:, 0]).x
            states.append(x)
        return cls(times, torch.stack(states), memory, follows)

    def cautions(self, formula: Formula, first: float) -> Iterator[str]:
        """For a formula that is evaluated from the time ``first`` on."""
        assets = self.states.shape[2] - len(self.memory)
        rows = [k for k, t in enumerate(self.times) if t >= first]
        rows = rows[:: -max(1, len(rows) // _STEPS)]
        states = self.states[rows].flatten(0, 1)
        # The spot as it is now counts too, however far it is expected to drift.
        states[::_PATHS, :assets] = self.states[0, 0, :assets]
        scope = {"x": states[:, :assets], "t": states.new_tensor(self.times)[rows].repeat_interleave(_PATHS)[:, None]}
        scope |= {name: states[:, assets + i, None] for i, name in enumerate(self.memory)}
        state = {"x", *self.memory}
        for term in formula.root.walk():
            place = f"{formula.name}: in `{formula.text[term.start : term.end]:.80}`,"
            for difference in _switches(term) if self.follows_memory or not term.uses(self.memory) else ():
                if term.uses(state) and (found := _missed(_addends(difference, state), state, scope)):
                    yield (
                        f"{place} the level {found[0]:.4g} is out of all reach of what it is compared with, which is "
                        f"about {found[1]:.4g}. State both in the same units: 95% is 0.95, and not 95% of the spot."
                    )


def out_of_reach(
    payoff: Sequence[Formula],
    driver: Driver,
    events: Sequence[Event],
    x0: Tensor,
    maturity: float,
    memory: tuple[str, ...],
) -> list[str]:
    """A caution for each such level in the formulas of the payoff, of a running payoff and of the events."""
    earlier = [*driver.formulas, *(f for event in events if event.always or event.times for f in event.formulas)]
    formulas = [(formula, maturity) for formula in payoff] + [(formula, 0.0) for formula in earlier]
    if not formulas:
        return []
    try:
        reach = Reach.of(driver, events, x0, maturity, memory)
    except InputError:  # a function need not be defined as far out as these paths go
        return []
    return list(dict.fromkeys(note for formula, first in formulas for note in reach.cautions(formula, first)))


def _switches(term: Term) -> list[_Signed]:
    """The differences at whose change of sign the term has a jump or a kink."""
    if term.kind in ("pos", "abs", "sign"):
        return [[(1, term.parts[0])]]
    pairs = term.inequalities()
    if term.kind in ("clip", "clamp") or (term.kind in ("max", "min") and len(term.parts) == 2):
        pairs = [(term.parts[0], other) for other in term.parts[1:]]
    return [[(1, left), (-1, right)] for left, right in pairs]


def _addends(difference: _Signed, state: Collection[str]) -> _Signed:
    """With sums opened, and without a factor of the whole, as in pos(2 * (x - 1))."""
    addends = [addend for pair in difference for addend in _opened(*pair)]
    rest = [term for _, term in addends if term.kind != "number" or term.constant().any()]
    if len(rest) == 1 and rest[0].kind == "product":
        moving = [part for part in rest[0].parts if part.uses(state)]
        if len(moving) == 1 and moving[0] in rest[0].factors():
            return _addends([(1, moving[0])], state)
    return addends


def _opened(sign: int, term: Term) -> _Signed:
    if term.kind == "neg":
        return _opened(-sign, term.parts[0])
    if term.kind != "sum":
        return [(sign, term)]
    signs = [sign if text == "+" else -sign for text in ("+", *term.signs)]
    return [addend for pair in zip(signs, term.parts, strict=True) for addend in _opened(*pair)]


def _missed(addends: _Signed, state: Collection[str], scope: dict[str, Tensor]) -> tuple[float, float] | None:
    """A level and the typical size of what moves, if the two are far apart in some column."""
    zero = 0 * scope["t"]
    moving = sum((sign * term.run(scope) for sign, term in addends if term.uses(state)), zero)
    fixed = sum((-sign * term.run(scope) for sign, term in addends if not term.uses(state)), zero)
    moving, fixed = torch.broadcast_tensors(moving, fixed)
    size, level, gap = moving.abs().median(0).values, fixed.abs().median(0).values, moving - fixed
    # Flags and counts are rare by design, and so is what has not moved at all.
    judged = (moving % 1 != 0).any(0) & (moving.std(0) > 0) & (size > 0) & (moving * fixed > 0).any(0)
    above = (gap > 0).double().mean(0)
    judged &= torch.minimum(above, 1 - above) < _RARE
    ratio = level / size
    # A distance comes near 0 without passing it, so a narrow band around a level is within its reach.
    distance = any(part.kind in _DISTANCES for _, term in addends if term.uses(state) for part in term.walk())
    low = (ratio < torch.where((level <= 2) & (size > 3), 1 / 4, 1 / 12)) & (not distance)
    high = (ratio > 5) & (level > 1.5 * moving.abs().quantile(1 - _RARE, 0))
    # 1e-8 guards a logarithm, and 1e9 switches a barrier off.
    meant = ((ratio < 1e-4) | (ratio > 1e4)) & ((level < 0.1) | (level > 200))
    columns = (judged & (low | high) & ~meant).nonzero()[:, 0]
    return (float(level[columns[0]]), float(size[columns[0]])) if len(columns) else None
