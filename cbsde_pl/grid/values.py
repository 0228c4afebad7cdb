"""The grid's value at chosen times, for those who draw it or trade on it."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from cbsde_pl.grid.induction import Induction
from cbsde_pl.grid.lookup import Lookup, MemoryNodes
from cbsde_pl.grid.mesh import Mesh
from cbsde_pl.grid.pricing import Grids
from cbsde_pl.grid.timetable import Timetable
from cbsde_pl.value_function import ValueFunction


@dataclass
class GridValue(ValueFunction):
    """Its gradient is that in the market, with 0 for each memory."""

    mesh: Mesh
    memory: Sequence[MemoryNodes]
    values: np.ndarray

    @functools.cached_property
    def _slopes(self) -> list[np.ndarray]:
        mesh = self.mesh
        return [np.gradient(self.values, mesh.axes[axis], axis=mesh.dim(axis)) for axis in range(mesh.noises)]

    def value(self, x: Tensor) -> Tensor:
        return torch.from_numpy(Lookup(self.mesh, self.memory, x.numpy())(self.values))

    def value_and_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        read = Lookup(self.mesh, self.memory, x.numpy())
        gradient = torch.from_numpy(np.stack([read(slope) for slope in self._slopes], axis=1))
        return torch.from_numpy(read(self.values)), torch.nn.functional.pad(gradient, (0, len(self.memory)))

    def contains(self, x: Tensor) -> Tensor:
        low, high = (x.new_tensor([nodes[k] for nodes in self.mesh.axes]) for k in (0, -1))
        return ((x >= low) & (x <= high)).all(1)


def values_at(grids: Grids, times: Sequence[float]) -> list[GridValue]:
    """At ``times`` in [0, T), on the finest grid: after the facelift, or at an event for the claim that is left."""
    survey, settings, seen = grids.survey, grids.settings, dict[int, GridValue]()
    wanted = np.asarray(times)

    def observe(t: float, mesh: Mesh, memory: Sequence[MemoryNodes], values: np.ndarray) -> None:
        for k in np.flatnonzero(np.abs(wanted - t) < 1e-6 * survey.model.maturity).tolist():
            seen[k] = GridValue(mesh, memory, values)

    timetable = Timetable(survey, settings.time.dates, settings.facelift.inner, times)
    Induction(survey, timetable, grids.ladder.resolutions()[-1], observe=observe).run()
    return [seen[k] for k in range(len(times))]
