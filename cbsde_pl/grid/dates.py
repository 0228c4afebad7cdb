"""From the value just after a date to the value just before: the events, the facelift, and back onto the nodes.

A date works on the nodes and on a twin on either side of each jump. What the twins show beyond the line between the
nodes is spread over those nodes. That keeps the value's integral, and so the second order of the scheme.
"""

import functools
from collections.abc import Callable, Sequence

import numpy as np
import torch

from cbsde_pl.grid.claim import Happenings, payoff_at
from cbsde_pl.grid.features import Function
from cbsde_pl.grid.limits import Limits
from cbsde_pl.grid.lines import times_matrix
from cbsde_pl.grid.lookup import Lookup, MemoryNodes
from cbsde_pl.grid.mesh import Mesh, cell_widths, cells_of
from cbsde_pl.grid.oblique import resolve_jumps
from cbsde_pl.grid.passages import Passages
from cbsde_pl.grid.survey import Survey
from cbsde_pl.problem.events.base import Event, before_events
from cbsde_pl.problem.problem import Model


class Twins:
    """An axis's ``points``: its nodes, and among them the twins and any other points that a date works on."""

    def __init__(self, nodes: np.ndarray, twins: np.ndarray) -> None:
        twins = np.setdiff1d(twins[(twins > nodes[0]) & (twins < nodes[-1])], nodes)
        self.points = np.union1d(nodes, twins)
        self._nodes, places = np.searchsorted(self.points, nodes), np.searchsorted(self.points, twins)
        self._source = np.searchsorted(nodes, self.points).clip(0, len(nodes) - 1)
        left, share = cells_of(nodes, twins)
        weights, widths = cell_widths(self.points)[places], cell_widths(nodes)
        parts = (places, left, share, weights * (1 - share) / widths[left], weights * share / widths[left + 1])
        self._twins = list(zip(*(part.tolist() for part in parts), strict=True))

    def added(self, values: np.ndarray, dim: int) -> np.ndarray:
        """From values on the nodes to values on the points."""
        if not self._twins:
            return values
        result = values.take(self._source, dim)
        old, new = values.swapaxes(0, dim), result.swapaxes(0, dim)
        for place, left, share, _, _ in self._twins:
            new[place] = old[left] + share * (old[left + 1] - old[left])
        return result

    def removed(self, values: np.ndarray, dim: int, averaged: bool) -> np.ndarray:
        if not self._twins:
            return values
        result = values.take(self._nodes, dim)
        old, new = values.swapaxes(0, dim), result.swapaxes(0, dim)
        for place, left, share, to_left, to_right in self._twins if averaged else ():
            beyond = old[place] - (1 - share) * old[self._nodes[left]] - share * old[self._nodes[left + 1]]
            new[left] += to_left * beyond
            new[left + 1] += to_right * beyond
        return result


