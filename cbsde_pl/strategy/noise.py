"""Brownian increments for each step of a timetable, with Sobol points where they matter most."""

import itertools
import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from cbsde_pl.problem.problem import Model
from cbsde_pl.sampling.random import Stream

#: Beyond so many principal components, Sobol points are no better than random ones.
_SOBOL_COMPONENTS = 128


def bridged(
    total: Tensor, times: Sequence[float], stream: Stream, mirrored: bool = False, spare: int = 0
) -> Iterator[Tensor]:
    """Increments between ``times`` that sum to ``total`` (n, d), and then ``spare`` columns of independent ones.

    If ``mirrored``, their negatives follow: (2n, d + spare).
    """
    for start, end in itertools.pairwise(times):
        share, db = (end - start) / (times[-1] - start), total
        if end < times[-1]:
            db = stream.normal(*total.shape).mul_(math.sqrt((end - start) * (1 - share))).add_(total, alpha=share)
            total = total - db
        if spare:
            db = torch.cat([db, stream.normal(len(db), spare).mul_(math.sqrt(end - start))], dim=1)
        yield torch.cat([db, -db]) if mirrored else db


def loadings(model: Model, t: float, h: float) -> Tensor:
    """What each of the Brownian increments from t to t + h adds to the log of each asset: (noises, noises).

    A market without an exact step is taken at x0 and half-way, and a factor as it is, not in logs.
    """
    dim, market = model.noises, model.dynamics.market
    if not market.exact:
        x0 = model.x0[:dim]
        shocks = market.diffuse(t + h / 2, x0.repeat(dim, 1), torch.eye(dim).double())
        return shocks / torch.where(market.is_traded, x0, 1.0)
    increments = torch.cat([torch.zeros(1, dim), torch.eye(dim)]).double()
    logs = market.step(t, torch.ones_like(increments), h, increments).log()
    return logs[1:] - logs[0]


class SobolPaths:
    """One scrambling of Sobol points, on the principal components in time and across the assets."""

    def __init__(
        self, model: Model, times: Sequence[float], knots: Sequence[int], stream: Stream, spare: int = 0
    ) -> None:
        self.times, self.knots, self.stream, self.spare = times, knots, stream, spare
        ends = torch.tensor([times[k] - times[knots[0]] for k in knots[1:]], dtype=torch.float64)
        in_time, shapes = torch.linalg.eigh(torch.minimum(ends, ends[:, None]))
        shapes = shapes * in_time.clamp_min(0).sqrt()
        self._shapes = shapes.diff(dim=0, prepend=0 * shapes[:1]).to(stream.device)
        factor = loadings(model, 0.0, model.maturity)
        across, axes = torch.linalg.eigh(factor @ factor.T)
        order = (in_time[:, None] * across).flatten().argsort(descending=True, stable=True)
        self._axes, self._leading = axes.to(stream.device), order[:_SOBOL_COMPONENTS].to(stream.device)
        self._engine = torch.quasirandom.SobolEngine(len(self._leading), scramble=True, seed=stream.seed)

    def totals(self, count: int) -> Tensor:
        """The next ``count`` paths' increments from knot to knot: (knots − 1, count, noises)."""
        blocks, dim, size = len(self._shapes), len(self._axes), len(self._shapes) * len(self._axes)
        points = self._engine.draw(count, dtype=torch.float64).to(self.stream.device)
        # In float32, as the stream's own normal numbers are, which is several times as fast.
        normal = points.mul_(2).sub_(1).float().clamp_(2.0**-24 - 1, 1 - 2.0**-24).erfinv_().mul_(2**0.5)
        whole = self.stream.normal(size, count) if size > normal.shape[1] else points.new_empty(size, count)
        whole.index_copy_(0, self._leading, normal.T.contiguous().double())
        return (self._shapes @ whole.view(blocks, -1)).view(blocks, dim, count).mT @ self._axes.T

    def draw(self, count: int) -> Iterator[Tensor]:
        """The next ``count`` paths' increments (count, noises + spare), step by step."""
        for total, (start, end) in zip(self.totals(count), itertools.pairwise(self.knots), strict=True):
            yield from bridged(total, self.times[start : end + 1], self.stream, spare=self.spare)
