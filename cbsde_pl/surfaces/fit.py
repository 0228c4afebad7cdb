"""A local volatility that prices the quotes, found expiry by expiry.

Any positive local volatility is free of arbitrage, so no quote is ever differentiated. Each stretch between two
expiries gets the smoothest spline that fits, and where there are no quotes it keeps the shape of the one before.
"""

import functools
import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cbsde_pl.errors import InputError
from cbsde_pl.surfaces import black
from cbsde_pl.surfaces.bootstrap import Bootstrap, Targets
from cbsde_pl.surfaces.carry import Carry
from cbsde_pl.surfaces.local import CURVATURE, KNOTS, SIZE, SLOPE, LocalSurface

#: The error of a good quote's volatility. No price is known to better than this share of the forward, for a year.
ERROR, _LEAST_PRICE = 1e-3, 1e-7
#: An expiry counts as at most so many quotes, so that a dense chain gets as smooth a fit as a table.
_MOST_WEIGHT = 40
#: A quote is set aside if it is missed by so many of its errors, or of its expiry's typical misses if they are larger.
#: The miss must matter too: as much as this volatility does at the money, or as this share of its own.
_OUTLIER, _STALE, _GROSS = 6.0, 0.01, 0.08
#: The weights of log σ's squared curvature and slope, of the slope of its change from the last expiry, and of its
#: distance from the forward volatility.
_BEND, _TENSION, _CHANGE, _LEVEL = 0.002, 0.02, 0.05, 0.02
#: A period ends at most so many times as late as it starts, unless it is shorter than this.
_GROWTH, _SHORTEST = 1.5, 14 / 365
_HORIZON = 100.0

#: What became of a quote.
USED, MISSED, CALENDAR, WORTHLESS = range(4)


class Quotes(NamedTuple):
    """Implied volatilities, each (n,), by time and then by strike. ``noise`` is what a price's tick or spread adds.

    ``gaps`` say how far a chain's option in the money at that strike is off put-call parity if it is stale, or are 0.
    """

    times: np.ndarray
    strikes: np.ndarray
    vols: np.ndarray
    noise: np.ndarray
    gaps: np.ndarray


class Parity(NamedTuple):
    """What a chain says of its expiries. A table of volatilities has none."""

    times: np.ndarray = np.zeros(0)
    forwards: np.ndarray = np.zeros(0)
    discounts: np.ndarray = np.zeros(0)


@dataclass(frozen=True, eq=False)
class Fit:
    """``local`` under ``carry`` gives the quotes the volatilities ``fitted``. Each of ``expiries`` has a spline."""

    local: LocalSurface
    carry: Carry
    expiries: np.ndarray
    quotes: Quotes
    fitted: np.ndarray
    fates: np.ndarray
    parity: Parity

    @functools.cached_property
    def judged(self) -> np.ndarray:
        """Which quotes were used, and have a price that pins their volatility."""
        errors = errors_of(self.quotes, np.log(self.quotes.strikes / self.carry.forward(self.quotes.times)))
        used = (self.fates == USED) & (self.fitted > 0)
        return np.asarray(used & (errors <= max(2 * ERROR, np.median(errors[used]) if used.any() else 0)))

    @property
    def misses(self) -> np.ndarray:
        """Of those. With none, the volatilities are missed whole."""
        return np.asarray((self.fitted - self.quotes.vols)[self.judged] if self.judged.any() else self.quotes.vols)

    @property
    def error(self) -> float:
        return float(np.mean(self.misses**2) ** 0.5)

    def __repr__(self) -> str:
        return f"VolSurface({len(self.fitted):,} quotes, fitted at a spot of {self.carry.spot:g})"


