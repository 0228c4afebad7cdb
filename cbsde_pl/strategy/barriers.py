"""What barriers that are watched always do to paths within a step, by the Brownian bridge.

A touch is a weight where it can be, which keeps the price smooth in the path. Under a limit a path may instead be
held off a face, at the limit's cost for each unit of the push (Schmock, Shreve and Wystup, 2002). That is decided from
the start of the step alone.
"""

import copy
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, Self, cast

import torch
from torch import Tensor

from cbsde_pl.problem.constraints.base import Constraint
from cbsde_pl.problem.events.base import Event, Value, before_events
from cbsde_pl.problem.events.knock_in import KnockIn
from cbsde_pl.problem.problem import Model
from cbsde_pl.sampling.blocks import picked
from cbsde_pl.sampling.bridge import FAR, Bridge, Passage, last_moment
from cbsde_pl.sampling.random import Stream
from cbsde_pl.strategy.edges import axis_costs, cheapest
from cbsde_pl.strategy.scope import gradient_of

#: In standard deviations of a step: where the value of a push is read, and where that of a touch is.
_INSIDE, _PAST = 0.5, 1e-3
#: A touch with under this chance is neither held off nor paid where it happens.
_RARE = 1e-6
#: (t, x) -> matrices (n or 1, noises, noises) that multiply the market's volatility from the right.
Tilt = Callable[[float, Tensor], Tensor]


class Paths(NamedTuple):
    """States ``x`` (n, d). Each of the others is (n,): a path's number, which its two copies share, and its weight."""

    x: Tensor
    rows: Tensor
    weight: Tensor


class Push(NamedTuple):
    """For a push of one standard deviation off a face: what it adds to the logs (n, d), and its support (n,)."""

    logs: Tensor
    support: Tensor
    #: The state (n, d) a little way along it, and that just past the face.
    inside: Tensor
    past: Tensor

    def gain(self, constraint: Constraint, value: Value) -> Tensor:
        """Over a touch, by ``value``: (n,)."""
        held, touched = value(torch.cat([self.inside, self.past])).tensor_split(2)
        return held - constraint.charge(held, _INSIDE * self.support) - touched