class Dates:
    """For the market's ``nodes``, with whatever nodes the memory has before and after each date."""

    def __init__(self, survey: Survey, model: Model, nodes: Sequence[np.ndarray]) -> None:
        self.survey, self.model, self.nodes = survey, model, list(nodes)
        self._between: list[np.ndarray] = []
        self._fine: Mesh | None = None
        self._work_on([axis.twins for axis in survey.axes])

    def _work_on(self, between: list[np.ndarray]) -> None:
        """Take these points between the nodes of each axis. What was worked out is kept while they stay the same."""
        if self._between and all(map(np.array_equal, between, self._between)):
            return
        # An end cell may lead to an outpost, and is too long to be split.
        self._twins = [
            Twins(x, np.append(twins, np.linspace(x[1:-2], x[2:-1], self.survey.splits + 1)[1:-1]))
            for x, twins in zip(self.nodes, between, strict=True)
        ]
        self._between, self._passages = between, Passages(self.model, [twins.points for twins in self._twins])

    def mesh(self, memory: Sequence[MemoryNodes]) -> Mesh:
        return Mesh([*self.nodes, *(part.nodes for part in memory)], self.model.noises)

    def fine(self, memory: Sequence[MemoryNodes]) -> Mesh:
        """With the twins. The last one keeps its points while it stays the same."""
        mesh = Mesh([*(twins.points for twins in self._twins), *(part.nodes for part in memory)], self.model.noises)
        if self._fine is None or not self._fine.same_as(mesh):
            self._fine = mesh
        return self._fine

    def at_maturity(self, memory: Sequence[MemoryNodes], limits: Limits, dead: Function | None) -> np.ndarray:
        model = self.model
        if model.trades:  # the events pay everything, and leave each memory one value
            ended = [MemoryNodes(x[None].numpy()) for x in model.x0[model.noises :]]
            for flag in (place.flag for place in model.places if place.flag):
                ended[flag - model.noises] = MemoryNodes(np.ones(1))
            return self.before(model.maturity, np.zeros(self.mesh(ended).shape), (memory, ended), limits, dead)

        def value(x: np.ndarray) -> np.ndarray:
            happenings = Happenings(model.events_at(model.maturity), model.maturity, torch.from_numpy(x))
            return happenings.before(payoff_at(model, happenings.after))

        return self.averaged(value, memory, limits, dead)

    def averaged(
        self, function: Function, memory: Sequence[MemoryNodes], limits: Limits, dead: Function | None = None
    ) -> np.ndarray:
        """The facelift of a function, on the nodes."""
        self._work_on([axis.twins for axis in self.survey.axes])
        fine = self.fine(memory)
        return self._onto_nodes(function(fine.points.numpy()).reshape(fine.shape), function, fine, limits, dead, True)

    def before(
        self,
        t: float,
        values: np.ndarray,
        memories: tuple[Sequence[MemoryNodes], Sequence[MemoryNodes]],
        limits: Limits,
        dead: Function | None,
    ) -> np.ndarray:
        """``memories`` are the nodes before and after the date. At t = 0 no average is wanted."""
        (memory, later), events, noises = memories, tuple(self.model.events_at(t)), self.model.noises
        self._work_on([self.survey.twins(axis, events) for axis in range(noises)])
        fine, after, refined = self.fine(memory), self.mesh(later), values
        for axis in reversed(range(noises)):
            fallen = self._fallen(events, t, axis)
            added = self._twins[axis].added if fallen is None else fallen
            refined = added(refined, fine.dim(axis))
        found = self._passages.before(events, t, refined, memories, averaged=t > 0)

        def later_at(x: torch.Tensor) -> torch.Tensor:
            return torch.from_numpy(Lookup(after, later, x.numpy())(values))

        def value(x: np.ndarray) -> np.ndarray:
            return before_events(events, t, later_at)(torch.from_numpy(x)).numpy()

        return self._onto_nodes(found, value, fine, limits, dead, averaged=t > 0)

    def _fallen(self, events: Sequence[Event], t: float, axis: int) -> Callable[[np.ndarray, int], np.ndarray] | None:
        """If events move a coordinate, each by itself as a dividend does: from the nodes to where its points go."""
        if not (moving := [event for event in events if event.moves_market]):
            return None
        x, nodes = self.model.x0.repeat(len(self._twins[axis].points), 1), self.nodes[axis]
        x[:, axis] = torch.from_numpy(self._twins[axis].points)
        if torch.equal(moved := Happenings(moving, t, x).after[:, axis], x[:, axis]):
            return None
        # Beside a barrier the value is not smooth, and a cubic would overshoot.
        walls = np.arange(len(nodes)) if self.model.barriers else np.array([0, 1, len(nodes) - 2, len(nodes) - 1])
        matrix, rows = np.zeros((len(x), len(nodes))), np.arange(len(x))
        for index, weight in MemoryNodes(nodes, walls).stencil(moved.numpy()):
            matrix[rows, index] += 1 if weight is None else weight
        return functools.partial(times_matrix, torch.from_numpy(matrix))

    def _onto_nodes(
        self,
        values: np.ndarray,
        function: Callable[[np.ndarray], np.ndarray],
        fine: Mesh,
        limits: Limits,
        dead: Function | None,
        averaged: bool,
    ) -> np.ndarray:
        values = np.array(values, order="C")
        if self.survey.oblique:
            resolve_jumps(values, function, fine, limits, averaged)
        if dead and limits.rates:  # a move may end on a barrier that is watched always, but not past it
            beyond = dead(fine.points.numpy()).reshape(fine.shape) > 0
            shifts = [(fine.dim(axis), side) for axis in range(fine.noises) for side in (1, -1)]
            neighbours = [beyond.take(np.arange(beyond.shape[k]) + side, k, mode="clip") for k, side in shifts]
            values[np.all([beyond, *neighbours], axis=0)] = values.min()
        for axis, twins in enumerate(self._twins):
            limits.lift(values, fine.dim(axis), axis, twins.points, averaged)
            values = twins.removed(values, fine.dim(axis), averaged)
        return values
