"""The policy of a fit: which parts of the network it uses and how long it trains, from its error on fresh points."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

#: The error allowed to a stage, as a share of the value's change over one standard deviation of X_T.
_TOLERANCE = 0.001
#: The first network fits the kinks, whose errors the first step back smooths away. An inner facelift's are not.
_FIRST_TOLERANCE, _LIFT_TOLERANCE = 3.0, 0.8
#: A first round has ``iterations`` times the error in tolerances, between two factors, or a token if splines suffice.
_FEWEST_STEPS, _MOST_STEPS, _TOKEN_STEPS = 2.0, 4.0, 0.05
#: A new network gets at least this factor, and this many times as much if its splines are not enough.
_NEW_STEPS, _UNTRAINED_STEPS = 2.5, 5
#: The learning rate for an error as large as the values' scale. Much larger steps would only add noise.
_RATE_TO_ERROR = 1.0
#: A shorter fit could not recover from the peak rate, and gets a lower one in proportion.
_STEPS_FOR_PEAK = 600
#: The steps are scaled from stage to stage so as to leave this share of the tolerance, but by no more than these.
_AIM, _STEP_SCALES = 0.7, (0.25, 1.5)
#: A further round, with twice the steps, follows one that left this many tolerances, or more if its targets have noise.
_ROUNDS, _FAR_OFF, _FAR_OFF_NOISY = 3, 1.3, 2.0
#: A round that leaves more than this share of the error has stalled.
_PROGRESS = 0.85
#: A new network keeps its splines if they alone come within this many tolerances.
_NEW_SLACK = 8.0
#: Up to so many dimensions, hidden layers alone take over from splines that no longer suffice.
_FEW = 5
#: Noisy points double until each first set of them serves at most so many steps, and up to this many sets.
_STEPS_FOR_POINTS, _MOST_SETS = 100, 4


def noise_share(dim: int) -> float:
    """No fit is asked to come closer than this share of its targets' noise. It takes more points with more assets."""
    return min(0.15 + 0.01 * dim, 0.6)


def tolerance(share: float, left: float, dim: int, first: bool, facelift: bool) -> float:
    """For a stage that stands for ``share`` of the time left, which is the share ``left`` of T.

    The errors of many short steps add up as noise does, so each gets less. Those made just before T are soon
    smoothed away. Many assets get up to three times as much, for the time's sake.
    """
    time = min(1.0, (10 * share) ** 0.25, 1.2 * (10 * share) ** 0.5)
    time *= max(1.0, 0.1 / left) ** 0.25 if left else 1.0
    kind = _FIRST_TOLERANCE if first else _LIFT_TOLERANCE if facelift else 1.0
    return _TOLERANCE * time * kind * min(max(dim / 4.5, 1), 3)


def growth_towards_maturity(left: float) -> float:
    """A DBDP step's factor on its iterations, with that share of T left. The kinks are sharper there."""
    return float(max(left, 0.1) ** -0.35)


class Fit(NamedTuple):
    """A network's root-mean-square error on fresh points, and what is allowed of it."""

    error: float
    allowed: float

    @property
    def excess(self) -> float:
        return self.error / self.allowed

    @property
    def hopeless(self) -> bool:
        """Whether no further turn of the splines' baskets will mend it."""
        return self.error > 3 * _NEW_SLACK * self.allowed


