"""Averaging blocks of forward paths, with control variates, until the noise is small enough."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from cbsde_pl.analysis.walk import Paths
from cbsde_pl.error_bar.forward import ForwardSimulation

_BLOCK = 2048
#: The control variate's own mean is taken on so many times as many paths, which are far cheaper.
_CONTROL_PATHS = 128
#: Standard errors in the bar. More than 1.96, since residuals have heavier tails than a normal law.
STANDARD_ERRORS = 2.5


@dataclass(frozen=True)
class Estimate:
    """The forward estimate ``value``, the means of the paths' other sums, and the networks' mean ``faults``."""

    value: float
    stderr: float
    paths: int
    means: dict[str, float]
    faults: list[float]
    #: Whether the strategy depends on the networks. If not, the estimate has no bias from them at all.
    controlled: bool

    @property
    def continuous_gap(self) -> float:
        """Roughly what a constraint at all times adds: half of the lift that each interval's paths have run into."""
        return max(0.0, self.means["lift"]) / 2


@dataclass
class Estimator:
    """Draws blocks of paths. ``total`` sums a tensor over the ranks, of which there are ``ranks``."""

    simulation: ForwardSimulation
    total: Callable[[Tensor], Tensor] = lambda values: values
    ranks: int = 1
    _blocks: list[Paths] = field(default_factory=list)
    _controls: list[Tensor] = field(default_factory=list)
    _control_means: list[Tensor] = field(default_factory=list)
    _shift: Tensor | None = None

    def estimate(self, least: int, most: int, aim: float) -> Estimate:
        """From ``least`` paths, and up to ``most`` until the noise in the bar is under ``aim``. Earlier ones count."""
        size = 2 * max(4, -(-least // (2 * -(-least // _BLOCK) * self.ranks)))
        while True:
            if self._blocks:
                found = self._pooled(self._blocks, torch.cat(self._controls))
                if found.paths >= (least if STANDARD_ERRORS * found.stderr <= aim else most):
                    return found
            self._blocks.append(self.simulation.run(size))
            self._controls.append(self._control(self._blocks[-1]))

    def _control(self, paths: Paths) -> Tensor:
        """What the claim would pay on the same Brownian paths with no strategy but the mean one: (n,)."""
        simulation = self.simulation
        if not simulation.whole or simulation.model.dim == 1 or simulation.final is None or simulation.grid.events:
            return 0 * paths.sums["residual"]
        frame, final = simulation.surface.final.coordinates, simulation.final
        if self._shift is None:
            self._shift = (frame(paths.x) - frame(simulation.uncontrolled(paths.w))).mean(0)

        def pays(w: Tensor) -> Tensor:
            x = simulation.model.dynamics.confine(frame.decode(frame(simulation.uncontrolled(w)) + self._shift))
            return simulation.mixture.weight(w, 1.0) * final(x)

        for _ in range(8):
            ends = simulation.mixture.ends(_CONTROL_PATHS * len(paths.x) // 8, simulation.stream)
            self._control_means.append(torch.cat([pays(part) for part in ends.split(4096)]).mean())
        return pays(paths.ends)

    def _pooled(self, blocks: list[Paths], control: Tensor) -> Estimate:
        names = ("residual", "martingale", "search", "pieces", "quadrature", "held", "lift", "between")
        sums = {name: torch.cat([paths.sums[name] for paths in blocks]) for name in names}
        residual, count, simulation = sums["residual"], len(control), self.simulation
        mean, variance = residual.mean(), residual.var() / count
        if self._control_means and count >= 128:
            known = torch.stack(self._control_means)
            controls = torch.stack([sums["martingale"], control - known.mean()])
            covariance = torch.cat([controls, residual[None]]).cov() / count
            covariance[1, 1] += known.var() / len(known)
            slopes = torch.linalg.pinv(covariance[:2, :2], rtol=1e-12, hermitian=True) @ covariance[:2, 2]
            mean, variance = mean - slopes @ controls.mean(1), (variance - slopes @ covariance[:2, 2]).clamp_min(0)
        faults = torch.stack([fault for paths in blocks for fault in paths.faults] or [mean.new_zeros(3)]).mean(0)
        own = torch.cat([torch.stack([mean, variance / self.ranks, *(v.mean() for v in sums.values())]), faults])
        shift, square, *figures = (self.total(own) / self.ranks).tolist()
        means, surface = dict(zip(names, figures, strict=False)), simulation.surface
        # With no facelift at 0 the residuals start behind the events, and do not hold a correction of the price.
        first = (
            surface.after[0] if 0 in simulation.searched or surface.lifted(0) else surface.unlifted(0, simulation.model)
        )
        start = first.value(simulation.x0[None])
        choices = any(event.is_choice for event in simulation.model.events)
        controlled = bool(simulation.searched) or choices or abs(means["held"]) > 1e-3 * abs(shift)
        return Estimate(float(start) + shift, math.sqrt(square), count * self.ranks, means, figures[-3:], controlled)
