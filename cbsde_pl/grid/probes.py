"""Functions that have every jump and kink of a claim, from which its levels are found."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch

from cbsde_pl.formulas.parser import Formula
from cbsde_pl.formulas.syntax import Term
from cbsde_pl.grid.axis import Chart
from cbsde_pl.grid.claim import happen, payoff_at, running_at
from cbsde_pl.grid.features import Features, Function, features
from cbsde_pl.problem.events.base import Event
from cbsde_pl.problem.problem import Model


class Probe(NamedTuple):
    """What happens at t. ``comparisons`` shows where each of its formulas' comparisons turns, whatever comes of it."""

    t: float
    function: Function
    comparisons: Function | None = None
    is_barrier: bool = False

    def features(self, lines: np.ndarray, axis: int, chart: Chart, u: np.ndarray) -> Features:
        """Where a comparison turns counts as a level, though no line may show a jump there.

        A closer look there finds a corridor that is narrower than the spacing of ``u``.
        """
        found, cell = features(self.function, lines, axis, chart, u), u[1] - u[0]
        if self.comparisons is None:
            return found
        turns, jumps = features(self.comparisons, lines, axis, chart, u), found.jumps
        places = sorted({*turns.jumps, *turns.kinks} - {*found.kinks})
        close = (
            features(self.function, lines, axis, chart, chart(x) + cell * np.linspace(-4.01, 4, 1024)) for x in places
        )
        for x in itertools.chain(turns.jumps, *(each.jumps for each in close)):
            jumps += [x] * all(abs(chart(known) - chart(x)) > 1e-6 * cell for known in jumps)
        return Features(jumps, found.kinks, found.oblique or turns.oblique)

    def telling(self, x: np.ndarray, axis: int, count: int) -> np.ndarray:
        """Of many states x (n, d), the rows of a few at which an axis matters. A claim may be flat along most lines."""
        other = x.copy()
        other[:, axis] = np.roll(x[:, axis], 1)
        change = np.abs(self.function(other) - self.function(x))
        return np.concatenate([np.flatnonzero(change)[: count // 2], change.argsort()[-count // 2 :]])


def probes(model: Model, moments: Sequence[float], running: Sequence[float], size: float) -> Iterator[Probe]:
    """For the events at each of ``moments``, and for the running payoff at the times ``running``."""
    for t in moments:
        events, last = model.events_at(t), t == model.maturity
        formulas = [f for event in events for f in event.formulas] + model.bare_payoff.formulas * last
        yield Probe(t, functools.partial(_signature, model, size, events, t, last), _comparisons(model, formulas, t))
        if model.barriers and model.noises > 1:
            yield Probe(t, functools.partial(_signature, model, size, model.barriers, t, False), is_barrier=True)
    for t in running[: 1 if model.driver.steady else None]:
        yield Probe(t, functools.partial(_running, model, t), _comparisons(model, model.driver.formulas, t))


def _running(model: Model, t: float, x: np.ndarray) -> np.ndarray:
    return running_at(model, t, torch.from_numpy(x))


def _signature(model: Model, size: float, events: Sequence[Event], t: float, last: bool, x: np.ndarray) -> np.ndarray:
    """All that the events do, and the payoff if they are the ``last``: each in its turn, and as if it came first."""
    first = states = torch.from_numpy(x)
    total = torch.zeros(len(x), dtype=torch.float64)
    for k, event in enumerate(events):
        outcomes = [happen(event, t, u) for u in dict.fromkeys((states, first))]
        for cash, ends, after in outcomes:
            total += (cash / size + ends + after[:, model.noises :].asinh().sum(1)) * math.sqrt(k + 2)
        states = outcomes[0].x
    return total.numpy() + sum(payoff_at(model, u) / size for u in dict.fromkeys((states, first)) if last)


def _comparisons(model: Model, formulas: Sequence[Formula], t: float) -> Function | None:
    """None unless a formula can hold a corridor: by two comparisons of the state, or by one of a distance."""
    pairs: list[tuple[Term, Term]] = []
    for terms in ([*formula.root.walk()] for formula in formulas):
        found = [pair for term in terms if not term.uses("yz") for pair in term.inequalities()]
        found = [pair for pair in found if any(side.uses({"x", *model.memory}) for side in pair)]
        pairs += found * (len(found) > 1 or any(term.kind == "abs" for term in terms))

    def turns(x: np.ndarray) -> np.ndarray:
        states, total = torch.from_numpy(x), torch.zeros(len(x), dtype=torch.float64)
        scope = {"t": states.new_full((1, 1), t), "x": states[:, : model.noises]}
        scope |= {name: states[:, model.noises + i, None] for i, name in enumerate(model.memory)}
        for k, (left, right) in enumerate(pairs):
            gap = (left.run(scope) - right.run(scope)).nan_to_num()
            total += ((gap > 0) + gap.asinh()).sum(1) * math.sqrt(k + 2)
        return total.numpy()

    return turns if pairs else None
