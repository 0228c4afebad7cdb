"""Finding the times at which the coefficients or the running payoff change sharply."""

import heapq
import itertools
import warnings
from collections.abc import Callable, Sequence

import numpy as np
import torch

from cbsde_pl.errors import AccuracyWarning
from cbsde_pl.problem.problem import Model
from cbsde_pl.sampling.distribution import TrainingDistribution
from cbsde_pl.sampling.random import Stream
from cbsde_pl.scheme.targets import INSIDE

#: Times at which the coefficients are looked at. A change that comes and goes between two of them is not seen.
_SAMPLES = 4096
#: What the trapezoid rule may miss in a step: in deviations of X_T, its variance, or the values' scale.
_TOLERANCE = 1e-4
_MOST_BREAKS = 300


def sharp_changes(model: Model, distribution: TrainingDistribution, times: Sequence[float], size: float) -> list[float]:
    """Further times, with which the trapezoid rule over ``times`` integrates every coefficient well."""
    if model.dynamics.steady and model.driver.steady:
        return []
    maturity, at = model.maturity, _coefficients(model, distribution, size)
    moments = (np.arange(_SAMPLES) + 0.5) * maturity / _SAMPLES
    samples = np.stack([at(t) for t in moments.tolist()])

    def judged(start: float, end: float) -> tuple[float, float, float, float]:
        """The step's error, negated for the heap, its ends, and where to split it."""
        inside, margin = (moments > start) & (moments < end), INSIDE * (end - start)
        places = np.array([start + margin, *moments[inside], end - margin])
        values = np.concatenate([at(places[0])[None], samples[inside], at(places[-1])[None]])
        integral = np.diff(places) @ ((values[1:] + values[:-1]) / 2).reshape(len(places) - 1, -1)
        missed = integral.reshape(values.shape[1:]) - (values[0] + values[-1]) / 2 * (places[-1] - places[0])
        changes, split = _size(np.diff(values, axis=0)), (start + end) / 2
        k = int(changes.argmax())
        jumps = changes[k] > 0.2 * _size(values.max(0) - values.min(0))
        error = float(_size(missed))
        if error > _TOLERANCE and jumps:
            split = _jump(at, float(places[k]), float(places[k + 1]))
        elif jumps and len(places) == 2:  # no sample lies between, so the ends alone must tell
            error, split = float(changes[k]) * (end - start) / 2, _jump(at, *places.tolist())
        return -error, start, end, split

    steps, found = sorted(judged(*step) for step in itertools.pairwise(times)), list[float]()
    while -steps[0][0] > _TOLERANCE:
        if len(found) == _MOST_BREAKS:
            message = f"The coefficients change sharply at over {_MOST_BREAKS} times. Raise time.substeps."
            warnings.warn(message, AccuracyWarning, stacklevel=4)
            break
        _, start, end, split = heapq.heappop(steps)
        found.append(split)
        heapq.heappush(steps, judged(start, split))
        heapq.heappush(steps, judged(split, end))
    return found


def _coefficients(model: Model, distribution: TrainingDistribution, size: float) -> Callable[[float], np.ndarray]:
    """t -> the drift, the variance and the driver at fixed points, per unit of time and of their scales: (3, n)."""
    stream, middle = Stream("breaks", device=distribution.scale.device), model.maturity / 2
    x, frame = distribution.sample(middle, 64, stream), distribution.coordinates(middle)
    direction = torch.nn.functional.normalize(stream.normal(*x.shape), dim=1) / frame.stretch(x)
    x, direction = x.cpu(), direction.cpu()  # thousands of tiny calls follow, which a GPU would only slow
    y = model.payoff(x)

    def at(t: float) -> np.ndarray:
        drift = (model.driver.pricing_drift(t, x) * direction).sum(1)
        variance = model.dynamics.to_z(t, x, direction).square().sum(1)
        return torch.stack([drift, variance, model.driver.reduced(t, x, y, size * direction) / size]).numpy()

    return at


def _size(values: np.ndarray) -> np.ndarray:
    return np.sqrt(np.square(values).mean(-1)).max(-1)


def _jump(at: Callable[[float], np.ndarray], early: float, late: float) -> float:
    first, last = at(early), at(late)
    for _ in range(32):
        middle = (early + late) / 2
        value = at(middle)
        if _size(value - first) > _size(last - value):
            late, last = middle, value
        else:
            early, first = middle, value
    return (early + late) / 2
