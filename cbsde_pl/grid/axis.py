"""Where the nodes of one coordinate lie: densest at its centres, and exactly on its anchors."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

#: The distance of a twin from its level, in units of the axis.
_TWIN = 1e-9
_TABLE = 16001


@dataclass(frozen=True)
class Chart:
    """A coordinate u in which noise like (x − origin)^power is even. The power is 0, ½ or 1."""

    power: float = 0.0
    origin: float = 0.0

    def __call__(self, x: Any) -> Any:
        if not self.power:
            return x
        room = np.maximum(x - self.origin, 1e-300)
        return np.log(room) if self.power == 1 else np.sqrt(room)

    def state(self, u: Any) -> Any:
        if not self.power:
            return u
        return self.origin + (np.exp(u) if self.power == 1 else np.square(np.maximum(u, 0)))


class Centre(NamedTuple):
    """Adds weight / √(width² + distance²) to the density of nodes, with the distance from [low, high], in the chart."""

    low: float
    high: float
    width: float
    weight: float = 1.0


class Axis:
    """From ``ends[0]`` to ``ends[1]``. ``unit`` is a standard deviation in the chart.

    ``anchors`` are nodes, but for one within ``closest`` units of an earlier one. The value may jump at ``jumps``.
    The density of nodes thins out with the distance from the first of ``centres``.
    """

    def __init__(
        self,
        chart: Chart,
        ends: tuple[float, float],
        unit: float,
        centres: Sequence[Centre],
        anchors: Sequence[float],
        jumps: Sequence[float],
        closest: float = 1e-4,
    ) -> None:
        self.chart, self.ends, self.unit = chart, ends, unit
        self._u = u = np.linspace(chart(ends[0]), chart(ends[1]), _TABLE)
        distances = [u - u.clip(centre.low, centre.high) for centre in centres]
        density = sum(c.weight / np.hypot(c.width, d) for c, d in zip(centres, distances, strict=True))
        density = density / np.hypot(1, (distances[0] / (3 * unit)) ** 2)
        self._share = np.concatenate([[0], np.cumsum(density[1:] + density[:-1])])
        self._share /= self._share[-1]
        kept: list[float] = []
        for x in anchors:
            if ends[0] < x < ends[1] and all(abs(chart(other) - chart(x)) > closest * unit for other in kept):
                kept.append(x)
        self._kept, self.anchors = kept, np.sort([*ends, *kept])
        self.twins = self.twins_of(jumps)

    def twins_of(self, jumps: Sequence[float]) -> np.ndarray:
        """A point on either side of each."""
        chart, levels = self.chart, np.array([x for x in jumps if self.ends[0] < x < self.ends[1]])
        gap = np.maximum(chart.state(chart(levels) + _TWIN * self.unit) - levels, 1e-13 * np.abs(levels))
        return np.concatenate([levels - gap, levels + gap])

    def nodes(self, cells: int, refinement: int, fewest: int = 1) -> np.ndarray:
        """About ``cells`` cells, and ``fewest`` between two anchors, each of them split into ``refinement``.

        Of more anchors than cells, the first are taken.
        """
        anchors = np.sort([*self.ends, *self._kept[:cells]])
        shares, parts = np.interp(self.chart(anchors), self._u, self._share), [anchors]
        for low, high in itertools.pairwise(shares):
            count = max(fewest, round(cells * (high - low))) * refinement
            parts.append(self.chart.state(np.interp(np.linspace(low, high, count + 1)[1:-1], self._share, self._u)))
        return np.sort(np.concatenate(parts))
