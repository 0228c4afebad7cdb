"""Barriers that are watched always, as the boundary of the nodes at which none has been reached.

There the value is what the barrier leaves, or else its slope is at the limit, whichever is worth more (Schmock, Shreve
and Wystup, 2002). The boundary may lie between nodes, and the differences then reach to it (Shortley and Weller, 1938).
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch

from cbsde_pl.grid.claim import Happenings
from cbsde_pl.grid.features import Crossings, crossings
from cbsde_pl.grid.limits import Limits
from cbsde_pl.grid.lines import Side
from cbsde_pl.grid.lookup import Lookup, MemoryNodes
from cbsde_pl.grid.mesh import Mesh
from cbsde_pl.problem.events.base import through_events
from cbsde_pl.problem.problem import Model


def is_beyond(model: Model, t: float, x: np.ndarray) -> np.ndarray:
    """1 at the states x (n, d) beyond a barrier, and 0 at the others."""
    states = torch.from_numpy(x)
    _, ends, after = through_events(model.barriers, t, states, model.bare_payoff)
    return (ends if after is states else ends | (after != states).any(1)).numpy().astype(float)


class Face(NamedTuple):
    """The ``nodes`` (flat indices) that have a barrier next to them on one side along one axis."""

    axis: int
    side: int
    nodes: np.ndarray
    #: Each (n,): the coordinate at the node, just short of the barrier, and just past it.
    start: np.ndarray
    short: np.ndarray
    past: np.ndarray


class Barrier:
    """At a time, on a mesh. What it leaves is a rebate, or the value with a flag set."""

    def __init__(self, model: Model, mesh: Mesh, memory: Sequence[MemoryNodes], t: float) -> None:
        self.model, self.mesh, self.memory, self.faces = model, mesh, memory, list[Face]()
        self.beyond = is_beyond(model, t, mesh.points.numpy()).reshape(mesh.shape) > 0
        for axis in range(mesh.noises):
            change = np.diff(self.beyond.astype(np.int8), axis=mesh.dim(axis))
            for side in (1, -1):
                nodes = np.ravel_multi_index(np.nonzero(change == side), mesh.shape) + mesh.stride(axis) * (side < 0)
                if len(nodes):
                    start, end = (mesh.axes[axis][mesh.places(axis, nodes) + k] for k in (0, side))
                    cell = Crossings(start, end, 0 * start, 0 * start + 1)
                    found = crossings(lambda x: is_beyond(model, t, x), mesh.at(nodes), axis, cell, 1e-6)
                    self.faces.append(Face(axis, side, nodes, start, found.near, found.far))
        self._brackets = [self._states(face, x) for face in self.faces for x in (face.short, face.past)]
        self._outside = np.flatnonzero(self.beyond)
        self.update(t)

    def _states(self, face: Face, x: np.ndarray) -> np.ndarray:
        states = self.mesh.at(face.nodes)
        states[:, face.axis] = x
        return states

    def update(self, t: float) -> None:
        """What it leaves at another time, where it has not moved."""
        self._on_faces = [self._leaves(t, states, None) for states in self._brackets[1::2]]
        market = self._outside % (self.mesh.stride(0) * len(self.mesh.axes[0]))
        self._past = self._leaves(t, self.mesh.at(self._outside), market) if len(market) else None

    def _leaves(self, t: float, x: np.ndarray, market: np.ndarray | None) -> Callable[[np.ndarray], np.ndarray]:
        """From the values on the mesh to those at the states x (n, d). A choice may be taken first."""
        choices = [event for event in self.model.events if event.always and event.is_choice and event.may_end]
        happenings = Happenings([*choices, *self.model.barriers], t, torch.from_numpy(x))
        if not any(event.writes for event in self.model.barriers):
            rebate = happenings.before(np.zeros(len(x)))
            return lambda values: rebate
        later = Lookup(self.mesh, self.memory, happenings.after.numpy(), market)
        return lambda values: happenings.before(later(values))

    def pays_the_same(self, t: float, values: np.ndarray) -> bool:
        pairs = zip(self._brackets[1::2], self._on_faces, strict=True)
        return all(np.array_equal(self._leaves(t, x, None)(values), leaves(values)) for x, leaves in pairs)

    def holds_at(self, t: float) -> bool:
        """Whether it is where it was."""
        found = is_beyond(self.model, t, np.concatenate([self.mesh.points.numpy(), *self._brackets]))
        expected = [self.beyond.reshape(-1), *(np.full(len(x), k % 2) for k, x in enumerate(self._brackets))]
        return np.array_equal(found, np.concatenate(expected))

    def reflects(self, axis: int, limits: Limits) -> bool:
        return any(face.axis == axis and (axis, -face.side) in limits.rates for face in self.faces)

    def bounded(self, side: Side, axis: int, direction: int, limits: Limits | None) -> Side:
        """A side's slopes with those that reach the barrier: at the ``limits``, or else to the value that it leaves."""
        for face in (face for face in self.faces if (face.axis, face.side) == (axis, direction)):
            side = Side(*(np.broadcast_to(part, self.mesh.shape).copy() for part in side))
            x, nothing = (face.short + face.past) / 2, 0 * face.start
            gap = np.abs(x - face.start)
            slope = Side(gap / 2, 1 / gap, -1 / gap, nothing)
            if limits and (axis, -direction) in limits.rates:
                steepest = -limits.rates[axis, -direction] / (x if limits.logarithmic else nothing + 1)
                cost = limits.costs(axis, -direction, face.start) - limits.costs(axis, -direction, x)
                own, constant = (steepest * np.exp(-cost), nothing) if limits.proportional else (nothing, steepest)
                slope = Side(gap, nothing, own, constant)
            for part, entry in zip(side, slope, strict=True):
                part.reshape(-1)[face.nodes] = entry
        return side

    def impose(self, values: np.ndarray, axis: int) -> np.ndarray:
        """A copy in which the first nodes past the barrier along an axis hold the values on it, for ``bounded``."""
        values = np.array(values, order="C")
        for face, leaves in zip(self.faces, self._on_faces, strict=True):
            if face.axis == axis:
                values.reshape(-1)[face.nodes + face.side * self.mesh.stride(axis)] = leaves(values)
        return values

    def lift(self, values: np.ndarray, limits: Limits) -> None:
        """In place: the moves onto the barrier. The nodes past it are made worthless, so that no move leads there."""
        flat = values.reshape(-1)
        for face, leaves in zip(self.faces, self._on_faces, strict=True):
            if (face.axis, face.side) in limits.rates:
                cost = limits.costs(face.axis, face.side, face.past) - limits.costs(face.axis, face.side, face.start)
                flat[face.nodes] = np.maximum(flat[face.nodes], limits.less(leaves(values), cost))
        flat[self._outside] = values.min()

    def fill(self, values: np.ndarray) -> None:
        """In place: the nodes past the barrier get what it leaves there."""
        if self._past:
            values.reshape(-1)[self._outside] = self._past(values)

    def one_sided(self, differences: np.ndarray, values: np.ndarray, axis: int) -> None:
        """In place: central ``differences`` of ``values`` along an axis, without the nodes past the barrier."""
        flat, nodes, beyond = values.reshape(-1), self.mesh.axes[axis], self.beyond.reshape(-1)
        for face in (face for face in self.faces if face.axis == axis):
            place = self.mesh.places(axis, face.nodes)
            inside = (place > 0) & (place < len(nodes) - 1)
            here, place = face.nodes[inside], place[inside]
            inner = here - face.side * self.mesh.stride(axis)
            span = (nodes[place + 1] - nodes[place - 1]) / (nodes[place] - nodes[place - face.side])
            differences.reshape(-1)[here] = (flat[here] - flat[inner]) * span * ~beyond[inner]
