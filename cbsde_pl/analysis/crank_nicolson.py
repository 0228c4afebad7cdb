"""Steps of the pricing equation on a grid in one dimension."""

import math

import torch
from scipy.linalg import solve_banded
from torch import Tensor

from cbsde_pl.problem.problem import Model


class Stepper:
    """θ-steps backward in time, with the driver linearised at the known values. v is linear at both ends."""

    def __init__(self, model: Model, cells: Tensor, memory: Tensor) -> None:
        self.model, self.x = model, beside_memory(cells.mean(1, keepdim=True), memory)
        self.samples = beside_memory(cells[:, 4::9].reshape(-1, 1), memory)
        below, above = self.x[:, 0].diff()[:-1], self.x[:, 0].diff()[1:]
        span = below + above
        # Weights of the left, middle and right node.
        self.first, self.second = cells.new_zeros(2, 3, len(cells))
        self.first[:, 1:-1] = torch.stack([-above / below, above / below - below / above, below / above]) / span
        self.second[:, 1:-1] = 2 * torch.stack([1 / below, -1 / below - 1 / above, 1 / above]) / span
        self.first[1:, 0] = cells.new_tensor([-1.0, 1.0]) / below[0]
        self.first[:2, -1] = cells.new_tensor([-1.0, 1.0]) / above[-1]
        self.smoothed_at = math.inf

    def back(self, v: Tensor, end: float, start: float, pieces: int) -> Tensor:
        h, damping, self.smoothed_at = (end - start) / pieces, min(4, pieces), math.inf
        # Implicit steps first, which damp the kinks that Crank-Nicolson would let ring.
        for k in range(damping):
            v = self.step(v, end - (k + 0.5) * h / damping, h / damping, 1.0)
        for k in range(1, pieces):
            v = self.step(v, end - (k + 0.5) * h, h, 0.5)
        return v

    def step(self, v: Tensor, t: float, h: float, theta: float) -> Tensor:
        x, driver = self.x, self.model.driver
        drift, vol = self.model.dynamics.drift_at(t, x)[:, 0], self.model.dynamics.market.vol_at(t, x[:, :1]).flatten()
        z = beside_memory((vol * _apply(self.first, v))[:, None], 0 * x[0, 1:])
        dy, dz = (1e-5 * (a.abs() + a.abs().median()) + 1e-30 for a in (v, z))
        f = driver(t, x, v, z)
        f_y, f_z = (driver(t, x, v + dy, z) - f) / dy, (driver(t, x, v, z + dz) - f) / dz[:, 0]
        generator = drift * self.first + vol**2 / 2 * self.second
        jacobian = generator + f_z * vol * self.first
        jacobian[1] += f_y
        left, middle, right = -theta * h * jacobian
        bands = torch.stack([right.roll(1), 1 + middle, left.roll(-1)])
        change = h * (_apply(generator, v) + f + self._smoothing(t))
        return v + torch.from_numpy(solve_banded((1, 1), bands.numpy(), change.numpy(), check_finite=False))

    def _smoothing(self, t: float) -> Tensor:
        """The running payoff's cell average less its value at the node, refreshed now and then."""
        if self.smoothed_at - t > self.model.maturity / 40:
            spread, nodal = (
                self.model.driver(t, x, x.new_zeros(len(x)), torch.zeros_like(x)) for x in (self.samples, self.x)
            )
            self.smoothed_at, self.correction = t, spread.view(len(nodal), -1).mean(1) - nodal
        return self.correction


def _apply(weights: Tensor, v: Tensor) -> Tensor:
    return weights[0] * v.roll(1) + weights[1] * v + weights[2] * v.roll(-1)


def beside_memory(x: Tensor, memory: Tensor) -> Tensor:
    return torch.cat([x, memory.expand(len(x), -1)], dim=1)
