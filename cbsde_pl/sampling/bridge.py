"""The chance that a barrier which is watched always is touched between two points of a path, by the Brownian bridge.

It is exact for one level of a lognormal asset, a ratio or a geometric basket. For other faces and markets, and where
several faces are near at once, its error vanishes with the step.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from cbsde_pl.errors import UnsuitableError
from cbsde_pl.problem.events.base import SAME_TIME, Event
from cbsde_pl.problem.problem import Model
from cbsde_pl.sampling.blocks import picked
from cbsde_pl.sampling.faces import Variables, faces_of
from cbsde_pl.sampling.random import Stream

#: In standard deviations of the step: the distance of a face that does not count, and the bump that gives a slope.
FAR, _BUMP = 1e3, 1e-4
#: The correlation of touches is allowed for among so many faces, where two have at least this chance.
_JOINT_FACES, _JOINT_CHANCE = 5, 1e-4
#: Two bridges' extremes are less correlated than the bridges, by this share where they hardly are.
_LOOSER = 0.2


class Passage(NamedTuple):
    """The distances (n, k) from each face at the ``start`` and the ``end`` of a step, in its standard deviations.

    ``normals`` (n or 1, k, noises) are the unit increments of the Brownian motion that lead away from the faces,
    and ``size`` (n or 1, k) is a standard deviation in the units of their margins.
    """

    start: Tensor
    end: Tensor
    normals: Tensor
    size: Tensor

    def of(self, rows: Tensor) -> "Passage":
        return Passage(*picked(rows, self.start, self.end), *(p[rows] if len(p) > 1 else p for p in self[2:]))

    def chances(self) -> Tensor:
        """Of touching each face: (n, k)."""
        return (-2 * self.start.clamp_min(0) * self.end.clamp_min(0)).clamp_min(-80).exp()

    def shares(self) -> Tensor:
        """The mean time of the first touch, if there is one, as a share of the step: (n, k)."""
        start = self.start.clamp_min(0)
        return start * math.sqrt(math.pi / 2) * torch.special.erfcx((start + self.end.abs()) / math.sqrt(2))

    def depths(self, normal: Tensor) -> Tensor:
        """A draw of how far the path goes past each face, (n, k), from standard normal numbers (n, k)."""
        spread = (self.start - self.end).square() - 2 * torch.special.log_ndtr(normal)
        return ((spread.sqrt() - self.start - self.end) / 2).clamp_min(0)

    def chance(self) -> Tensor:
        """Of touching any face: (n,)."""
        chances = self.chances()
        if chances.shape[1] == 1:
            return chances[:, 0]
        spared = (1 - chances).prod(1)
        rows = (((chances > _JOINT_CHANCE).sum(1) > 1) & (spared > 0)).nonzero()[:, 0]
        if len(rows):
            spared = spared.index_copy(0, rows, self.of(rows)._spared_jointly(chances[rows]))
        return 1 - spared

    def _spared_jointly(self, chances: Tensor) -> Tensor:
        """(n,), by a normal copula, whose orthant is taken one face at a time (Mendell and Elston, 1974)."""
        likeliest, order = chances.topk(min(_JOINT_FACES, chances.shape[1]), dim=1)
        spared = (1 - chances.scatter(1, order, 0.0)).prod(1)
        normals = self.normals.expand(len(order), -1, -1).take_along_dim(order[..., None], 1)
        # A bridge that is likely to touch early says little about one that is likely to touch late.
        odds = ((self.start + 0.5) / (self.end + 0.5)).gather(1, order).log()
        rho = normals @ normals.mT
        rho = rho * (1 - _LOOSER * (1 - rho)) * (-(odds[:, :, None] - odds[:, None]).square() / 16).exp()
        level = -torch.special.ndtri(likeliest.clamp(1e-15, 1 - 1e-15))
        for _ in range(order.shape[1]):
            first, link = level[:, :1], rho[:, 0, 1:]
            mass = torch.special.ndtr(first).clamp_min(1e-100)
            pull = (-first.square() / 2).exp() / math.sqrt(2 * math.pi) / mass
            lost = (pull * (pull + first)).clamp(0, 0.999)
            scale = (1 - link.square() * lost).sqrt()
            spared, level = spared * mass[:, 0], (level[:, 1:] + link * pull) / scale
            rho = (rho[:, 1:, 1:] - (link * lost)[:, :, None] * link[:, None]) / (scale[:, :, None] * scale[:, None])
        return spared


def last_moment(model: Model, t: float, h: float) -> float:
    """Of the step from t to t + h, at which a barrier still stands as it did within the step."""
    return t + h - min(SAME_TIME * model.maturity, h / 4)


class Bridge:
    """For one of ``model.barriers``. Raises UnsuitableError unless its condition is a formula of inequalities.

    A step must not span a date with events, the end of a window, or a time that the condition compares t with.
    """

    def __init__(self, model: Model, event: Event) -> None:
        self.model, self.event, self.market = model, event, model.dynamics.market
        formulas = [formula for formula in event.formulas if formula.name.endswith(".when")]
        if not formulas:
            raise UnsuitableError("a barrier that is watched always is no formula, so it does not show its levels")
        t, root, stream = 0.37 * model.maturity, formulas[0].root, Stream("faces")
        x = model.x0.repeat(256, 1)
        x = model.dynamics.displace(0.0, x, 1.5 * stream.normal(*x.shape) * math.sqrt(model.maturity))
        x[:, model.noises :] += stream.uniform(len(x), len(model.memory)).round()
        self._faces = faces_of(root, self._variables(t, x), bool((self.market.floor >= 0).all()))
        slopes = self._slopes(t, x, model.maturity)
        #: Whether each face's margin has the same slope in the noise at all states.
        self.flat = self.market.lognormal and torch.allclose(slopes, slopes[:1], rtol=1e-6, atol=1e-9)

    def chance(self, t: float, x: Tensor, h: float, y: Tensor) -> Tensor:
        """Of a touch (n,) on the way from the states x at t to the states y at t + h, each (n, d)."""
        return self.passage(t, x, h, y).chance()

    def passage(self, t: float, x: Tensor, h: float, y: Tensor) -> Passage:
        last = last_moment(self.model, t, h)
        first = t + (t + h - last)
        slopes = self._slopes(t, x[:1] if self.flat else (x + y) / 2, h)
        size = slopes.norm(dim=2).clamp_min(1e-100)
        closed = ~self._open(t + h / 2, x)
        start, end = (
            (self.margins(s, u) / size).clamp(-FAR, FAR).masked_fill(closed, FAR) for s, u in ((first, x), (last, y))
        )
        return Passage(start, end, slopes / size[..., None], size)

    def margins(self, t: float, x: Tensor) -> Tensor:
        """(n, k), positive short of each face, whether it counts or not."""
        variables = self._variables(t, x)
        return torch.cat([faces.margins(variables).expand(len(x), -1) for faces in self._faces], dim=1)

    def _open(self, t: float, x: Tensor) -> Tensor:
        """Which faces count: bool (n or 1, k or 1)."""
        counts = x.new_full((1, 1), self.event.is_open(t), dtype=torch.bool)
        if not any(faces.gates for faces in self._faces):
            return counts
        variables, one, columns = self._variables(t, x), self._variables(t, x[:1]), []
        for faces in self._faces:
            column = counts.expand(len(x), faces.margins(one).shape[1])
            for gate in faces.gates:
                column = column & gate(variables)
            columns.append(column)
        return torch.cat(columns, dim=1)

    def _slopes(self, t: float, x: Tensor, h: float) -> Tensor:
        """What one standard deviation of each increment over the step adds to each margin: (n, k, noises)."""
        dim, middle = self.model.noises, t + h / 2
        bumps = _BUMP * math.sqrt(h) * torch.eye(dim + 1, dim).to(x)
        starts = x[:, None].expand(-1, dim + 1, -1).clone()
        if self.market.exact:  # whose volatility may change within the step
            flat = starts[..., :dim].flatten(0, 1)
            starts[..., :dim] = self.market.step(t, flat, h, bumps.repeat(len(x), 1)).view(len(x), -1, dim)
        else:
            vol = self.market.vol_at(middle, x[:, :dim])
            starts[..., :dim] += bumps @ (vol.diag_embed() if vol.ndim == 2 else vol).mT
        margins = self.margins(middle, starts.flatten(0, 1)).view(len(x), dim + 1, -1)
        return (margins[:, :-1] - margins[:, -1:]).mT / _BUMP

    def _variables(self, t: float, x: Tensor) -> Variables:
        assets, memory = x.tensor_split([self.model.noises], dim=1)
        return {
            "t": x.new_full((1, 1), t),
            "x": assets,
            **dict(zip(self.model.memory, memory.T[..., None], strict=True)),
        }
