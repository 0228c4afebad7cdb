"""Finding where a function jumps or has a kink. It is only evaluated, so formulas and Python functions are alike."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cbsde_pl.grid.axis import Chart

#: States (n, d) -> (n,).
Function = Callable[[np.ndarray], np.ndarray]

_ZOOMS, _WINDOW = 6, 129
#: A second difference stands out if it is so many times those beside it, and this share of the function's size.
_SPIKE, _FAINT = 12, 1e-6


class Features(NamedTuple):
    """Along one axis: the levels of jumps and of kinks, and whether some jump follows no axis."""

    jumps: list[float]
    kinks: list[float]
    oblique: bool


def along_lines(function: Function, lines: np.ndarray, axis: int, x: np.ndarray) -> np.ndarray:
    """(lines, k): on the lines through the states ``lines`` (lines, d), at x (k,) or (lines, k) along an axis."""
    states = np.empty((lines.shape[1], len(lines), x.shape[-1]))
    states[:] = lines.T[:, :, None]
    states[axis] = x
    return function(states.reshape(len(states), -1).T).reshape(len(lines), -1)


def features(function: Function, lines: np.ndarray, axis: int, chart: Chart, u: np.ndarray) -> Features:
    """On lines through ``lines`` (lines, d), sampled at the even ``u``. A level is what several lines agree on."""
    values = along_lines(function, lines, axis, chart.state(u))
    bend = np.pad(np.abs(np.diff(values, 2)), ((0, 0), (4, 4)), mode="edge")
    middle, beside = bend[:, 3:-3], np.minimum(bend[:, :-6], bend[:, 6:])
    stands_out = middle > _SPIKE * beside + _FAINT * np.abs(values) + 1e-9 * np.median(np.abs(values))
    line, place = np.nonzero(stands_out & (middle > bend[:, 2:-4]) & (middle >= bend[:, 4:-2]))
    if not len(line):
        return Features([], [], False)
    first, rows = middle[line, place], np.arange(len(line))
    found, reach, size = u[place], 2 * (u[1] - u[0]), first
    for zoom in range(_ZOOMS):
        window = found[:, None] + reach * np.linspace(-1, 1, _WINDOW)
        bend = np.abs(np.diff(along_lines(function, lines[line], axis, chart.state(window)), 2))
        best = bend.argmax(1)
        # A kink fades as the window shrinks, and stays where it was last seen.
        seen = bend[rows, best] > 1e-14 * np.abs(values[line, place])
        found, reach = np.where(seen, window[rows, best + 1], found), reach * 3 / (_WINDOW - 1)
        size = bend[rows, best] if zoom == 2 else size
    is_jump = size > 1e-2 * first
    order = found.argsort()
    groups = np.split(order, np.flatnonzero(np.diff(found[order]) > 1e-8 * (u[-1] - u[0])) + 1)
    jumps, kinks, oblique = list[float](), list[float](), False
    for group in groups:
        if len(lines) > 1 and len({*line[group]}) == 1:
            oblique |= bool(is_jump[group].any())
            continue
        sharp = group[is_jump[group]]
        at = found[sharp[0] if len(sharp) else group[0]]
        # Rounded, so that a level written in decimals is met exactly.
        digits = -math.ceil(math.log10(1e-8 * (chart.state(at + u[1] - u[0]) - chart.state(at))))
        (jumps if len(sharp) else kinks).append(round(float(chart.state(at)), digits))
    return Features(jumps, kinks, oblique)


class Crossings(NamedTuple):
    """Brackets of jumps, each (n,): the coordinate and the function's value on the near and on the far side."""

    near: np.ndarray
    far: np.ndarray
    near_value: np.ndarray
    far_value: np.ndarray


def crossings(function: Function, states: np.ndarray, axis: int, bracket: Crossings, precision: float) -> Crossings:
    """Narrows brackets on lines through ``states`` (n, d) to a share of their length, about the largest change."""
    pieces, rows = int(np.clip(2048 // len(states), 2, 1024)), np.arange(len(states))
    for _ in range(math.ceil(-math.log(precision, pieces))):
        x = np.linspace(bracket.near, bracket.far, pieces + 1, axis=1)
        inside = along_lines(function, states, axis, x[:, 1:-1])
        values = np.concatenate([bracket.near_value[:, None], inside, bracket.far_value[:, None]], axis=1)
        k = np.abs(np.diff(values)).argmax(1)
        bracket = Crossings(x[rows, k], x[rows, k + 1], values[rows, k], values[rows, k + 1])
    return bracket