def fit(quotes: Quotes, carry: Carry, parity: Parity) -> Fit:
    k = np.log(quotes.strikes / carry.forward(quotes.times))
    errors = errors_of(quotes, k)
    fates, fitted = (
        np.where(is_telling(k, quotes.vols, quotes.times, errors), USED, WORTHLESS),
        np.full(len(k), np.nan),
    )
    times = np.unique(quotes.times[fates == USED])
    if not len(times):
        raise InputError("No quote is near enough to the forward to be worth anything. Check the strikes and x0.")
    members = [np.flatnonzero((quotes.times == t) & (fates == USED)) for t in times]
    variances = times * np.array([_at_the_money(k[rows], quotes.vols[rows]) for rows in members]) ** 2
    kept = _rising(times, variances)
    fates[np.isin(quotes.times, times[~kept])] = CALENDAR
    expiries, variances = times[kept], np.maximum.accumulate(variances[kept])
    forward_vols = np.sqrt(np.maximum(np.diff(variances, prepend=0) / np.diff(expiries, prepend=0), 0))
    levels = np.log(np.maximum(forward_vols, 0.3 * np.sqrt(variances / expiries)))
    local = _periods(expiries, variances, carry)
    bootstrap, shapes = Bootstrap(local, carry, expiries[-1]), [np.zeros(len(KNOTS))]
    for expiry, level, rows in zip(expiries, levels, itertools.compress(members, kept), strict=True):
        bootstrap.aim(expiry)
        row, used = _robust_row(bootstrap, Targets(k[rows], quotes.vols[rows], errors[rows]), shapes[-1], level)
        bootstrap.accept(row)
        local.rows[bootstrap.periods], fates[rows[~used]] = row, MISSED
        shapes.append(_smoothed(row) - level)
        fitted[quotes.times == expiry] = bootstrap.implied_vols(k[quotes.times == expiry])
    local.rows[local.ends > expiries[-1]] = _smoothed(np.median(shapes[1:][-3:], 0)) + _lasting(expiries, variances)
    return Fit(local, carry, expiries, quotes, fitted, fates, parity)


def errors_of(quotes: Quotes, k: np.ndarray) -> np.ndarray:
    vega = np.maximum(black.vega(k, quotes.vols * np.sqrt(quotes.times)), 1e-100)
    errors: np.ndarray = np.sqrt(ERROR**2 + quotes.noise**2 + (_LEAST_PRICE / vega) ** 2)
    return errors


def is_telling(k: np.ndarray, vols: np.ndarray, t: np.ndarray | float, errors: np.ndarray) -> np.ndarray:
    """Whether a price is well above its own error, and so more than the least that can be quoted."""
    root = np.sqrt(t)
    return black.time_value(k, vols * root) > 2.5 * np.maximum(black.vega(k, vols * root), 1e-100) * root * errors


def _at_the_money(k: np.ndarray, vols: np.ndarray) -> float:
    """The median of three readings, which one stale quote cannot all spoil."""
    parts = [slice(i, None, 3) for i in range(3)] if len(k) > 5 else [slice(None)]
    return float(np.median([np.interp(0.0, k[part], vols[part]) for part in parts]))


