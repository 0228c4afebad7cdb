"""Barriers that are watched always, as the boundary of the nodes at which the claim is alive.

There the value is the rebate, or else its slope is at the limit, whichever is worth more (Schmock, Shreve and Wystup,
2002). The boundary may lie between nodes, and the differences then reach to it (Shortley and Weller, 1938).
"""

from typing import NamedTuple

import numpy as np
import torch

from cbsde_pl.grid.claim import Happenings
from cbsde_pl.grid.features import Crossings, crossings
from cbsde_pl.grid.limits import Limits
from cbsde_pl.grid.lines import Side
from cbsde_pl.grid.mesh import Mesh
from cbsde_pl.problem.events.base import through_events
from cbsde_pl.problem.problem import Model


def knocked_out(model: Model, t: float, x: np.ndarray) -> np.ndarray:
    """1 at the states x (n, d) beyond a barrier, and 0 at the others."""
    return through_events(model.barriers, t, torch.from_numpy(x), model.bare_payoff).ends.numpy().astype(float)


class Face(NamedTuple):
    """The living ``nodes`` (flat indices) that have a barrier next to them on one side along one axis."""

    axis: int
    side: int
    nodes: np.ndarray
    #: Each (n,): the coordinate at the node, just short of the barrier, and just past it.
    start: np.ndarray
    short: np.ndarray
    past: np.ndarray


class Barrier:
    """At a time, on a mesh."""

    def __init__(self, model: Model, mesh: Mesh, t: float) -> None:
        self.model, self.mesh, self.faces = model, mesh, list[Face]()
        self.dead = knocked_out(model, t, mesh.points.numpy()).reshape(mesh.shape) > 0
        for axis in range(mesh.noises):
            change = np.diff(self.dead.astype(np.int8), axis=mesh.dim(axis))
            for side in (1, -1):
                nodes = np.ravel_multi_index(np.nonzero(change == side), mesh.shape) + mesh.stride(axis) * (side < 0)
                if len(nodes):
                    start, end = (mesh.axes[axis][mesh.places(axis, nodes) + k] for k in (0, side))
                    cell = Crossings(start, end, 0 * start, 0 * start + 1)
                    found = crossings(lambda x: knocked_out(model, t, x), mesh.at(nodes), axis, cell, 1e-6)
                    self.faces.append(Face(axis, side, nodes, start, found.near, found.far))
        self._brackets = [self._states(face, x) for face in self.faces for x in (face.short, face.past)]
        self.rebates, self.beyond = self._paid(t)

    def _states(self, face: Face, x: np.ndarray) -> np.ndarray:
        states = self.mesh.at(face.nodes)
        states[:, face.axis] = x
        return states

    def _paid(self, t: float) -> tuple[list[np.ndarray], np.ndarray]:
        """On each face, where the holder may exercise first, and at the dead nodes."""
        events = sorted((event for event in self.model.events if event.always), key=lambda event: not event.is_choice)
        states = np.concatenate([*self._brackets[1::2], self.mesh.points.numpy()[self.dead.reshape(-1)]])
        if not len(states):
            return [], states[:, 0]
        paid = Happenings(events, t, torch.from_numpy(states)).before(np.zeros(len(states)))
        *rebates, beyond = np.split(paid, np.cumsum([len(face.nodes) for face in self.faces], dtype=int))
        return rebates, beyond

    def holds_at(self, t: float) -> bool:
        """Whether it is where it was, and pays the same."""
        found = knocked_out(self.model, t, np.concatenate([self.mesh.points.numpy(), *self._brackets]))
        expected = [self.dead.reshape(-1), *(np.full(len(x), k % 2) for k, x in enumerate(self._brackets))]
        if not np.array_equal(found, np.concatenate(expected)):
            return False
        return all(map(np.array_equal, self._paid(t)[0], self.rebates))

    def reflects(self, axis: int, limits: Limits) -> bool:
        return any(face.axis == axis and (axis, -face.side) in limits.rates for face in self.faces)

    def bounded(self, side: Side, axis: int, direction: int, limits: Limits | None) -> Side:
        """A side's slopes with those that reach the barrier: to the rebate, or at the ``limits`` if those are given."""
        for face, rebate in zip(self.faces, self.rebates, strict=True):
            if (face.axis, face.side) != (axis, direction):
                continue
            side = Side(*(np.broadcast_to(part, self.mesh.shape).copy() for part in side))
            x, nothing = (face.short + face.past) / 2, 0 * rebate
            gap = np.abs(x - face.start)
            slope = Side(gap / 2, nothing, -1 / gap, rebate / gap)
            if limits and (axis, -direction) in limits.rates:
                steepest = -limits.rates[axis, -direction] / (x if limits.logarithmic else nothing + 1)
                cost = limits.costs(axis, -direction, face.start) - limits.costs(axis, -direction, x)
                own, constant = (steepest * np.exp(-cost), nothing) if limits.proportional else (nothing, steepest)
                slope = Side(gap, nothing, own, constant)
            for part, entry in zip(side, slope, strict=True):
                part.reshape(-1)[face.nodes] = entry
        return side

    def lift(self, values: np.ndarray, limits: Limits) -> None:
        """In place: the moves onto the barrier. The dead nodes are made worthless, so that none leads past it."""
        flat = values.reshape(-1)
        for face, rebate in zip(self.faces, self.rebates, strict=True):
            if (face.axis, face.side) in limits.rates:
                cost = limits.costs(face.axis, face.side, face.past) - limits.costs(face.axis, face.side, face.start)
                flat[face.nodes] = np.maximum(flat[face.nodes], limits.less(rebate, cost))
        values[self.dead] = values.min()

    def one_sided(self, differences: np.ndarray, values: np.ndarray, axis: int) -> None:
        """In place: central ``differences`` of ``values`` along an axis, without the dead nodes."""
        flat, nodes, dead = values.reshape(-1), self.mesh.axes[axis], self.dead.reshape(-1)
        for face in (face for face in self.faces if face.axis == axis):
            place = self.mesh.places(axis, face.nodes)
            inside = (place > 0) & (place < len(nodes) - 1)
            here, place = face.nodes[inside], place[inside]
            inner = here - face.side * self.mesh.stride(axis)
            span = (nodes[place + 1] - nodes[place - 1]) / (nodes[place] - nodes[place - face.side])
            differences.reshape(-1)[here] = (flat[here] - flat[inner]) * span * ~dead[inner]
