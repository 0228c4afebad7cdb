"""The events at one time, applied to values on a mesh. Those of a trade are worked out on its own memory alone."""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch

from cbsde_pl.grid.claim import Happenings
from cbsde_pl.grid.lookup import Lookup, MemoryNodes
from cbsde_pl.grid.mesh import Mesh
from cbsde_pl.problem.events.base import Event
from cbsde_pl.problem.events.in_book import InBook
from cbsde_pl.problem.problem import Model


def by_trade(model: Model, events: Sequence[Event]) -> Iterator[tuple[list[Event], slice]]:
    """Runs of events, each after any fall of the market that precedes it, with the part of the memory that it sees."""
    if not model.trades:
        yield list(events), slice(0, len(model.memory))
        return
    falls = list[Event]()
    for place, run in itertools.groupby(events, key=lambda event: event.place if isinstance(event, InBook) else None):
        if place is None:
            falls += run
        else:
            first = place.first - model.noises
            yield [*falls, *run], slice(first, first + len(place.names))


class Passage:
    """From values on the ``market``'s points and the memory ``after`` to those on the memory ``before``.

    If ``averaged``, the values around the edge of a choice become averages.
    """

    def __init__(
        self,
        model: Model,
        events: Sequence[Event],
        t: float,
        market: Mesh,
        own: slice,
        memories: tuple[Sequence[MemoryNodes], Sequence[MemoryNodes]],
        averaged: bool,
    ) -> None:
        (before, after), noises = (memory[own] for memory in memories), model.noises
        start, end = (Mesh([*market.axes, *(part.nodes for part in side)], noises) for side in (before, after))
        columns, x = [*range(noises), *range(noises + own.start, noises + own.stop)], start.points
        if len(columns) < model.dim:
            x = model.x0[:, None].repeat(1, start.size).index_copy_(0, torch.tensor(columns), x.T).T
        self._own, self._shape, self._size = own, start.shape[:-noises], market.size
        self._happenings, self._lookup = Happenings(events, t, x, market if averaged else None), None
        if (reached := self._happenings.after) is not x or not start.same_as(end):
            states = reached.numpy() if len(columns) == model.dim else reached.numpy()[:, columns]
            self._lookup = Lookup(end, after, states, np.arange(len(states)) % market.size)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        shape, own = values.shape, self._own
        parts = values.reshape(math.prod(shape[: own.start]), math.prod(shape[own]), -1, self._size).swapaxes(1, 2)
        rows = parts.reshape(math.prod(parts.shape[:2]), -1)
        found = self._happenings.before(self._lookup.in_rows(rows) if self._lookup else rows)
        found = found.reshape(*parts.shape[:2], -1, self._size).swapaxes(1, 2)
        return found.reshape(*shape[: own.start], *self._shape, *shape[own.stop :])


class Passages:
    """Those of a model on one ``market``'s points. What is the same from one time to the next is kept."""

    def __init__(self, model: Model, market: Sequence[np.ndarray]) -> None:
        self.model, self._market = model, Mesh(market, model.noises)
        self._kept: dict[tuple[Event, ...], tuple[list[np.ndarray], Passage]] = {}

    def before(
        self,
        events: Sequence[Event],
        t: float,
        values: np.ndarray,
        memories: tuple[Sequence[MemoryNodes], Sequence[MemoryNodes]],
        averaged: bool,
    ) -> np.ndarray:
        """``memories`` are the nodes before and after the events."""
        memory, current = memories[0], list(memories[1])
        for run, own in reversed([*by_trade(self.model, events)]):
            nodes, (known, passage) = (
                [m.nodes for m in (*memory[own], *current[own])],
                self._kept.pop((*run,), ([], None)),
            )
            same = len(known) == len(nodes) and all(map(np.array_equal, known, nodes))
            if passage is None or not (same and t and all(event.steady for event in run)):
                passage = Passage(self.model, run, t, self._market, own, (memory, current), averaged)
            self._kept = dict([*self._kept.items()][-3 - len(self.model.trades) :]) | {(*run,): (nodes, passage)}
            values, current[own] = passage(values), memory[own]
        return values
