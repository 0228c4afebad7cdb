"""``solve_for``: the value of a parameter at which the price meets a target."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from cbsde_pl.api.pricing import quote_for
from cbsde_pl.api.quote import Quote
from cbsde_pl.config.schema import merged_settings
from cbsde_pl.errors import AccuracyWarning, InputError, NoFinitePriceError, nearest
from cbsde_pl.formulas.times import is_dated
from cbsde_pl.formulas.values import number
from cbsde_pl.problem.problem import Problem, model_of, problem_from
from cbsde_pl.settings import Settings
from cbsde_pl.torch_state import torch_defaults

#: The first step as a share of the value, and how many times the span that has been tried a step may reach.
_FIRST_STEP, _REACH = 0.1, 10.0
#: The prices that may go into finding both sides of the target, unless each still halves the miss, and into all.
_MOST_TO_BRACKET, _MOST_PRICES = 8, 24


class Solved(NamedTuple):
    """A parameter's ``value``, and the ``quote`` at it."""

    value: float
    quote: Quote


def solve_for(
    problem: Problem,
    parameter: str,
    target: float,
    dates: int | str | Sequence[float] | None = None,
    *,
    method: str = "auto",
    side: str = "offer",
    tolerance: float | None = None,
    seed: int | None = None,
    settings: Mapping[str, Any] | None = None,
    progress: bool = True,
) -> Solved:
    """The value of one of the problem's ``parameters`` at which its price is ``target``, and the quote there.

    The search starts from the problem's own value, and ends well within the price's error bar. The other arguments
    are those of ``price``. Raises InputError if no value is found to reach the target.
    """
    model_of(problem)
    named = {"time.dates": dates, "seed": seed, "tolerance": tolerance}
    checked = merged_settings(problem.settings, settings, named=named)
    return solved(problem, parameter, target, checked, method, side, progress)


@torch_defaults()
def solved(
    problem: Problem, name: str, target: Any, settings: Settings, method: str, side: str, progress: bool
) -> Solved:
    """``solve_for`` from checked settings."""
    start, goal, quotes = _start(problem, name), number(target, "target"), dict[float, Quote]()

    def miss(value: float) -> tuple[float, float]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AccuracyWarning)  # only the last quote's count
            quote = quotes[value] = quote_for(_at(problem, name, value), settings, method, progress, side=side)
        # The grid's error is smooth in a parameter, and the networks' is noise.
        return quote.price - goal, (quote.error or 1e-3 * abs(quote.price)) * (0.1 if quote.method == "grid" else 0.5)

    value = _root(miss, start)
    if value is None:
        best = min(quotes, key=lambda tried: abs(quotes[tried].price - goal))
        prices = [quote.price for quote in quotes.values()]
        raise InputError(
            f"No value of {name} was found to give a price of {goal:g}. From {min(quotes):.6g} to {max(quotes):.6g} "
            f"the prices lie between {min(prices):.6g} and {max(prices):.6g}, and the nearest is at {best:.6g}. "
            "Check the target's unit and that the claim uses the parameter, or start from another value of it."
        )
    notes = quotes[value].result["warnings"]
    if value * start < 0:
        notes.append(f"The price is {goal:g} at {name} = {value:.6g}, whose sign is not that of the stated {start:g}.")
    for note in notes:
        warnings.warn(note, AccuracyWarning, stacklevel=4)
    return Solved(value, quotes[value])


def _start(problem: Problem, name: str) -> float:
    if not isinstance(name, str) or name not in problem.parameters:
        hint = nearest(name, problem.parameters) if problem.parameters else "Name one under `parameters`."
        raise InputError(f"The problem has no parameter {name!s:.40}. {hint}")
    if is_dated(value := problem.parameters[name]) or np.ndim(value) or not math.isfinite(start := float(value)):
        raise InputError(f"The parameter {name} is {value!s:.40}. Only one that is a finite number can be solved for.")
    return start


def _at(problem: Problem, name: str, value: float) -> Problem:
    """In a config a parameter may also stand in the market, the limit and other parameters, so that is built again."""
    if config := model_of(problem).reading.config:
        return problem_from(config.updated([(f"problem.parameters.{name}", value)]))
    return dataclasses.replace(problem, parameters={**problem.parameters, name: value})


def _root(miss: Callable[[float], tuple[float, float]], start: float) -> float | None:
    """``miss`` gives how far the price is from the target, and how far it may be."""
    misses, value, bounds = dict[float, float](), start, [-math.inf, math.inf]
    for count in range(1, _MOST_PRICES + 1):
        try:
            misses[value], allowed = miss(value)
        except (InputError, NoFinitePriceError):
            if not misses:
                raise
            bounds[value > start] = value
        else:
            if abs(misses[value]) <= allowed:
                return value
        tried = sorted(misses)
        brackets = [(a, b) for a, b in zip(tried, tried[1:], strict=False) if misses[a] * misses[b] < 0]
        *earlier, last = map(abs, misses.values())
        if not brackets and count >= _MOST_TO_BRACKET and not last < min(earlier, default=0) / 2:
            break
        value = _within(misses, *brackets[0]) if brackets else _outward(misses, bounds)
    return None


def _guess(misses: Mapping[float, float]) -> float:
    """The root of the hyperbola through the three nearest misses, since a price levels off, or of a line."""
    (y, x), *others = sorted({miss: value for value, miss in misses.items()}.items(), key=lambda pair: abs(pair[0]))[:3]
    slopes = [(miss - y) / (value - x) for miss, value in others]
    if len(others) == 2:
        slopes[0] -= others[0][0] * (slopes[1] - slopes[0]) / (others[1][0] - others[0][0])
    return x - y / slopes[0] if slopes and slopes[0] else math.inf


def _within(misses: Mapping[float, float], low: float, high: float) -> float:
    """Bisection takes over when a price has not halved the miss."""
    *earlier, last = map(abs, misses.values())
    secant = _guess({end: misses[end] for end in (low, high)})
    if len(earlier) > 2 and last > min(earlier) / 2 and not 0.2 < (secant - low) / (high - low) < 0.8:
        return (low + high) / 2
    return guess if low < (guess := _guess(misses)) < high else secant


def _outward(misses: Mapping[float, float], bounds: Sequence[float]) -> float:
    """Towards the end with the smaller miss, and at most half-way to a value that has no price."""
    low, high, start = min(misses), max(misses), next(iter(misses))
    if low == high:
        step = _FIRST_STEP * (abs(start) or 1.0)
        return start - step if math.isfinite(bounds[1]) and bounds[0] == -math.inf else _short_of(bounds, start, step)
    flat = misses[low] == misses[high]
    up = len(misses) % 2 == 1 if flat else abs(misses[high]) < abs(misses[low])
    end, reach = high if up else low, (1 if up else -1) * _REACH * (high - low)
    step = step if 0 < (step := _guess(misses) - end) / reach < 1 else reach
    return _short_of(bounds, end, step)


def _short_of(bounds: Sequence[float], value: float, step: float) -> float:
    room = bounds[step > 0] - value
    return value + (step if abs(step) < abs(room) else room / 2)
