"""Regression targets of a second-order DBDP step."""

import functools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from cbsde_pl.networks.base import Learned
from cbsde_pl.problem.events.base import Value
from cbsde_pl.problem.problem import Model
from cbsde_pl.sampling.distribution import KINDS
from cbsde_pl.sampling.random import Stream
from cbsde_pl.sampling.time_grid import TimeGrid
from cbsde_pl.sampling.transitions import Branches, advance, is_whole
from cbsde_pl.sampling.watching import Watch, watch_of
from cbsde_pl.scheme.running import RunningIntegral

#: A value with jumps or narrow kinks gets so many times the moves.
_ROUGH_BRANCHES = 4
#: The share of a step by which its ends are avoided.
INSIDE = 1e-6


@dataclass(frozen=True)
class Step:
    """From t to t + h, towards the value ``following``. ``payoff`` replaces its values, if it is their source."""

    model: Model
    t: float
    h: float
    following: Learned
    payoff: Value | None = None
    pieces: int = 1
    #: Whether the step ends on events.
    before_events: bool = False
    #: Of the barriers that act within it.
    watch: Watch | None = None

    @staticmethod
    def on_grid(model: Model, grid: TimeGrid, index: int, following: Learned, payoff: Value | None) -> "Step":
        """The step that starts at the grid's time ``index``."""
        t, end = grid.times[index : index + 2]
        watch = watch_of(model) if grid.bridged else None
        return Step(model, t, end - t, following, payoff, grid.pieces, index + 1 in grid.events, watch)

    @property
    def exact(self) -> Value | None:
        """The following value, if it is known with its jumps and no network smooths them."""
        return self.payoff or (self.following.value if self.following.has_events else None)

    @property
    def kinked(self) -> bool:
        """Whether it ends on the narrow kinks of lifted events. A lattice in one dimension resolves them."""
        return self.before_events and not self._jumps and self.model.noises > 1

    @property
    def _jumps(self) -> bool:
        bridged = self.watch and all(e.always and e.steady for e in self.model.events_at(self.t + self.h))
        return self.payoff is not None or (self.following.has_events and not (self.following.is_searched or bridged))

    @property
    def rough(self) -> bool:
        """Pushes back from a barrier have a noise of their own, which takes as many moves."""
        return self._jumps or self.kinked or bool(self.watch and self.model.constraint)

    def pairs(self, usual: int) -> int:
        return usual * (_ROUGH_BRANCHES if self.rough else 1)

    @property
    def ends(self) -> tuple[float, float]:
        """Just inside the step, since a coefficient may jump at either end."""
        return self.t + INSIDE * self.h, self.t + (1 - INSIDE) * self.h

    @property
    def whole(self) -> bool:
        return is_whole(self.model, self.pieces)

    def slope(self, branches: Branches) -> Tensor | None:
        """(n, d), if the branches have a use for it."""
        wanted = not self.whole or (branches.partial and self.exact is None)
        return self.following.value_and_gradient(branches.x)[1] if wanted else None

    def branches(self, x: Tensor, pairs: int, stream: Stream) -> Branches:
        dim = self.model.noises
        # A step in pieces is dear, and in few dimensions three frames leave little noise.
        pairs = pairs if self.whole or dim == 1 or self.rough else min(pairs, 3 * dim)
        # The centred rule weighs short moves heavily, which in few dimensions gives outliers beside a jump or a kink.
        return Branches(self.model, x, pairs, stream, centred=not self.rough or dim > 3)

    def value(self, x: Tensor) -> Tensor:
        return (self.exact or self.following.value)(x)

    def arrival(self, x: Tensor, stream: Stream) -> Value:
        """``value`` at the ends of moves from x (n, d), branch after branch, with what barriers do on the way."""
        if self.watch is None:
            return self.value
        return functools.partial(self.watch.over(self.t, self.h, x, self.value).value, self.value, stream=stream)

    def living(self, x: Tensor) -> Tensor:
        """Training points x (n, d), without those that lie far beyond a barrier."""
        return self.watch.living(self.t, self.h, x, KINDS, mirrored=True) if self.watch else x

    def running(self, state: tuple[Tensor, ...], pairs: int, stream: Stream) -> Tensor:
        integral = RunningIntegral(self.model, self.t, self.h, self.pieces, stream)
        return integral(state, pairs, float(self.following.network.size))

    def continued(self, x: Tensor, pairs: int, stream: Stream) -> Tensor:
        """``known_part``: (2, n). Just beyond a barrier it is its own image, as a kink there would spoil delta."""
        rows, edge, image = self.watch.mirrored(self.t, self.h, x) if self.watch else (x[:0, 0].long(), x[:0], x[:0])
        parts = torch.stack(self.known_part(torch.cat([x.index_copy(0, rows, image), edge]), pairs, stream))
        return parts[:, : len(x)].index_copy(1, rows, 2 * parts[:, len(x) :] - parts[:, rows])

    def known_part(self, x: Tensor, pairs: int, stream: Stream) -> tuple[Tensor, Tensor]:
        """``known`` and a first guess of y, each (n,), where y = known + h/2·f(t, x, y, z).

        That is y = E[V(X') + ∫f ds], by the trapezoid rule in (y, z) and by Gauss's rule for the running part,
        whose kinks the trapezoid rule would miss. The term z·ΔB of DBDP cancels between antithetic moves.
        """
        driver, t, h, branches = self.model.driver, self.t, self.h, self.branches(x, pairs, stream)
        known = branches.mean(arrival := self.arrival(x, stream), t, h, self.pieces, self.slope(branches))
        # The driver is weighted by h, so a few plain moves do for it. An affine one needs only the mean value.
        moved, ending, slope, copies = x, known, torch.zeros_like(x), 1
        if not driver.affine:
            copies = 2 * (max(1, 8 // self.model.noises) if driver.uses_delta else 1)
            db = stream.normal(len(x) * copies // 2, self.model.noises) * math.sqrt(h)
            moved = advance(self.model, t, x.repeat(copies, 1), h, torch.cat([db, -db]), stream, self.pieces)
            ending, slope = self._state(self.following, moved)
            ending = arrival(moved) if self.payoff or self.watch else ending
        closing = driver.reduced(self.ends[1], moved, ending, slope)
        opening = paid = torch.zeros_like(known)
        if driver.has_running_part:
            y, delta = self._state(self.following, x)
            paid = self.running((x, y, delta, 0 * y, 0 * x), pairs, stream)
            opening = driver.running_part(self.ends[0], x, y, delta)
            closing = closing - driver.running_part(self.ends[1], moved, y.repeat(copies), delta.repeat(copies, 1))
        closing, tame = closing.view(copies, -1).mean(0), self._taming(x, known)
        return known + tame * (paid + h / 2 * (closing - opening)), known + tame * (paid + h * closing)

    def _taming(self, x: Tensor, y: Tensor) -> Tensor | float:
        """Far from the paths a rate may be too fast for the step. The driver is damped there, or errors would grow."""
        driver, t = self.model.driver, self.t + self.h / 2
        if driver.affine:
            return 1.0
        bump = 1e-3 * float(self.following.network.size)
        rate = (driver.reduced(t, x, y + bump, 0 * x) - driver.reduced(t, x, y, 0 * x)) / bump
        return 1 / (-rate * self.h).clamp_min(1)

    def target(self, known: Tensor, x: Tensor, network: Learned) -> Tensor:
        """The target for y (n,), with the driver at t taken from the network being fitted."""
        rate = self.model.driver.reduced(self.ends[0], x, *self._state(network, x))
        return known + self._taming(x, known) * self.h / 2 * rate

    def _state(self, network: Learned, x: Tensor) -> tuple[Tensor, Tensor]:
        """The driver's arguments y and delta. A gradient costs two more values, so it is taken only if it is used."""
        return (
            network.value_and_gradient(x) if self.model.driver.uses_delta else (network.value(x), torch.zeros_like(x))
        )
