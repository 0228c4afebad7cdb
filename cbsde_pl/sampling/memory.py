"""Where a claim's memory lies, given the market: from pilot paths through its events."""

import bisect
import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from cbsde_pl.problem.events.base import Event
from cbsde_pl.problem.problem import Model
from cbsde_pl.sampling.paths import Visit, chosen_by_chance, simulate
from cbsde_pl.sampling.random import Stream
from cbsde_pl.sampling.transitions import advance

_PATHS, _KEPT = 2048, 512
#: The times at which a knock-in that is watched always is looked at.
_LOOKS = 32
#: A memory with at most so many values, such as a flag or a count, is discrete.
_FEW_VALUES = 40
#: What is added to a continuous memory away from the core, in its largest standard deviation.
_ROOM = 0.3
#: About the share of the paths on which a choice ends a trade of a book.
_CHOSEN = 0.5


class _Law(NamedTuple):
    """Some paths' memory (m, k) and normalised market (m, d), and the former's regression (d, k) on the latter."""

    memory: Tensor
    market: Tensor
    slopes: Tensor


def _chance(choice: Event) -> float:
    return _CHOSEN / (_LOOKS if choice.always else len(choice.times))


class MemoryLaw:
    """``normalised`` takes market states to common units, and ``wide`` (n, d) are some that lie far apart."""

    def __init__(self, model: Model, normalised: Callable[[Tensor], Tensor], wide: Tensor, stream: Stream) -> None:
        self._normalised, dim = normalised, model.noises
        watched = any(event.always and event.writes for event in model.events)
        looks = [model.maturity * (k / _LOOKS) ** 2 for k in range(1, _LOOKS)] if watched else []
        self._times = sorted(t for t in {*model.event_times, *looks} if t < model.maturity)
        x, times = model.x0.to(wide).repeat(_PATHS + len(wide), 1), [0.0, *self._times]
        # States that stay far out, or jump about, reach the values that few paths do.
        x[_PATHS:, :dim] = wide

        def step(at: Visit, end: float) -> Tensor:
            near, far, h = after[:_PATHS], after[_PATHS:].clone(), end - at.t
            near = advance(model, at.t, near, h, stream.normal(_PATHS, dim) * h**0.5, stream, 4)
            far[::2, :dim] = wide[stream.permutation(len(wide))[::2]]
            return torch.cat([near, far])

        self._laws, values = list[_Law](), list(x[:1, dim:].T)
        unchosen = dataclasses.replace(model, events=tuple(event for event in model.events if not event.is_choice))
        for at in simulate(unchosen, x, times, step, events=range(1, len(times))):
            after = chosen_by_chance(model, at.t, at.x, _chance, stream) if at.k else at.x
            self._laws.append(self._law(after[:_PATHS, :dim], after[:_PATHS, dim:]))
            values = [torch.cat([old, new]).unique() for old, new in zip(values, after[:, dim:].T, strict=True)]
            values = [found[:: 1 + len(found) // 4096] for found in values]
        for i in (place.flag - dim for place in model.places if place.flag):  # however seldom a trade ends early
            values[i] = x.new_tensor([0.0, 1.0])
        #: The values of each discrete memory, by its place among the memories.
        self.values = {i: found for i, found in enumerate(values) if len(found) <= _FEW_VALUES}
        self.scale = torch.stack([law.memory.std(0) for law in self._laws]).amax(0)
        for i, found in enumerate(values):
            span = float(found[-1] - found[0])
            self.scale[i] = (span / 2 or 1.0) if i in self.values else max(float(self.scale[i]), span / 50)

    def _law(self, market: Tensor, memory: Tensor) -> _Law:
        s = self._normalised(market)
        centred, ridge = s - s.mean(0), 1e-6 * torch.eye(s.shape[1]).to(s)
        slopes = torch.linalg.solve(centred.T @ centred + ridge, centred.T @ (memory - memory.mean(0)))
        return _Law(memory[:_KEPT].clone(), s[:_KEPT].clone(), slopes)

    def _at(self, t: float) -> _Law:
        """Just after any events at t, but before those at T."""
        return self._laws[bisect.bisect_right(self._times, t)]

    def centre(self, t: float) -> Tensor:
        """(k,). A discrete memory's is fixed, so that its values keep their places from network to network."""
        centre = self._at(t).memory.mean(0)
        for i, values in self.values.items():
            centre[i] = values[0]
        return centre

    def sample(self, t: float, market: Tensor, width: float, stream: Stream) -> Tensor:
        """Memory (n, k) for market states (n, d). With ``width`` 0 it is as on the paths, and with 1 well spread."""
        law, count = self._at(t), len(market)
        picks = stream.integers(_KEPT, count)
        residuals = law.memory - law.memory.mean(0) - (law.market - law.market.mean(0)) @ law.slopes
        memory = law.memory.mean(0) + (self._normalised(market) - law.market.mean(0)) @ law.slopes
        memory += residuals[picks] * (1 + width / 2) + _ROOM * width * self.scale * stream.normal(*memory.shape)
        for i, values in self.values.items():
            anywhere = stream.uniform(count) < min(1.5 * width, 0.75)
            memory[:, i] = torch.where(anywhere, values[stream.integers(len(values), count)], law.memory[picks, i])
        return memory
