"""Moving the state forward under the pricing drift, and averaging over the move."""

import functools
import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from cbsde_pl.problem.problem import Model
from cbsde_pl.sampling.blocks import block_rows
from cbsde_pl.sampling.random import Stream
from cbsde_pl.sampling.rules import LATTICE_NODES, lattice, shifted_sobol, spherical

#: Gauss-Legendre nodes on [0, 1], each of weight ½.
GAUSS_NODES = (0.5 - 3**0.5 / 6, 0.5 + 3**0.5 / 6)

#: From so many pairs up, Sobol points beat random frames: in general, and on a rough function of a few assets.
_SOBOL_PAIRS, _ROUGH_SOBOL_PAIRS = 128, 32


#: Where nothing has been measured, a diffusion's step is taken in so many pieces.
DEFAULT_PIECES = 8


def is_whole(model: Model, pieces: int) -> bool:
    """Whether a step is taken at once, so that its end depends on the total increment alone."""
    return pieces == 1 or model.dynamics.exact


def advance(
    model: Model, t: float, x: Tensor, h: float, db: Tensor, stream: Stream, pieces: int, extra: Tensor | None = None
) -> Tensor:
    """The state at t + h given the total increment ``db``, all (n, d). ``extra`` adds to the pricing drift.

    Dynamics without an exact step take it in ``pieces`` along a Brownian bridge.
    """
    return advance_together(model, t, x, h, db, stream, (1 if model.dynamics.exact else pieces,), extra)[0]


