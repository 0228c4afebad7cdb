"""Where a claim's memory lies, given the market: from pilot paths through its events."""

import bisect
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from cbsde_pl.problem.events.base import through_events
from cbsde_pl.problem.problem import Model
from cbsde_pl.sampling.random import Stream
from cbsde_pl.sampling.transitions import advance

_PATHS, _KEPT = 2048, 512
#: A memory with at most so many values, such as a flag or a count, is discrete.
_FEW_VALUES = 40
#: What is added to a continuous memory away from the core, in its largest standard deviation.
_ROOM = 0.3


class _Law(NamedTuple):
    """Some paths' memory (m, k) and normalised market (m, d), and the former's regression (d, k) on the latter."""

    memory: Tensor
    market: Tensor
    slopes: Tensor


class MemoryLaw:
    """``normalised`` takes market states to common units, and ``wide`` (n, d) are some that lie far apart."""

    def __init__(self, model: Model, normalised: Callable[[Tensor], Tensor], wide: Tensor, stream: Stream) -> None:
        self._normalised, dim = normalised, model.noises
        self._times = [t for t in model.event_times if t < model.maturity]
        x, now = model.x0.to(wide).repeat(_PATHS, 1), 0.0
        # States that stay far out, or jump about, reach the values that few paths do.
        far = torch.cat([wide, x[: len(wide), dim:]], dim=1)
        self._laws, values = [self._law(x[:, :dim], x[:, dim:])], list(x[:1, dim:].T)
        for t in self._times:
            x = advance(model, now, x, t - now, stream.normal(_PATHS, dim) * (t - now) ** 0.5, stream, 4)
            far[::2, :dim] = wide[stream.permutation(len(wide))[::2]]
            both = through_events(model.events_at(t), t, torch.cat([x, far]), lambda u: 0 * u[:, 0]).x
            x, far, now = both[:_PATHS], both[_PATHS:].clone(), t
            self._laws.append(self._law(x[:, :dim], x[:, dim:]))
            values = [torch.cat([old, new]).unique() for old, new in zip(values, both[:, dim:].T, strict=True)]
            values = [found[:: 1 + len(found) // 4096] for found in values]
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
