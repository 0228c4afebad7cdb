"""When a claim ends, on paths of the pricing measure that make no moves."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cbsde_pl.problem.problem import Model
from cbsde_pl.sampling.paths import Visit, antithetic, simulate
from cbsde_pl.sampling.random import Stream
from cbsde_pl.sampling.time_grid import make_grid
from cbsde_pl.sampling.transitions import advance
from cbsde_pl.value_function import ValueFunction

#: The paths, the dates on which what holds always is looked at, and the pieces of a life without an exact step.
_PATHS, _WATCHED_DATES, _PIECES = 2**15, 96, 192


def endings(
    model: Model, values_after: Callable[[Sequence[float]], Sequence[ValueFunction]], seed: int
) -> dict[str, Any]:
    """``values_after`` gives the value after the events at each of some times, by which the choices are made."""
    times = make_grid(model.maturity, _WATCHED_DATES if model.always else 1, 1, model.maturity, model.event_times).times
    choices = [k for k, t in enumerate(times[:-1]) if any(event.is_choice for event in model.events_at(t))]
    values = dict(zip(choices, values_after([times[k] for k in choices]) if choices else (), strict=True))
    watched, stream = dataclasses.replace(model, constraint=None).watched(times), Stream(seed, "endings")
    noise = antithetic(model, stream)
    # Where a choice that is open always is taken, the value has become what it pays, and must not win the tie.
    tie = 1e-9 * sum(event.chooser for event in model.events if event.always and event.is_choice)

    def later(k: int, x: Tensor) -> Tensor:
        value = values[k].value(x) if k in values else x.new_zeros(len(x))
        return value - tie * value.abs()

    def step(at: Visit, end: float) -> Tensor:
        x, pieces = at.x[~at.ends], math.ceil(_PIECES * (end - at.t) / model.maturity)
        return advance(model, at.t, x, end - at.t, noise(len(x), at.t, end), stream, pieces) if len(x) else x

    chances = np.zeros(len(times))
    for at in simulate(watched, model.x0.repeat(_PATHS, 1), times, step, later=later):
        chances[at.k] = (len(at.x) if at.k + 1 == len(times) else int(torch.count_nonzero(at.ends))) / _PATHS
    life = float(chances @ times)
    return {
        "dates": [{"t": t, "chance": chance} for t, chance in zip(times, chances.tolist(), strict=True) if chance],
        "expected_life": life,
        "noise": {
            "chance": 0.5 / _PATHS**0.5,
            "expected_life": math.sqrt(chances @ (np.array(times) - life) ** 2 / _PATHS),
        },
    }