def advance_together(
    model: Model,
    t: float,
    x: Tensor,
    h: float,
    db: Tensor,
    stream: Stream,
    counts: Sequence[int],
    extra: Tensor | None = None,
    shocks: list[Tensor] | None = None,
) -> list[Tensor]:
    """``advance`` in each of ``counts`` of pieces, along one Brownian path. Each count divides the first.

    To ``shocks``, one (n, d) for each count, is added what the pieces moved beyond their drift.
    """
    states, parts, finest = [x] * len(counts), [torch.zeros_like(db)] * len(counts), counts[0]
    for done in range(1, finest + 1):
        part, left = db, finest - done + 1
        if left > 1:
            # The two halves of a batch are antithetic, so their bridges are too.
            bridge = stream.normal((len(x) + 1) // 2, db.shape[1]) * math.sqrt(h / finest * (left - 1) / left)
            part = torch.cat([bridge, -bridge])[: len(x)].add_(db, alpha=1 / left)
            db = db - part
        for k, count in enumerate(counts):
            span = finest // count
            parts[k] = part if (done - 1) % span == 0 else parts[k] + part
            if done % span == 0:
                start = t + h * (done - span) / finest
                drift = model.driver.pricing_drift(start, states[k], h / count)
                drift = drift if extra is None else drift + extra
                earlier, states[k] = states[k], model.dynamics.step(start, states[k], h / count, parts[k], drift)
                if shocks is not None:
                    shocks[k] += states[k] - model.dynamics.confine(earlier.add(drift, alpha=h / count))
    return states


class Branches:
    """An unbiased estimate of E[φ(X') | X = x] from ``pairs`` antithetic moves of each of n points.

    The moves run along the axes of random orthogonal frames. If ``centred`` they follow the spherical-radial rule
    of Genz and Monahan, which has no noise where φ is cubic in the increment. That pays if X' depends on it alone.
    In one dimension a shifted trapezoid rule takes its place, which has next to no noise for any smooth φ.
    """

    def __init__(self, model: Model, x: Tensor, pairs: int, stream: Stream, centred: bool) -> None:
        self.model, self.x, self.stream, self.centred = model, x, stream, centred
        x, self.partial = x[:, : model.noises], pairs < model.noises
        rule: Callable[..., tuple[Tensor, Tensor]] = functools.partial(spherical, bounded=not model.dynamics.lognormal)
        if x.shape[1] > 1 and pairs >= (_SOBOL_PAIRS if centred or x.shape[1] > 3 else _ROUGH_SOBOL_PAIRS):
            rule, pairs = shifted_sobol, pairs if pairs >= _SOBOL_PAIRS else 2 ** int(math.log2(pairs))
        rule = lattice if centred and x.shape[1] == 1 and pairs >= LATTICE_NODES else rule
        self.increments, self.weights = rule(x, pairs, stream, centred)
        if len(self) % 2 and not model.dynamics.exact:  # the centre becomes a pair, whose bridges are antithetic
            order = [*range(len(self) // 2), -1, *range(len(self) // 2, len(self))]
            self.weights[-1] /= 2
            self.increments, self.weights = self.increments[order], self.weights[order]

    def __len__(self) -> int:
        return len(self.weights)

    @staticmethod
    def rows(x: Tensor, pairs: int) -> int:
        """How many of the points x (n, d) to branch from at a time."""
        return block_rows(max(16, 2**18 // (pairs * max(4, x.shape[1]))), 2 * pairs * x.shape[1] ** 2, x.device)

    def means(
        self,
        function: Callable[[Tensor], Tensor],
        t: float,
        h: float,
        counts: Sequence[int],
        extra: Tensor | None = None,
        slope: Tensor | None = None,
    ) -> list[Tensor]:
        """(n,) for each count of pieces. ``function`` gets the moved points branch after branch: (len(self)·n, d).

        Its ``slope`` (n, d), known roughly, takes out the noise that the path within a step in pieces adds, and
        tells a rule with few axes in which direction to look.
        """
        db, x = self.increments.flatten(0, 1) * math.sqrt(h), self.x.repeat(len(self), 1)
        extra = None if extra is None else extra.repeat(len(self), 1)
        shocks = None if slope is None or counts[0] == 1 else [torch.zeros_like(x) for _ in counts]
        moved = advance_together(self.model, t, x, h, db, self.stream, counts, extra, shocks)
        values = [function(end).view_as(self.weights) for end in moved]
        if shocks is not None and slope is not None:
            # Only a shock that no bound reflects or cuts off has mean 0.
            cut = [edge.axis for edge in self.model.dynamics.edges if edge.reflects or edge.side < 0]
            slope = slope.index_fill(1, torch.tensor(cut, dtype=torch.long, device=x.device), 0.0)
            values = [
                v - (shock.view(len(self), *slope.shape) * slope).sum(2)
                for v, shock in zip(values, shocks, strict=True)
            ]
        if slope is not None and self.partial:
            control = self._curvature_along(function, t, h, slope, None if extra is None else extra[: len(self.x)])
            values = [value - control for value in values]
        return [(value * self.weights).sum(0) for value in values]

    def _curvature_along(
        self, function: Callable[[Tensor], Tensor], t: float, h: float, slope: Tensor, extra: Tensor | None
    ) -> Tensor:
        """A control variate (branches, n): the quadratic term along z, which for a claim on one basket is all of it."""
        z = self.model.dynamics.to_z(t + h / 2, self.x, slope)[:, : self.model.noises]
        along = torch.nn.functional.normalize(z, dim=1, eps=1e-300)
        db = torch.cat([along, -along, 0 * along]) * math.sqrt(3 * h)
        moved = advance(
            self.model, t, self.x.repeat(3, 1), h, db, self.stream, 1, extra if extra is None else extra.repeat(3, 1)
        )
        up, down, middle = function(moved).view(3, -1)
        return (up + down - 2 * middle) / 6 * ((self.increments * along).sum(2).square() - along.square().sum(1))

    def mean(
        self, function: Callable[[Tensor], Tensor], t: float, h: float, pieces: int, slope: Tensor | None = None
    ) -> Tensor:
        """(n,). A step in pieces is extrapolated from half as many, which makes it of weak second order."""
        if is_whole(self.model, pieces):
            return self.means(function, t, h, (1,), slope=slope)[0]
        fine, coarse = self.means(function, t, h, (pieces, pieces // 2), slope=slope)
        return 2 * fine - coarse
