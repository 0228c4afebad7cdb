"""The bias of a strategy's steps, from what halving them changes."""

from typing import NamedTuple

from cbsde_pl.error_bar.earnings import Difference
from cbsde_pl.sampling.random import Stream
from cbsde_pl.strategy.rollout import Strategy
from cbsde_pl.training.ranks import Ranks

#: The steps are halved at most so many times, and while there are no more than so many.
_HALVINGS, _MOST_STEPS = 4, 256


class StepBias(NamedTuple):
    """A bias of the first order in the step is taken off by the ``correction``, which has the standard error ``noise``.

    ``bar`` allows for any order from 0.6 up.
    """

    correction: float = 0.0
    noise: float = 0.0
    bar: float = 0.0


def refined(strategy: Strategy, wanted: float, most: int, stream: Stream, ranks: Ranks) -> tuple[Strategy, StepBias]:
    """With steps so short that halving them changes under ``wanted``, as far as ``most`` steps of a replicate show."""
    if strategy.timetable.exact:
        if strategy.barriers is None or strategy.model.constraint is None:
            return strategy, StepBias()
        # The steps are exact, but the limit holds between them too.
        thinning = Difference(strategy, strategy.thinned(), stream, ranks)
        thinning.extend(max(2, min(2**11, most // strategy.timetable.last // 4)))
        gap, noise = thinning.figures()
        return strategy, StepBias(gap, noise, abs(gap))
    for left in reversed(range(_HALVINGS + 1)):
        halving, steps = Difference(strategy.halved(), strategy, stream.branch(left), ranks), strategy.timetable.last
        may_halve = left and 2 * steps <= _MOST_STEPS
        halving.extend(2**9)
        while True:
            gap, noise = halving.figures()
            biased = abs(gap) > wanted + 2 * noise
            if (may_halve and biased) or noise < wanted / 2 or 6 * halving.count * steps > most:
                break
            halving.extend(2 * halving.count)
        if not (may_halve and biased):
            break
        strategy = halving.strategy
    return strategy, StepBias(2 * gap, 2 * noise, abs(gap))
