"""What a strategy earns from x0, by randomised quasi-Monte Carlo."""

import itertools
import math

import torch
from torch import Tensor

from cbsde_pl.sampling.random import Stream
from cbsde_pl.strategy.noise import SobolPaths, loadings
from cbsde_pl.strategy.rollout import Strategy
from cbsde_pl.training.ranks import Ranks

#: Independent scramblings, whose spread gives the noise.
REPLICATES = 16


class Earnings:
    """The mean of each replicate: the price, and then delta by the likelihood ratio of the first step."""

    def __init__(self, strategy: Strategy, stream: Stream, ranks: Ranks) -> None:
        self.strategy, self.ranks, self.count = strategy, ranks, 0
        model, timetable = strategy.model, strategy.timetable
        self._own = {
            place: SobolPaths(model, timetable.times, timetable.knots, stream.branch(place))
            for place in range(ranks.rank, REPLICATES, ranks.size)
        }
        self._x0, self._score = model.x0.to(ranks.device), first_score(strategy).to(ranks.device)
        self._sums = self._x0.new_zeros(REPLICATES, 1 + model.noises)

    def extend(self, count: int) -> None:
        """To ``count`` paths in each replicate."""
        rows, last = self.strategy.rows(self._x0.device), self.strategy.timetable.last
        while (more := min(rows // 8, count - self.count)) > 0:
            self.ranks.check_interrupts()
            for start in range(0, len(self._own), rows // more):
                places = list(self._own)[start : start + rows // more]
                steps = map(torch.cat, zip(*(self._own[place].draw(more) for place in places), strict=True))
                first = next(steps)
                earned = self.strategy.earned(self._x0.repeat(len(first), 1), 0, last, itertools.chain([first], steps))
                earned, scores = earned.view(-1, more, 1), (first @ self._score).view(len(places), more, -1)
                terms = torch.cat([earned, (earned - earned.mean(1, keepdim=True)) * scores], dim=2)
                self._sums[places] += terms.sum(1)
            self.count += more

    def figures(self) -> tuple[Tensor, Tensor]:
        """The means and their standard errors, each (1 + noises,)."""
        means = self.ranks.sum(self._sums.clone()).cpu() / self.count
        means[:, 0] += self.strategy.model.opening.cash
        return means.mean(0), means.std(0) / math.sqrt(REPLICATES)


def first_score(strategy: Strategy) -> Tensor:
    """(noises, noises): the first step's increments times this are the gradient of their log density in x0."""
    model, h = strategy.model, strategy.timetable.times[1]
    return torch.linalg.inv(loadings(model, 0.0, h)).T / h / model.x0[: model.noises]
