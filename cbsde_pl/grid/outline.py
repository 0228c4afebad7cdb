"""A claim in outline: the times that stand for all of its own, and its value if the market stays where it is."""

import functools
from dataclasses import dataclass

import numpy as np
import torch

from cbsde_pl.grid.claim import Happenings, payoff_at, running_at
from cbsde_pl.problem.events.base import Event
from cbsde_pl.problem.problem import Model

#: The most times at which one set of events is probed.
MOMENTS = 12


@dataclass(frozen=True)
class Outline:
    """Of ``quantity`` of a claim whose state is the ``columns`` of a larger one."""

    model: Model
    quantity: float
    columns: list[int]

    @functools.cached_property
    def moments(self) -> list[float]:
        """Times that stand for all those at which something happens. T is one."""
        model, kinds = self.model, dict[tuple[Event, ...], list[float]]()
        times = [
            *model.event_times,
            *np.linspace(1e-6 * model.maturity, model.maturity, 4)[:-1].tolist() * model.always,
        ]
        for t in (t for t in sorted(times) if t < model.maturity):
            kinds.setdefault(tuple(model.events_at(t)), []).append(t)
        found = [model.maturity]
        for events, alike in kinds.items():
            count = 1 if all(event.steady for event in events) else min(len(alike), MOMENTS)
            found += [alike[round(k)] for k in np.linspace(len(alike) - 1, 0, count)]
        return sorted(found)

    @property
    def running_times(self) -> list[float]:
        return [self.model.maturity * (k + 0.5) / 4 for k in range(4 * self.model.driver.has_running_part)]

    def value(self, x: np.ndarray) -> np.ndarray:
        """If the market stays at x (n, d), and each of the moments happens once."""
        model, states, steps = self.model, torch.from_numpy(x[:, self.columns]), list[Happenings]()
        for t in self.moments:
            steps.append(Happenings(model.events_at(t), t, steps[-1].after if steps else states))
        value = functools.reduce(lambda later, step: step.before(later), steps[::-1], payoff_at(model, steps[-1].after))
        running = sum(model.maturity / 4 * running_at(model, t, states) for t in self.running_times)
        return self.quantity * (value + running)


def outlines_of(model: Model) -> list[Outline]:
    """One for each trade of a book, or else for the claim itself."""
    pairs = zip(model.trades, model.places, strict=True)
    return [Outline(t.model, t.quantity, place.columns) for t, place in pairs] or [
        Outline(model, 1.0, [*range(model.dim)])
    ]
