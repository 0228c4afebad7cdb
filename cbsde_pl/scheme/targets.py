"""Regression targets of a second-order DBDP step."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from scipy.special import roots_sh_jacobi
from torch import Tensor

from cbsde_pl.networks.base import Network
from cbsde_pl.problem.problem import Model
from cbsde_pl.sampling.random import Stream
from cbsde_pl.sampling.transitions import Branches, advance, euler_pieces

#: Gauss's rule on [0, 1] in the root of time, which is how a kink or a jump spreads.
_ROOTS, _WEIGHTS = roots_sh_jacobi(3, 2, 2)
_ROOT_RULE = [(float(root**2), float(2 * weight)) for root, weight in zip(_ROOTS, _WEIGHTS, strict=True)]


@dataclass(frozen=True)
class Step:
    """From t to t + h, towards the value ``following``. ``exact`` replaces its values, if they are known exactly."""

    model: Model
    t: float
    h: float
    following: Network
    exact: Callable[[Tensor], Tensor] | None = None

    def value(self, x: Tensor) -> Tensor:
        return (self.exact or self.following.value)(x)

    def known_part(self, x: Tensor, pairs: int, stream: Stream) -> tuple[Tensor, Tensor]:
        """``known`` and a first guess of y, each (n,), where y = known + h/2·f(t, x, y, z).

        That is y = E[V(X') + ∫f ds], by the trapezoid rule in (y, z) and by Gauss's rule for the running part,
        whose kinks the trapezoid rule would miss. The term z·ΔB of DBDP cancels between antithetic moves.
        """
        model, driver, t, h = self.model, self.model.driver, self.t, self.h
        n, dim = x.shape
        pieces = euler_pieces(model, t, x, h, stream)
        # The centred rule weighs short moves heavily, which in few dimensions gives outliers beside a payoff's jump.
        centred = pieces == 1 and (self.exact is None or dim > 3)
        known = Branches(model, x, pairs, stream, centred).mean(self.value, t, h, pieces)

        # The driver is weighted by h, so a few plain moves do for it, each of which needs a gradient.
        db = stream.normal(n * (max(1, 8 // dim) if driver.uses_delta else 1), dim) * math.sqrt(h)
        copies = 2 * len(db) // n
        moved = advance(model, t, x.repeat(copies, 1), h, torch.cat([db, -db]), stream, pieces)
        y, delta = self._state(self.following, moved)
        closing = driver.reduced(t + h, moved, self.exact(moved) if self.exact else y, delta)
        opening = torch.zeros_like(known)
        if driver.has_running_part:
            frozen = self._state(self.following, x)

            def running(s: float, points: Tensor) -> Tensor:
                times = len(points) // n
                return driver.running_part(s, points, frozen[0].repeat(times), frozen[1].repeat(times, 1))

            branches = Branches(model, x, pairs, stream, centred=False)
            for node, weight in _ROOT_RULE:
                s = t + node * h
                known += weight * h * branches.mean(lambda u, s=s: running(s, u), t, node * h, min(pieces, 2))  # type: ignore[misc]
            opening, closing = running(t, x), closing - running(t + h, moved)
        closing = closing.view(copies, n).mean(0)
        return known + h / 2 * (closing - opening), known + h * closing

    def target(self, known: Tensor, x: Tensor, network: Network) -> Tensor:
        """The target for y (n,), with the driver at t taken from the network being fitted."""
        return known + self.h / 2 * self.model.driver.reduced(self.t, x, *self._state(network, x))

    def _state(self, network: Network, x: Tensor) -> tuple[Tensor, Tensor]:
        """The driver's arguments y and delta. A gradient costs two more values, so it is taken only if it is used."""
        return (
            network.value_and_gradient(x) if self.model.driver.uses_delta else (network.value(x), torch.zeros_like(x))
        )