def _rising(times: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """The most expiries whose total variance does not fall by more than noise, and in a tie the smoothest."""
    chains: list[list[int]] = []

    def merit(chain: list[int]) -> tuple[int, float]:
        return len(chain), -np.abs(np.diff(np.log(variances[chain] / times[chain]))).sum()

    for i, variance in enumerate(variances):
        chains.append(max(([*c, i] for c in chains if variances[c[-1]] < 1.03 * variance), key=merit, default=[i]))
    return np.isin(np.arange(len(times)), max(chains, key=merit))


def _lasting(expiries: np.ndarray, variances: np.ndarray) -> float:
    """The logarithm of the forward volatility after the quotes: that of about the last third of their time."""
    times, variances = np.append(0.0, expiries), np.append(0.0, variances)
    gained = variances[-1] - np.interp(times[-1] * 2 / 3, times, variances)
    return math.log(max(3 * gained, 0.09 * variances[-1]) / times[-1]) / 2


def _periods(expiries: np.ndarray, variances: np.ndarray, carry: Carry) -> LocalSurface:
    """So short that within one neither the smile's width nor the forward moves much. The splines are left at 0."""
    last = expiries[-1]

    def width(t: np.ndarray | float) -> np.ndarray:
        return np.sqrt(np.interp(t, [0, *expiries], [0, *variances]) * np.maximum(t / last, 1))

    ends: list[float] = []
    for start, end in itertools.pairwise([0.0, *expiries, max(_HORIZON, 2 * last)]):
        first = max(start, _SHORTEST, end / 16 * (end <= last))
        count = max(1, math.ceil(math.log(end / first) / math.log(_GROWTH) - 0.05))
        inner = np.geomspace(first, end, count + 1)[:-1]
        ends += [*inner[(inner > 1.2 * start) & (inner < end / 1.2)], end]
    falls = [t for t in carry.ex_dates if 0 < t < last and np.abs(np.array(ends) - t).min() > 1e-12]
    edges = [0.0]
    for end in sorted([*ends, *falls]):
        travel = abs(carry.growth(end) - carry.growth(edges[-1])) / width(end) * (end <= last)
        edges += np.linspace(edges[-1], end, min(int(travel / 0.12), 7) + 2)[1:].tolist()
    middles = (np.array(edges[1:]) + edges[:-1]) / 2
    rows = np.zeros((len(middles), len(KNOTS)))
    return LocalSurface(np.array([*edges[1:-1], np.inf]), np.log(carry.forward(middles)), width(middles), rows)


def _smoothed(row: np.ndarray) -> np.ndarray:
    """Without the wiggles that serve one expiry's quotes alone."""
    smooth: np.ndarray = np.linalg.solve(SIZE.T @ SIZE + 1e-5 * CURVATURE.T @ CURVATURE, SIZE.T @ SIZE @ row)
    return smooth


def _robust_row(
    bootstrap: Bootstrap, targets: Targets, shape: np.ndarray, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """The spline, and which quotes it used."""
    bounds, misses = (level - math.log(8), level + math.log(15)), bootstrap.misses(targets)[0]
    deviations = targets.vols * bootstrap.expiry**0.5
    matters = np.minimum(
        _STALE * black.vega(0 * deviations, deviations) / black.vega(targets.k, deviations), _GROSS * targets.vols
    )

    def search(used: np.ndarray, start: np.ndarray, stiffness: float) -> np.ndarray:
        taut = min(stiffness, 1.0) ** 0.25
        change = taut * _CHANGE**0.5 * SLOPE
        parts = [(_BEND * stiffness) ** 0.5 * CURVATURE, taut * _TENSION**0.5 * SLOPE, _LEVEL**0.5 * SIZE]
        penalty = np.vstack([*parts, change]), np.concatenate([*(p.sum(1) * level for p in parts), change @ shape])
        weight = min(1.0, _MOST_WEIGHT / ((ERROR / targets.errors[used]) ** 2).sum())
        return bootstrap.search(Targets(*(part[used] for part in targets)), start, penalty, bounds, weight)

    def inliers(row: np.ndarray) -> np.ndarray:
        sizes = np.abs(misses(row))
        usual = sizes <= _OUTLIER * max(1.0, 1.5 * float(np.median(sizes)))
        return np.asarray(usual | (sizes * targets.errors < matters))

    def misfit(row: np.ndarray) -> float:
        return float(np.average(misses(row)[used] ** 2, weights=targets.errors[used] ** -2.0)) ** 0.5

    # A stiff spline cannot bend to a stale quote. One that the next spline meets all the same is taken back.
    row = search(np.ones(len(targets.k), dtype=bool), shape + level, 500.0)
    row = search(used := inliers(row), row, 1.0)
    if (inliers(row) != used).any():
        row = search(used := inliers(row), row, 1.0)
    for stiffness in (0.1, 0.01):
        if misfit(row) < 0.8 or misfit(looser := search(used, row, stiffness)) > 0.9 * misfit(row):
            break
        row = looser
    return row, used


def smiles(found: Fit, times: np.ndarray) -> dict[float, np.ndarray]:
    """For each of those expiries, strikes across its quotes and their fitted volatilities: (2, n)."""
    bootstrap, curves = Bootstrap(found.local, found.carry, found.expiries[-1]), {}
    for expiry in found.expiries.tolist():
        bootstrap.aim(expiry)
        bootstrap.accept(found.local.rows[bootstrap.periods[0]])
        if expiry in times:
            own = found.quotes.strikes[found.quotes.times == expiry]
            strikes = np.linspace(0.99 * own.min(), 1.01 * own.max(), 400)
            curves[expiry] = np.stack([strikes, bootstrap.implied_vols(np.log(strikes / found.carry.forward(expiry)))])
    return curves
