"""What stands in for a barrier that is watched always, on dates, with an error of the first order in their spacing.

The barrier moves inward by the mean overshoot (Broadie, Glasserman and Kou, 1997). Under a limit that is not enough:
the facelift would lift the jump that is left at the barrier, which the true value does not have. So the value is
continued across the barrier as its own image with the sign turned, which has the same slope and so obeys the limit.
Only a value that differs from the rebate at the barrier then jumps, and is lifted, as it should be.
"""

import itertools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from cbsde_pl.problem.dynamics.base import Dynamics
from cbsde_pl.problem.events.base import Event, Outcome, Value

#: In standard deviations of a step: the overshoot, the depth beyond which the image is flat, and the probes for it.
_OVERSHOOT, _DEPTH = 0.5826, 5.0
_PROBES = tuple(_OVERSHOOT * 2**k for k in range(12))
_HALVINGS = 9


def best_rebate(when: Tensor, pays: Tensor) -> Tensor:
    """(1,), from (n,) and (n,). States far across a barrier are never reached, so a worse one may never be paid."""
    return pays[when != 0].amax(0, keepdim=True) if when.any() else pays.new_zeros(1)


class WatchedBarrier(Event):
    """``when`` and ``pays`` are functions of (t, x). The hedge may be ``limited``."""

    always, times, _slack = True, (), 0.0

    def __init__(
        self,
        when: Callable[..., Tensor],
        pays: Callable[..., Tensor],
        dynamics: Dynamics,
        spacing: float,
        maturity: float,
        limited: bool,
    ) -> None:
        super().__init__("always")
        self._when, self._pays, self._dynamics = when, pays, dynamics
        self._deviation, self._maturity, self._limited = math.sqrt(spacing), maturity, limited

    def happen(self, t: float, x: Tensor, later: Value) -> Outcome:
        ends = dead = self._when(t, x) != 0
        # At T the facelift would carry a moved barrier's error far inward.
        if not t or (self._limited and t >= self._maturity):
            return Outcome(self._pays(t, x) * ends, ends, x)
        steps = self._steps(t, x.detach())
        for step in steps:
            ends = ends | self._is_dead(t, x.detach(), _OVERSHOOT * step)
        cash = self._pays(t, x) * ends
        if self._limited and ends.any():
            rows = ends.nonzero()[:, 0]
            distance, step = self._nearest_crossing(t, x[rows].detach(), dead[rows], steps[:, rows])
            rows, distance, step = (part[distance.isfinite()] for part in (rows, distance, step))
            if len(rows):
                cash = cash.index_copy(0, rows, self._continued(t, x[rows], dead[rows], distance[:, None], step, later))
        return Outcome(cash, ends, x)

    def paid(self, t: float, x: Tensor, later: Value) -> Tensor:
        return best_rebate(self._when(t, x), self._pays(t, x))

    def _continued(self, t: float, x: Tensor, dead: Tensor, distance: Tensor, step: Tensor, later: Value) -> Tensor:
        """The value (n,) at points that lie ``distance`` (n, 1) of their ``step`` (n, d) from the barrier."""
        edge = self._dynamics.displace(t, x.detach(), distance * step)
        image = self._dynamics.displace(t, edge, distance.clamp_max(_DEPTH) * step)
        image = image - (x - x.detach()) * (distance < _DEPTH)  # for the gradient: it moves against x
        value, on_edge = later(torch.cat([torch.where(dead[:, None], image, x), edge])).tensor_split(2)
        rebate = self._pays(t, edge)
        # A value above the rebate at the barrier jumps at the moved barrier, and one under it at the true one.
        excess = on_edge - rebate
        return torch.where(dead, 2 * rebate - value + excess.clamp_max(0), value - excess.clamp_min(0))

    def _steps(self, t: float, x: Tensor) -> Tensor:
        """The likeliest increments (k, n, d) of one deviation towards a level of one asset, their sum or a spread."""
        dim = len(self._dynamics.market.floor)
        axes = torch.eye(x.shape[1]).to(x)[:dim]
        spreads = [a - b for a, b in itertools.combinations(axes, 2)] if dim < 4 else []
        normals = [*axes, *[axes.sum(0)] * (dim > 1), *spreads]
        steps = torch.stack([self._dynamics.to_z(t, x, normal.expand_as(x)) for normal in normals])
        steps = torch.nn.functional.normalize(steps, dim=2, eps=1e-300) * self._deviation
        return torch.cat([steps, -steps])

    def _is_dead(self, t: float, x: Tensor, db: Tensor) -> Tensor:
        return self._when(t, self._dynamics.displace(t, x, db)) != 0

    def _nearest_crossing(self, t: float, x: Tensor, dead: Tensor, steps: Tensor) -> tuple[Tensor, Tensor]:
        """Along any of ``steps`` (k, n, d): how many of it reach the barrier (n,), infinite if none do, and which."""
        high, rows = x.new_full(steps.shape[:2], math.inf), torch.arange(len(x), device=x.device)
        for probe in _PROBES:
            crossed = torch.stack([self._is_dead(t, x[rows], probe * step[rows]) for step in steps]) != dead[rows]
            high[:, rows] = high[:, rows].masked_fill(crossed, probe)
            if not len(rows := rows[~crossed.any(0)]):
                break
        kinds, rows = high.isfinite().nonzero().T
        start, step, side, reach = x[rows], steps[kinds, rows], dead[rows], high[kinds, rows]
        width = torch.where(reach > _PROBES[0], reach / 2, reach)
        for _ in range(_HALVINGS * bool(len(rows))):
            width = width / 2
            reach = reach - width * (self._is_dead(t, start, (reach - width)[:, None] * step) != side)
        high[kinds, rows] = reach - width / 2
        distance, kind = high.min(0)
        return distance, steps[kind, torch.arange(len(x), device=x.device)]