class Barriers:
    """All of ``model.barriers``. Their faces are numbered in one row."""

    #: Moves the bridges' variance and nothing else, for the Greeks.
    tilt: Tilt | None = None

    def __init__(self, model: Model) -> None:
        self.model, x0 = model, model.x0[None]
        self.bridges = [Bridge(model, event) for event in model.barriers]
        #: For each face: its bridge, and its place there.
        self.faces = [(bridge, j) for bridge in self.bridges for j in range(bridge.margins(0.0, x0).shape[1])]
        #: The faces of knock-outs, which take weight away. A knock-in that is the only barrier splits the paths.
        self._outs = [j for j, (bridge, _) in enumerate(self.faces) if bridge.event.may_end]
        self._splits = self._flag(self.bridges[0].event) if len(self.bridges) == 1 else None
        #: The further Brownian motions that a step needs, as its random numbers.
        self.spare = (model.noises + 1) * (model.constraint is not None or len(self._outs) < len(self.faces))

    def _flag(self, event: Event) -> int | None:
        return self.model.noises + self.model.memory.index(event.name) if isinstance(event, KnockIn) else None

    @property
    def exact(self) -> bool:
        """Whether the steps are: for one flat face that stays put, a fixed rebate, and under a limit one asset."""
        model, bridge = self.model, self.bridges[0]
        levels = torch.cat([bridge.margins(model.maturity * k / 7, model.x0[None]) for k in range(8)])
        rebates = [formula for formula in bridge.event.formulas if formula.name.endswith("pays")]
        fixed = not bridge.event.has_callables and not any(formula.root.uses({"t", "x"}) for formula in rebates)
        alone = len(self.faces) == 1 and not model.trades and (model.constraint is None or model.noises == 1)
        return alone and bridge.flat and fixed and not levels.diff(dim=0).any()

    def tilted(self, tilt: Tilt) -> Self:
        barriers = copy.copy(self)
        barriers.tilt = tilt
        return barriers

    def passage(self, t: float, x: Tensor, h: float, y: Tensor) -> Passage:
        """Of all faces. Those of a flag that is set do not count."""
        parts = []
        for bridge in self.bridges:
            part = bridge.passage(t, x, h, y)
            if (flag := self._flag(bridge.event)) is not None:
                done = x[:, flag, None] != 0
                part = part._replace(start=part.start.masked_fill(done, FAR), end=part.end.masked_fill(done, FAR))
            parts.append(part)
        if len(parts) == 1:
            return parts[0]
        columns = zip(*parts, strict=True)
        return Passage(*(torch.cat([c.expand(max(map(len, cs)), *c.shape[1:]) for c in cs], dim=1) for cs in columns))

    def flagged(self, t: float, x: Tensor, h: float, y: Tensor, stream: Stream) -> Tensor:
        """The ends y (n, d) of a step, with their memory set by chance as touches would set it."""
        if len(self._outs) < len(self.faces):
            passage = self.passage(t, x, h, y)
            self._touch(t, x, h, y, passage, passage.chances() > stream.uniform(len(x), 1))
        return y

    def _touch(self, t: float, x: Tensor, h: float, y: Tensor, passage: Passage, touched: Tensor) -> Tensor:
        """Change the memory of y (n, d) where a face that ends nothing is ``touched`` (n, k). Returns what is paid."""
        cash, dim = torch.zeros_like(x[:, 0]), self.model.noises
        for j, (bridge, _) in enumerate(self.faces):
            if j not in self._outs and len(rows := touched[:, j].nonzero()[:, 0]):
                where = self._past(t + h / 2, x[rows].lerp(y[rows], 0.5), h, passage.of(rows), j)
                where[:, dim:] = y[rows, dim:]
                paid, _, after = bridge.event.happen(t + h / 2, where, _nothing)
                cash[rows], y[rows, dim:] = cash[rows] + paid, after[:, dim:]
        return cash

    def step(
        self, t: float, x: Tensor, h: float, paths: Paths, db: Tensor, value: Value, discount: float, fee: float
    ) -> tuple[Paths, Tensor]:
        """The ``paths`` that came from x (n, d), once the barriers have acted, and what they earned on the way.

        ``db`` (n, spare) are further increments, ``value`` is that at the step's end, and ``fee`` multiplies a push's
        cost. Weights hold the step's ``discount`` already. Copies of paths with a flag set may follow the others.
        """
        passage, cash = self.passage(t, x, h, paths.x), torch.zeros_like(paths.weight)
        near = ((passage.start.clamp_min(0) * passage.end).amin(1) < -math.log(_RARE) / 2).nonzero()[:, 0]
        if not len(near):
            return paths, cash
        x, y, weight, db = picked(near, x, paths.x, paths.weight, db)
        normal = db / math.sqrt(h)
        passage = bridge = passage.of(near)
        if self.tilt:
            slopes = (passage.normals.to(x) @ self.tilt(t + h / 2, x).to(x)).expand(len(x), -1, -1)
            wider = slopes.norm(dim=2).clamp_min(1e-100)
            bridge = Passage(
                passage.start / wider, passage.end / wider, slopes / wider[..., None], passage.size * wider
            )
        earned, depths = torch.zeros_like(weight), x[:, :0]
        if self.spare:
            depths = bridge.depths((bridge.normals * normal[:, None, 1:]).sum(2)) * bridge.size / passage.size
        if (constraint := self.model.constraint) is not None:
            y, support, held, depths = self._held_off(t, x, h, y, passage, depths, value, discount)
            bridge = bridge._replace(start=bridge.start.masked_fill(held, FAR), end=bridge.end.masked_fill(held, FAR))
            if constraint.proportional:
                weight = weight * (-fee * support).exp()
            else:
                earned = -fee * weight * support
        if outs := self._outs:
            part = Passage(*(column[:, outs] for column in bridge))
            chance = part.chance()
            earned = earned + weight * chance * self._rebates(t, x, h, y, passage, part, outs, discount)
            weight = weight * (1 - chance)
        if self._splits is None and len(outs) < len(self.faces):
            earned = earned + weight * self._touch(t, x, h, y, passage, depths > 0) / discount**0.5
        paths = Paths(paths.x.index_copy(0, near, y), paths.rows, paths.weight.index_copy(0, near, weight))
        if self._splits is not None:
            paths = _split(paths, self._splits, near, bridge.chance(), torch.special.ndtr(normal[:, 0]))
        return paths, torch.nn.functional.pad(cash.index_copy(0, near, earned), (0, len(paths.x) - len(cash)))

    def _held_off(
        self, t: float, x: Tensor, h: float, y: Tensor, passage: Passage, depths: Tensor, value: Value, discount: float
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The ends (n, d), the pushes' support (n,), the faces that are held off (n, k), and the others' depths."""
        constraint, chances = cast(Constraint, self.model.constraint), passage.chances()
        end = last_moment(self.model, t, h)
        held, support, left = torch.zeros_like(chances, dtype=torch.bool), torch.zeros_like(y[:, 0]), depths.clone()
        for j in range(len(self.faces)):
            rows = ((chances[:, j] > _RARE) & (passage.start[:, j] > -_PAST)).nonzero()[:, 0]
            if not len(rows):
                continue
            push, gain = self._best_push(t, h, x[rows], passage.of(rows), j, value)
            held[rows, j] = gain > 0
            kept = ((gain > 0) & (left[rows, j] > 0)).nonzero()[:, 0]
            if len(rows := rows[kept]):
                depth, near = left[rows, j], passage.of(rows)
                pushed = y[rows] * (depth[:, None] * push.logs[kept]).exp()
                # A push off one face takes the path off any other that lies the same way.
                left[rows] -= (self._margins(end, pushed) - self._margins(end, y[rows])).clamp_min(0) / near.size
                early = 1.0 if constraint.proportional else discount ** (near.shares()[:, j] - 1)
                y[rows], support[rows] = pushed, support[rows] + depth * push.support[kept] * early
        return y, support, held, depths.masked_fill(held, 0.0)

    def within(self, t: float, h: float, value: Value) -> Value:
        """The ``value`` at t + h, after the barriers as they stood within the step. They may end or move at its end."""
        return before_events([e for e in self.model.barriers if not e.steady], last_moment(self.model, t, h), value)

    def _best_push(self, t: float, h: float, x: Tensor, passage: Passage, j: int, value: Value) -> tuple[Push, Tensor]:
        """Off the face j, for paths from x (n, d), and its gain (n,) by the ``value`` at t + h.

        It is judged where its own line meets the face, so that no other face is passed on the way.
        """
        constraint, (bridge, place) = cast(Constraint, self.model.constraint), self.faces[j]
        end, value = last_moment(self.model, t, h), self.within(t, h, value)

        def distance(u: Tensor) -> Tensor:
            return bridge.margins(end, u)[:, place] / passage.size[:, j]

        past = x
        for _ in range(1 if bridge.flat else 4):
            far, slope = gradient_of(distance, past)
            line = cheapest(constraint, past, slope, torch.ones_like(x[0]))
            logs = (line / (line * slope).sum(1, keepdim=True) / past).nan_to_num(0.0, 0.0, 0.0)
            slope, past = slope * past, past * (-(far[:, None] + _PAST) * logs).clamp(-1, 1).exp()
        support = constraint.support(logs * past / constraint.stretch(past)).masked_fill(~logs.any(1), math.inf)
        if ((slope[:, : self.model.noises] != 0).sum(1) > 1).any():
            # A dearer axis may lead to more value.
            height, rise = gradient_of(value, past * (_INSIDE * logs).exp())
            rise, unit = rise * past, height.clamp_min(0) if constraint.proportional else torch.ones_like(height)
            costs = axis_costs(constraint, slope) * past.abs() / constraint.stretch(past) / slope.abs()
            best, axis = (rise / slope - unit[:, None] * costs).nan_to_num(*[-math.inf] * 3).max(1, keepdim=True)
            better = best[:, 0] > (rise * logs).sum(1) - unit * support
            logs = torch.where(better[:, None], torch.zeros_like(x).scatter_(1, axis, 1 / slope.gather(1, axis)), logs)
            support = torch.where(better, costs.gather(1, axis)[:, 0], support)
        push = Push(logs, support, past * (_INSIDE * logs).exp(), past)
        return push, push.gain(constraint, value).nan_to_num(-math.inf)

    def threats(self, t: float, x: Tensor, h: float, value: Value) -> Iterator[tuple[Tensor, Tensor, Push, Tensor]]:
        """For each face: the rows (m,) of x (n, d) that may touch it by t + h, their chances, pushes and gains."""
        passage = self.passage(t, x, h, x)
        for j in range(len(self.faces)):
            chance = 2 * torch.special.ndtr(-passage.start[:, j]) * (passage.start[:, j] > 0)
            if len(rows := (chance > 1e-4).nonzero()[:, 0]):
                yield rows, chance[rows], *self._best_push(t, h, x[rows], passage.of(rows), j, value)

    def _margins(self, t: float, x: Tensor) -> Tensor:
        return torch.cat([bridge.margins(t, x) for bridge in self.bridges], dim=1)

    def _past(self, t: float, x: Tensor, h: float, passage: Passage, j: int) -> Tensor:
        """The states (n, d) just past the face j that lie nearest to x."""
        bridge, place = self.faces[j]
        way = passage.normals[:, j] * math.sqrt(h)
        for _ in range(1 if bridge.flat else 4):
            distance = (bridge.margins(t, x)[:, place] / passage.size[:, j] + _PAST).clamp(-20, 20)
            db = torch.nn.functional.pad(-distance[:, None] * way, (0, len(self.model.memory)))
            x = self.model.dynamics.displace(t - h / 2, x, db)
        return x

    def _rebates(
        self,
        t: float,
        x: Tensor,
        h: float,
        y: Tensor,
        passage: Passage,
        part: Passage,
        faces: list[int],
        discount: float,
    ) -> Tensor:
        """What a touch of one of ``faces`` pays on average (n,), as at the step's end. ``part`` is their passage."""
        chances, shares, total = part.chances(), part.shares(), torch.zeros_like(x[:, 0])
        for column, j in enumerate(faces):
            event, share = self.faces[j][0].event, shares[:, column]
            if getattr(event, "pays", None) == 0 or not event.is_open(t + h / 2):
                continue
            where = self._past(last_moment(self.model, t, h), x.lerp(y, share[:, None]), h, passage, j)
            early, late = (_rebate(event, s, where) for s in (t + 1e-6 * h, t + h - 1e-6 * h))
            total += chances[:, column] * early.lerp(late, share) * discount ** (share - 1)
        return total / chances.sum(1)


def _rebate(event: Event, t: float, x: Tensor) -> Tensor:
    """What a knock-out pays (n,) at states x (n, d), wherever its barrier lies."""
    return event.changed(_when=lambda t, x: torch.ones_like(x[:, 0])).happen(t, x, _nothing).cash


def _nothing(x: Tensor) -> Tensor:
    return x.new_zeros(len(x))


def _split(paths: Paths, flag: int, near: Tensor, chance: Tensor, uniform: Tensor) -> Paths:
    """The ``chance`` (m,) of each of the rows ``near`` passes to its path's copy with the flag set, which may be new.

    Where the two differ in more than the flag, one of them is drawn by its weight.
    """
    x, rows, weight = paths
    near, chance, uniform = (part[chance > _RARE] for part in (near, chance, uniform))
    mass, touched = weight[near] * chance, x[near].index_fill_(1, near.new_tensor([flag]), 1.0)
    weight[near] -= mass
    flagged = x[:, flag].nonzero()[:, 0]
    twins = rows.new_full((int(rows.max()) + 1,), -1).index_copy_(0, rows[flagged], flagged)[rows[near]]
    new, old = twins < 0, twins >= 0
    weight[twins[old]] += mass[old]
    taken = old & (uniform * weight[twins] < mass)
    x[twins[taken]] = touched[taken]
    return Paths(*(torch.cat(pair) for pair in zip(paths, (touched[new], rows[near[new]], mass[new]), strict=True)))
