"""What the barriers that are watched always do to a claim within a step, by the Brownian bridge.

A touch ends the claim or sets its flag. Under a limit the dual may instead push the path back, and pay δ_C for each
push (Schmock, Shreve and Wystup, 2002). It does so wherever that is worth more than the touch.
"""

import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from cbsde_pl.errors import UnsuitableError
from cbsde_pl.problem.constraints.base import Constraint
from cbsde_pl.problem.events.base import Value
from cbsde_pl.problem.problem import Model
from cbsde_pl.sampling.bridge import FAR, Bridge, Passage
from cbsde_pl.sampling.random import Stream

#: In standard deviations of the step: the mean depth of a path that starts on a face, and a start too far to matter.
_MEAN_DEPTH, _REACH = math.sqrt(2 / math.pi), 6.0
#: In the same unit: how far beyond a face a state is mirrored, and how far short of it a point on it is put.
_MIRRORED, _INSIDE = 2.0, 1e-3
#: A smaller chance counts as 0. A point is put so far beyond a face, in logs, that rounding cannot bring it back.
_NEVER, _BEYOND = 1e-9, 1e-9


class Watch:
    """For lognormal assets, and faces that are flat in their logs, on which the bridge is exact."""

    def __init__(self, model: Model) -> None:
        self.model, self.bridges = model, [Bridge(model, event) for event in model.barriers]
        exact = model.dynamics.exact and model.dynamics.invertible
        if not (self.bridges and exact and all(bridge.flat for bridge in self.bridges)):
            raise UnsuitableError("no barrier is watched always, or the bridge is not exact for it")

    def alive(self, t: float, h: float, x: Tensor) -> Tensor:
        """Whether a step can start from each of the states x (n, d), with no barrier still to act there: (n,)."""
        alive = torch.ones_like(x[:, 0], dtype=torch.bool)
        for bridge in self.bridges:
            _, ends, after = bridge.event.happen(t + 1e-4 * h, x, lambda u: u[:, 0])
            alive &= ~ends & (after == x).all(1)
        return alive

    def mirrored(self, t: float, h: float, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The rows (m,) of x (n, d) that lie a little beyond one face, the points on it, and their images: (m, d)."""
        rows = (~self.alive(t, h, x)).nonzero()[:, 0]
        if not len(rows):
            return rows, x[:0], x[:0]
        dead, faces = x[rows], [_Faces(bridge, t, h, x[:0]) for bridge in self.bridges]
        depth, face = torch.cat([-bridge.passage(t, dead, h, dead).start for bridge in self.bridges], dim=1).max(1)
        slopes, sizes = (torch.cat(parts)[face] for parts in zip(*((f.slopes, f.sizes) for f in faces), strict=True))
        way = ((depth + _INSIDE) * sizes / slopes.square().sum(1).clamp_min(1e-100))[:, None] * slopes
        edge, image = dead * way.exp(), dead * (2 * way).exp()
        near = (depth < _MIRRORED) & self.alive(t, h, edge) & self.alive(t, h, image)
        return rows[near], edge[near], image[near]

    def living(self, t: float, h: float, x: Tensor, kinds: int = 1, mirrored: bool = False) -> Tensor:
        """x (n, d), with copies of those ``alive``, or ``mirrored`` too, in the places of others of their kind."""
        alive, rows = self.alive(t, h, x), torch.arange(len(x), device=x.device)
        if mirrored:
            alive[self.mirrored(t, h, x)[0]] = True
        for kind in range(kinds if alive.any() else 0):
            own, lives = rows[kind::kinds], alive[kind::kinds]
            sources = own[lives] if lives.any() else alive.nonzero()[:, 0]
            own[~lives] = sources[torch.arange(int((~lives).sum()), device=x.device) % len(sources)]
        return x[rows]

    def over(self, t: float, h: float, x: Tensor, later: Value | None) -> "WatchedStep":
        """From states x (n, d). Pushes are chosen by ``later``, the value at t + h. Without it there are none."""
        faces = [_Faces(bridge, t, h, x) for bridge in self.bridges]
        if later is not None and self.model.constraint is not None:
            for each in faces:
                each.choose_pushes(self.model.constraint, later)
        return WatchedStep(self.model, t, h, x, faces)


@functools.lru_cache(maxsize=8)
def watch_of(model: Model) -> Watch | None:
    """None if there is nothing to watch, or if the bridge would not be exact."""
    try:
        return Watch(model)
    except UnsuitableError:
        return None


class _Faces:
    """A barrier's k faces in one step from the states x (n, d)."""

    def __init__(self, bridge: Bridge, t: float, h: float, x: Tensor) -> None:
        self.bridge, self.t, self.h, self.x, dim = bridge, t, h, x, bridge.model.noises
        x0, axes = bridge.model.x0.to(x)[None], torch.eye(dim + 1, x.shape[1]).to(x)
        axes[-1] = 0
        margins = bridge.margins(t + h / 2, x0 * (1e-3 * axes).exp())
        #: The margins' slopes in the logs (k, d), and their standard deviations over the step (k,).
        self.slopes = (margins[:-1] - margins[-1]).T / 1e-3 @ axes[:-1]
        self.sizes = bridge.passage(t, x0, h, x0).size[0]
        #: Whether to push back from each face (n, k). A unit of margin takes ``ways`` (n, k, d) and ``costs``.
        self.pushed = torch.zeros(len(x), len(self.sizes), dtype=torch.bool, device=x.device)
        self.ways, self.costs = x.new_zeros(*self.pushed.shape, x.shape[1]), x.new_zeros(self.pushed.shape)

    def touched(self, y: Tensor, face: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The points on a ``face`` (m,) beside the states y (m, d), and the cash, the end and the memory there."""
        t, slopes = self.t + self.h / 2, self.slopes[face]
        margin = self.bridge.margins(t, y).gather(1, face[:, None])
        edge = y * (-(margin + _BEYOND) * slopes / slopes.square().sum(1, keepdim=True).clamp_min(1e-100)).exp()
        cash, ends, after = self.bridge.event.happen(t, edge, lambda u: u[:, 0])
        return edge, cash, ends, after[:, self.bridge.model.noises :]

    def choose_pushes(self, constraint: Constraint, later: Value) -> None:
        """By what a path from the face is worth if it is pushed, against what a touch gives."""
        x, dim = self.x, self.bridge.model.noises
        rows, face = (self.bridge.passage(self.t, x, self.h, x).start < _REACH).nonzero().T
        if not len(rows):
            return
        edge, cash, ends, memory = self.touched(x[rows], face)
        ways, costs = _cheapest_push(constraint, edge, self.slopes[face], dim)
        depth = _MEAN_DEPTH * self.sizes[face]
        pushed = edge * (depth[:, None] * ways).exp()
        kept, flagged = later(torch.cat([pushed, torch.cat([edge[:, :dim], memory], dim=1)])).tensor_split(2)
        better = kept - constraint.charge(kept, depth * costs) > cash + flagged * ~ends
        better &= ends | (memory != edge[:, dim:]).any(1)  # a flag that is set has no barrier left
        rows, face = rows[better], face[better]
        self.pushed[rows, face], self.ways[rows, face], self.costs[rows, face] = True, ways[better], costs[better]


def _cheapest_push(constraint: Constraint, edge: Tensor, slopes: Tensor, dim: int) -> tuple[Tensor, Tensor]:
    """The moves of the logs (m, d) that add 1 to margins of those ``slopes`` at ``edge``, and their costs (m,)."""
    scale = edge / constraint.stretch(edge)
    scale[:, dim:], width = 1, edge.shape[1]
    normal = slopes / scale * constraint.movable(width).to(edge)
    lines = torch.cat([torch.eye(width)[:dim].to(edge), constraint.cheap_directions(width).to(edge)])
    lines = torch.cat([lines.expand(len(edge), -1, -1), normal[:, None]], dim=1)
    gains = (lines * normal[:, None]).sum(2)
    lines = lines / gains.masked_fill(gains == 0, 1.0)[..., None]
    costs, best = constraint.support(lines).masked_fill(gains == 0, torch.inf).min(1)
    return lines[torch.arange(len(edge), device=edge.device), best] / scale, costs


class Outcomes(NamedTuple):
    """Of n paths: the mean rebate and the ``support`` of the pushes, each (n,), and the ways that the claim goes on.

    Those are the states (m, d), each with its path's place among the ``rows`` (m,) and its chance (m,).
    """

    cash: Tensor
    support: Tensor
    rows: Tensor
    chances: Tensor
    x: Tensor


@dataclass(frozen=True)
class WatchedStep:
    """Its methods take ends y (n·copies, d), which are those of all n starts, then of all n again, and so on."""

    model: Model
    t: float
    h: float
    x: Tensor
    faces: list[_Faces]
    #: Multiplies each face's standard deviation, for the derivative in it: a (k,) for each barrier.
    widths: list[Tensor] | None = None

    def value(self, later: Value, y: Tensor, stream: Stream) -> Tensor:
        """At t + h: (n·copies,)."""
        cash, support, rows, chances, x = self.outcomes(y, stream)
        value = cash.index_add(0, rows, chances * later(x)) if len(rows) else cash
        return value if self.model.constraint is None else value - self.model.constraint.charge(value, support)

    def survival(self, y: Tensor, stream: Stream) -> Tensor:
        """The chance that the claim lives on: (n·copies,)."""
        found = self.outcomes(y, stream)
        return torch.zeros_like(found.cash).index_add(0, found.rows, found.chances)

    def widened(self, barrier: int, face: int, factor: float) -> "WatchedStep":
        widths = [torch.ones_like(each.sizes) for each in self.faces]
        widths[barrier][face] = factor
        return dataclasses.replace(self, widths=widths)

    def outcomes(self, y: Tensor, stream: Stream) -> Outcomes:
        dim, rows = self.model.noises, torch.arange(len(y), device=y.device)
        cash, support, chances = y.new_zeros(len(y)), y.new_zeros(len(y)), y.new_ones(len(y))
        for place, faces in enumerate(self.faces):
            starts = rows % len(self.x)
            passage = faces.bridge.passage(self.t, self.x[starts], self.h, y)
            width = self.widths[place] if self.widths else 1.0
            passage = Passage(passage.start / width, passage.end / width, passage.normals, passage.size * width)
            if faces.pushed.any():
                noise, pushed = stream.normal(len(cash), dim), faces.pushed[starts]
                near = pushed.any(1).nonzero()[:, 0]
                own, some = starts[near], passage.of(near)
                depths = some.depths(noise[rows[near]] @ passage.normals[0].T) * some.size
                y = y.index_copy(0, near, y[near] * (depths[..., None] * faces.ways[own]).sum(1).exp())
                support.index_add_(0, rows[near], chances[near] * (depths * faces.costs[own]).sum(1))
                passage = passage._replace(
                    start=passage.start.masked_fill(pushed, FAR), end=passage.end.masked_fill(pushed, FAR)
                )
            chance = passage.chance()
            hit, left = (chance > _NEVER).nonzero()[:, 0], (chance < 1).nonzero()[:, 0]
            if not len(hit):
                continue
            face = passage.of(hit).chances().argmax(1)
            edge, paid, ends, memory = faces.touched(y[hit], face)
            if paid.any() or self.model.driver.has_running_part:
                # The caller lets the driver act until the step's end, which for a claim that has ended is undone.
                early = self.h * (1 - passage.of(hit).shares().gather(1, face[:, None])[:, 0]) * ends
                paid = paid - early * self.model.driver.reduced(self.t + self.h / 2, edge, paid, 0 * edge)
                cash.index_add_(0, rows[hit], chances[hit] * chance[hit] * paid)
            flagged = hit[~ends]
            y = torch.cat([y[left], torch.cat([y[flagged, :dim], memory[~ends]], dim=1)])
            chances = torch.cat([(chances * (1 - chance))[left], (chances * chance)[flagged]])
            if not len(rows := torch.cat([rows[left], rows[flagged]])):
                break
        return Outcomes(cash, support, rows, chances, y)
