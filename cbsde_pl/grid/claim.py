"""What happens at one time, worked out forward at many states so that it can be applied backward to any values."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cbsde_pl.errors import NotFiniteError
from cbsde_pl.grid.mesh import Mesh, cell_widths
from cbsde_pl.problem.events.base import Event, Outcome
from cbsde_pl.problem.events.in_book import InBook
from cbsde_pl.problem.problem import Model


def happen(event: Event, t: float, x: Tensor) -> Outcome:
    """With any choice taken wherever it is open, so that its ``cash`` is what there is to choose."""
    return event.happen(t, x, lambda u: u.new_full((len(u),), -event.chooser * torch.inf))


class Happenings:
    """``events`` at t, from the states x (n, d). ``after`` (n, d) are the states that follow.

    A choice that ends one trade of a book leads to two states, so it doubles the rows of ``after``. If x runs through
    the points of a ``mesh`` of the market, the values around the edge of a choice become averages.
    """

    def __init__(self, events: Sequence[Event], t: float, x: Tensor, mesh: Mesh | None = None) -> None:
        self._steps: list[Callable[[np.ndarray], Any]] = []
        for event in events:
            if isinstance(event, InBook) and event.is_choice:
                paid, ended, taken = event.offered(t, x)
                if ended.any():
                    x, edges = torch.cat([x, taken]), None if event.always else mesh
                    self._steps.append(functools.partial(_either, event.chooser, paid.numpy(), edges))
                continue
            paid, ended, x = happen(event, t, x)
            cash, ends = paid.numpy(), ended.numpy()
            if ends.any() and event.is_choice:
                self._steps.append(functools.partial(_chosen, event.chooser, cash, None if event.always else mesh))
            elif ends.any():
                self._steps.append(functools.partial(np.where, ends, cash))
            elif cash.any():
                self._steps.append(functools.partial(np.add, cash))
        self.after = x

    def before(self, later: np.ndarray) -> np.ndarray:
        """From the values (..., n) at ``after``."""
        for step in reversed(self._steps):
            later = step(later)
        return later


def _either(chooser: int, cash: np.ndarray, market: Mesh | None, later: np.ndarray) -> np.ndarray:
    kept, taken = np.split(later, 2, axis=-1)
    return _chosen(chooser, cash + taken, market, kept)


def _chosen(chooser: int, cash: np.ndarray, market: Mesh | None, later: np.ndarray) -> np.ndarray:
    values = np.maximum(cash, later) if chooser > 0 else np.minimum(cash, later)
    if market is None:
        return values
    mesh, values = Mesh([*market.axes, np.arange(values.size // market.size)], market.noises), values.reshape(-1)
    gain = (chooser * (cash - later)).reshape(mesh.shape)
    for axis in range(mesh.noises):
        first = np.ravel_multi_index(np.nonzero(np.diff(gain > 0, axis=mesh.dim(axis))), mesh.shape)
        second, nodes, place = first + mesh.stride(axis), mesh.axes[axis], mesh.places(axis, first)
        # Each axis sees the whole of the edge, so they share it by how steeply they cross it.
        steepness = [_rise(gain, mesh, other, first) ** 2 for other in range(mesh.noises)]
        near, far = np.abs(gain.take(first)), np.abs(gain.take(second))
        edge = near / (near + far)
        area = chooser * steepness[axis] / (sum(steepness) + 1e-300) * np.diff(nodes)[place] * far * edge / 2
        values[first] -= (2 - edge) / 3 * area / cell_widths(nodes)[place]
        values[second] -= (1 + edge) / 3 * area / cell_widths(nodes)[place + 1]
    return values.reshape(later.shape)


def _rise(values: np.ndarray, mesh: Mesh, axis: int, flat: np.ndarray) -> np.ndarray:
    """Along an axis, at some nodes: the slope, for the length of the axis's middle half."""
    nodes, place = mesh.axes[axis], mesh.places(axis, flat)
    start, place = flat - mesh.stride(axis) * (place + 1 == len(nodes)), place.clip(max=len(nodes) - 2)
    length = nodes[3 * len(nodes) // 4] - nodes[len(nodes) // 4]
    return (values.take(start + mesh.stride(axis)) - values.take(start)) / np.diff(nodes)[place] * length


def payoff_at(model: Model, x: Tensor) -> np.ndarray:
    return model.bare_payoff(x).numpy()


def running_at(model: Model, t: float, x: Tensor) -> np.ndarray:
    """What the driver pays to one who has no wealth and no shares: (n,)."""
    nothing = torch.zeros_like(x)
    return model.driver.running_part(t, x, nothing[:, 0], nothing).numpy()


def is_defined(model: Model, x: Tensor) -> bool:
    """Whether all the problem's functions are finite at the states x (n, d)."""
    t = model.maturity / 2
    try:
        model.driver.reduced(t, x, model.payoff(x), torch.zeros_like(x))
        model.dynamics.vol_at(t, x), model.driver.pricing_drift(t, x)
        for event in model.events:
            happen(event, (*event.times, t)[0], x)
    except NotFiniteError:
        return False
    return True
