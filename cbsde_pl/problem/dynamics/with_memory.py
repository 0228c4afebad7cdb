"""A market whose state is followed by a claim's memory, which only events change."""

import torch
from torch import Tensor

from cbsde_pl.problem.dynamics.base import Dynamics
from cbsde_pl.problem.piecewise import Piecewise


class WithMemory(Dynamics):
    """The memory is a factor with neither drift nor noise. Increments ``db`` need the market's columns only."""

    def __init__(self, market: Dynamics, memories: int) -> None:
        self._market, self._dim, self._memories = market, len(market.floor), memories
        self.exact, self.steady, self.invertible = market.exact, market.steady, market.invertible
        self.lognormal, self.yields, self.edges = market.lognormal, market.yields, market.edges
        self.floor, self.ceiling = self._padded(market.floor, -torch.inf), self._padded(market.ceiling, torch.inf)
        self.scheduled = market.scheduled
        self.is_traded, self.currencies = self._padded(market.is_traded), market.currencies

    def _padded(self, values: Tensor, fill: float = 0) -> Tensor:
        return torch.nn.functional.pad(values, (0, self._memories), value=fill)

    @property
    def market(self) -> Dynamics:
        return self._market

    @property
    def schedules(self) -> list[Piecewise]:
        return self._market.schedules

    def shifted(self, shifts: Tensor, until: float | None = None) -> Dynamics:
        return WithMemory(self._market.shifted(shifts, until), self._memories)

    def drift_at(self, t: float, x: Tensor, h: float = 0.0) -> Tensor:
        return self._padded(self._market.drift_at(t, x[:, : self._dim], h))

    def vol_at(self, t: float, x: Tensor) -> Tensor:
        vol = self._market.vol_at(t, x[:, : self._dim])
        return torch.nn.functional.pad(vol, (0, self._memories) * (vol.ndim - 1))

    def step(self, t: float, x: Tensor, h: float, db: Tensor, drift: Tensor | None = None) -> Tensor:
        dim = self._dim
        moved = self._market.step(t, x[:, :dim], h, db[:, :dim], None if drift is None else drift[:, :dim])
        return torch.cat([moved, x[:, dim:]], dim=1)

    @property
    def rough(self) -> Dynamics:
        return WithMemory(self._market.rough, self._memories)

    def displace(self, t: float, x: Tensor, db: Tensor) -> Tensor:
        return torch.cat([self._market.displace(t, x[:, : self._dim], db[:, : self._dim]), x[:, self._dim :]], dim=1)

    def diffuse(self, t: float, x: Tensor, db: Tensor) -> Tensor:
        return self._padded(self._market.diffuse(t, x[:, : self._dim], db[:, : self._dim]))

    def to_z(self, t: float, x: Tensor, delta: Tensor) -> Tensor:
        return self._padded(self._market.to_z(t, x[:, : self._dim], delta[:, : self._dim]))

    def to_delta(self, t: float, x: Tensor, z: Tensor) -> Tensor:
        return self._padded(self._market.to_delta(t, x[:, : self._dim], z[:, : self._dim]))