@dataclass
class FitPolicy:
    """The decisions of one stage's fit, from its errors alone: ``begin``, then ``plan`` and ``judge`` each round."""

    iterations: float
    #: Whether the hidden layers start from nothing, and whether the targets have noise.
    new: bool
    noisy: bool
    #: Whether the targets are smoother than the last stage's. If splines fail then, it is not for lack of knots.
    smoother: bool = False
    #: Whether noisy targets take several times the usual moves.
    dear: bool = False
    #: Handed from one stage to the next of its kind, which is much like it.
    step_scale: float = 1.0
    rate_scale: float = 1.0
    #: The rounds done, the fit before the first of them, and that of the weights that are kept.
    rounds: int = 0
    first: Fit = field(init=False)
    kept: Fit = field(init=False)
    #: Hidden layers without splines always train, or errors within the tolerance would pile up in their slope.
    trains: bool = field(init=False)

    def begin(self, fit: Fit, hidden: bool = True) -> None:
        self.first = self.kept = fit
        self.trains = hidden or fit.excess > 1

    def begin_with_splines(self, fit: Fit, size: float, span: int) -> Literal["keep", "undo", "clear"]:
        """What becomes of a ``fit`` of splines alone, along ``span`` axes, to values whose scale is ``size``."""
        # Beside hidden layers, outgrown splines would keep their kinks long after the value has lost them.
        outgrown = self.smoother and not self.new and 1 < span <= _FEW and fit.excess > 1
        if outgrown:
            self.new, fit = True, Fit(size, fit.allowed)
        hidden_alone = self.new and fit.excess > _NEW_SLACK
        self.begin(Fit(size + _NEW_SLACK * fit.allowed, fit.allowed) if hidden_alone else fit, hidden_alone)
        return "keep" if not hidden_alone else "clear" if outgrown else "undo"

    def plan(self, size: float, peak_rate: float) -> tuple[float, float, float]:
        """The next round's steps, its learning rate, and the sets of points that it needs."""
        untrained = self.new and (self.rounds > 0 or self.kept.excess > _NEW_SLACK)
        factor = self.step_scale * min(max(self.first.excess, _FEWEST_STEPS), _MOST_STEPS)
        factor = max(factor, _NEW_STEPS) if self.new else factor if self.trains else _TOKEN_STEPS
        steps = self.iterations * factor * 2**self.rounds * (_UNTRAINED_STEPS if untrained else 1)
        rate = min(_RATE_TO_ERROR * (self.first.error / size) + 1e-9, peak_rate * min(1, steps / _STEPS_FOR_PEAK))
        # Noisy targets are cheap, and must not be learnt by heart. Searched ones are dear.
        sets = math.log2(steps / _STEPS_FOR_POINTS) + 1 - 2 * self.dear if self.noisy else 2 * untrained
        return steps, self.rate_scale * rate, min(sets, _MOST_SETS)

    def refits(self, trained: Callable[[], Fit]) -> bool:
        """Whether least squares follows a round. Where it had sufficed, the steps only tried to better it."""
        return self.trains or (self.kept.excess > 0.5 and trained().error < self.kept.error / 2)

    @staticmethod
    def keeps_splines(plain: Fit, both: Fit) -> bool:
        """For a lesser gain they would take over a part of each kink, which the hidden layers must then cancel."""
        return both.error <= max(both.allowed, plain.error / 2)

    def judge(self, fit: Fit, hidden: bool) -> tuple[bool, bool]:
        """Whether to keep a round's ``fit`` over the last, which may have used ``hidden`` layers, and to go on."""
        before = self.kept
        progress, harmed = fit.error < _PROGRESS * before.error, fit.error > before.error / _PROGRESS
        if self.trains:
            self.rate_scale = self.rate_scale / 3 if harmed else min(1.0, self.rate_scale * 1.25)
            if not (harmed or self.rounds or self.new):  # only a typical round says what the next stage needs
                change = min(max(fit.excess / _AIM, 0.7), 1.5 if progress else 1.0)
                self.step_scale = min(max(self.step_scale * change, _STEP_SCALES[0]), _STEP_SCALES[1])
        # The hidden layers slow every later evaluation, so they are first taken into use for a clear gain only.
        keep = progress or (hidden and fit.error < before.error)
        self.kept, self.rounds = fit if keep else before, self.rounds + 1
        far_off = _FAR_OFF_NOISY if self.noisy else _FAR_OFF
        return keep, (progress or harmed) and self.kept.excess > far_off and self.rounds < _ROUNDS
