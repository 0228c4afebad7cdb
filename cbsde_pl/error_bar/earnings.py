"""What a strategy earns from x0, by randomised quasi-Monte Carlo."""

import itertools
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from cbsde_pl.sampling.random import Stream
from cbsde_pl.strategy.rollout import Strategy
from cbsde_pl.training.ranks import Ranks

#: Independent scramblings, whose spread gives the noise.
REPLICATES = 16


class Earnings:
    """The mean of each replicate. ``count`` is the number of paths in each."""

    def __init__(self, strategy: Strategy, stream: Stream, ranks: Ranks) -> None:
        self.strategy, self.ranks, self.count = strategy, ranks, 0
        places = range(ranks.rank, REPLICATES, ranks.size)
        self._own = {place: strategy.noise(stream.branch(place)) for place in places}
        self._x0 = strategy.model.x0.to(ranks.device)
        self._sums = self._x0.new_zeros(REPLICATES)

    def extend(self, count: int) -> None:
        """To ``count`` paths in each replicate."""
        rows = self.strategy.rows(self._x0.device)
        while (more := min(rows // 8, count - self.count)) > 0 and not self.ranks.interrupts.received:
            for start in range(0, len(self._own), rows // more):
                places = list(self._own)[start : start + rows // more]
                steps = map(torch.cat, zip(*(self._own[place].draw(more) for place in places), strict=True))
                self._sums[places] += self._earned(self._x0.repeat(len(places) * more, 1), steps).view(-1, more).sum(1)
            self.count += more
        self.ranks.check_interrupts()

    def _earned(self, x: Tensor, steps: Iterator[Tensor]) -> Tensor:
        strategy = self.strategy
        return strategy.earned(x, 0, strategy.timetable.last, steps) + strategy.model.opening.cash.to(x)

    def means(self) -> Tensor:
        """(replicates,)."""
        return self.ranks.sum(self._sums.clone()).cpu() / self.count

    def figures(self) -> tuple[float, float]:
        """The mean and its standard error."""
        means = self.means()
        return float(means.mean()), float(means.std()) / math.sqrt(REPLICATES)


class Difference(Earnings):
    """What ``strategy`` earns beyond ``coarse`` on the same Brownian paths. It has the same steps, or twice as many."""

    def __init__(self, strategy: Strategy, coarse: Strategy, stream: Stream, ranks: Ranks) -> None:
        super().__init__(strategy, stream, ranks)
        self.coarse = coarse

    def _earned(self, x: Tensor, steps: Iterator[Tensor]) -> Tensor:
        (short, long), lasts = itertools.tee(steps), [each.timetable.last for each in (self.strategy, self.coarse)]
        ratio, total = lasts[0] // lasts[1], x.new_zeros(len(x))
        fine = self.strategy.walk(x, 0, lasts[0], short)
        coarse = self.coarse.walk(x, 0, lasts[1], (sum(itertools.islice(long, ratio - 1), db) for db in long))
        # Side by side, so that few increments are held at a time.
        for *ours, theirs in itertools.zip_longest(*[fine] * ratio, coarse):
            for sign, arrival in ((-1, theirs), *((1, arrival) for arrival in ours)):
                if arrival is not None:
                    total.index_add_(0, arrival.rows, arrival.earned, alpha=sign)
        return total
