"""A step of any length under a local volatility: the quantiles of the spot's move, for each start and normal score."""

import numpy as np
from scipy.special import ndtri

from cbsde_pl.surfaces.dupire import Strikes
from cbsde_pl.surfaces.local import LocalSurface, distance_at

STARTS, WIDEST_SCORE = 128, 8.0
#: The starts' places and the scores are the middles of equal cells.
_PLACES = (2 * np.arange(STARTS) + 1) / STARTS - 1
_SCORES = WIDEST_SCORE * ((2 * np.arange(80) + 1) / 80 - 1)
#: The strikes about each start, in standard deviations of its move. Early periods of a long step need the finer ones.
_COARSE, _FINER = np.linspace(-6.4, 6.4, 65), 1.8 * np.sinh(np.linspace(-2, 2, 129))
#: Chances beyond this score are lost in rounding, and the quantiles go on in a straight line.
_SURE = 4.2
_FINE = np.linspace(-7.5, 7.5, 601)
#: The mean over a normal score of what is linear between the scores is that of its values at the fine ones.
_BETWEEN = np.stack([np.interp(_FINE, _SCORES, column) for column in np.eye(len(_SCORES))])
_CHANCES = np.exp(-(_FINE**2) / 2) / np.exp(-(_FINE**2) / 2).sum()


def moves(surface: LocalSurface, spans: list[tuple[int, float]], rate: float) -> np.ndarray:
    """The logarithm of the spot over its forward, after the ``spans`` at the growth ``rate``: (starts, scores).

    The starts lie evenly among the places of the last period. Each row's exponential has the mean 1.
    """
    if surface.is_flat:
        variance = sum(surface.at_the_money[i] ** 2 * h for i, h in spans)
        return np.tile(variance**0.5 * _SCORES - variance / 2, (STARTS, 1))
    last = spans[-1][0]
    starts = surface.centres[last] + distance_at(_PLACES, surface.widths[last])
    k = _log_strikes(surface, spans, starts)
    strikes, elapsed = Strikes(np.exp(k)), 0.0
    calls = strikes.payoffs()
    for period, h in spans:
        vols = surface.vols(period, starts[:, None] + k + rate * (elapsed + h / 2))
        calls, elapsed = strikes.advance(calls, vols.ravel(), h)[0], elapsed + h
    above = -_slopes(calls.reshape(k.shape)) / _slopes(np.exp(k))
    scores = -ndtri(above.clip(1e-12, 1 - 1e-12))
    table = np.stack([_quantiles(*pair) for pair in zip(scores, k[:, 3:-3], strict=True)])
    normalised: np.ndarray = table - np.log(np.exp(table @ _BETWEEN) @ _CHANCES)[:, None]
    return normalised


def _log_strikes(surface: LocalSurface, spans: list[tuple[int, float]], starts: np.ndarray) -> np.ndarray:
    """Relative to each start, and spaced in proportion to the volatility where they lie: (starts, deviations)."""
    logs = np.interp(np.linspace(0, STARTS - 1, 8 * STARTS), np.arange(STARTS), starts)
    logs = np.concatenate([[logs[0] - 100], logs, [logs[-1] + 100]])
    deviation = np.sqrt(sum(surface.vols(period, (logs[1:] + logs[:-1]) / 2) ** 2 * h for period, h in spans))
    # Numerov's weights stay positive only while neighbouring cells are much alike.
    distances = np.append(0.0, np.cumsum(np.diff(logs) / np.minimum(deviation, 2.0)))
    is_long = sum(h for _, h in spans) > (surface.ends[spans[0][0]] if len(spans) > 1 else np.inf)
    deviations = _FINER if is_long else _COARSE
    found = np.interp(np.interp(starts, logs, distances)[:, None] + deviations, distances, logs)
    return found - found[:, len(deviations) // 2, None]


def _slopes(values: np.ndarray) -> np.ndarray:
    """From node to node, to sixth order and without three nodes at each end."""
    n = values.shape[1]
    terms = (w * (values[:, 3 + i : n - 3 + i] - values[:, 3 - i : n - 3 - i]) for i, w in ((1, 45), (2, -9), (3, 1)))
    return np.sum(list(terms), axis=0) / 60


def _quantiles(scores: np.ndarray, k: np.ndarray) -> np.ndarray:
    sure = np.abs(scores) < _SURE
    scores, k = np.maximum.accumulate(scores[sure]), k[sure]
    beyond = _SCORES - _SCORES.clip(scores[0], scores[-1])
    lower, upper = ((k[a] - k[b]) / max(scores[a] - scores[b], 0.2) for a, b in ((3, 0), (-1, -4)))
    quantiles = np.interp(_SCORES, scores, _sharpened(scores, k)) + beyond * np.where(beyond < 0, lower, upper)
    return _sharpened(_SCORES, quantiles)


def _sharpened(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Values whose straight lines are right on average, where chords would all lie inside a bend."""
    gaps, sharpened = np.maximum(x[1:] - x[:-1], 1e-3), y.copy()
    slopes = (y[1:] - y[:-1]) / gaps
    sharpened[1:-1] -= (slopes[1:] - slopes[:-1]) * gaps[1:] * gaps[:-1] / (6 * (gaps[1:] + gaps[:-1]))
    return sharpened
