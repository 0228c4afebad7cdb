"""How much training a stage gets, from its error on fresh points in units of its tolerance."""

from dataclasses import dataclass

#: The error allowed to a stage, as a share of the value's change over one standard deviation of X_T.
_TOLERANCE = 0.001
#: The first network fits the kinks, whose errors the first step back smooths away. An inner facelift's are not.
_FIRST_TOLERANCE, _LIFT_TOLERANCE = 3.0, 0.8
#: The first round's steps are ``iterations`` times the error in tolerances, between these factors.
_LEAST_STEPS, _MOST_STEPS = 0.05, 4.0
#: A new network gets at least this factor, and this many times as much if its splines are not enough.
_NEW_STEPS, _UNTRAINED_STEPS = 2.5, 5
#: The learning rate for an error as large as the values' scale. Much larger steps would only add noise.
_RATE_TO_ERROR = 1.8
#: A shorter fit could not recover from the peak rate, and gets a lower one in proportion.
_STEPS_FOR_PEAK = 600
#: The steps are scaled from stage to stage so as to leave this share of the tolerance, but by no more than these.
_AIM, _STEP_SCALES = 0.8, (0.6, 2.0)

#: A further round, with twice the steps, follows one that left this many tolerances.
ROUNDS, FAR_OFF = 3, 1.3
#: A round that leaves more than this share of the error has stalled.
PROGRESS = 0.85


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


@dataclass
class Effort:
    """The two scales are handed from one stage to the next of its kind, which is much like it."""

    iterations: float
    peak_rate: float
    step_scale: float = 1.0
    rate_scale: float = 1.0

    def steps(self, excess: float, index: int, new: bool, untrained: bool) -> float:
        """Of round ``index``, for a stage that began ``excess`` tolerances off."""
        factor = self.step_scale * min(excess, _MOST_STEPS) if excess > 1 else _LEAST_STEPS
        factor = max(factor, _NEW_STEPS) if new else factor
        return self.iterations * factor * 2**index * (_UNTRAINED_STEPS if untrained else 1)

    def rate(self, error: float, steps: float) -> float:
        """For an ``error`` in units of the values' scale."""
        return self.rate_scale * min(_RATE_TO_ERROR * error + 1e-9, self.peak_rate * min(1, steps / _STEPS_FOR_PEAK))

    def learn(self, before: float, after: float, typical: bool) -> None:
        """From a round's errors in tolerances. Only a ``typical`` round says how many steps the next stage needs."""
        harmed = after > before / PROGRESS
        self.rate_scale = self.rate_scale / 3 if harmed else min(1.0, self.rate_scale * 1.25)
        if typical and not harmed:
            change = min(max(after / _AIM, 0.5), 1.5) if after < PROGRESS * before else 0.5
            self.step_scale = min(max(self.step_scale * change, _STEP_SCALES[0]), _STEP_SCALES[1])
