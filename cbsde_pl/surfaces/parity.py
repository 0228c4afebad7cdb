"""From one expiry's option prices to its forward, its discount factor and its implied volatilities."""

from typing import NamedTuple

import numpy as np

from cbsde_pl.surfaces import black

#: The pairs of a call and a put, nearest to the money, that parity is fitted to.
_PAIRS = 60
#: About what a point of volatility is worth at the money, for a year.
_STALE = 0.004


class Options(NamedTuple):
    """Each (n,). ``sides`` is 1 for a call and -1 for a put, and ``noise`` is how far a price may be off."""

    strikes: np.ndarray
    sides: np.ndarray
    prices: np.ndarray
    noise: np.ndarray


def forward_and_discount(options: Options, t: float, discount: float) -> tuple[float, float] | None:
    """By call − put = discount·(forward − strike), or None without a pair. ``discount`` serves if the pairs are few."""
    calls, puts = (np.flatnonzero(options.sides == side) for side in (1, -1))
    strikes, i, j = np.intersect1d(options.strikes[calls], options.strikes[puts], return_indices=True)
    if not len(strikes):
        return None
    call, put = options.prices[calls[i]], options.prices[puts[j]]
    forward = float(np.median(strikes + (call - put) / discount))
    near = np.argsort(np.abs(strikes - forward))[: min(_PAIRS, max(9, len(strikes) // 2))]
    strikes, gaps = strikes[near], (call - put)[near]
    if len(strikes) > 2:
        # Siegel's repeated medians bear up to half of the prices being stale.
        with np.errstate(invalid="ignore"):
            slope = -np.median(np.nanmedian((gaps[:, None] - gaps) / (strikes[:, None] - strikes), axis=1))
        misses = np.abs(gaps + slope * strikes - np.median(gaps + slope * strikes))
        good = misses <= 4 * np.median(misses) + 1e-9 * forward
        slope = -np.polyfit(strikes[good] - forward, gaps[good], 1)[0]
        noise = max(1.5 * np.median(misses), np.median(options.noise[calls[i]][near]), 1e-9 * forward) / (
            strikes[good].std() * good.sum() ** 0.5
        )
        # Beside the prices' noise, the given rate counts as being within two points.
        share = 1 / (1 + (noise / (0.02 * t)) ** 2)
        discount, strikes, gaps = share * slope + (1 - share) * discount, strikes[good], gaps[good]
    return float(np.median(strikes + gaps / discount)), float(discount)


def implied(options: Options, t: float, forward: float, discount: float) -> tuple[np.ndarray, ...]:
    """The ``Quotes`` but for their times, from the options out of the money. Others serve in a chain of one side."""
    k, scale = np.log(options.strikes / forward), forward * discount
    intrinsic = np.maximum(options.sides * (1 - np.exp(k)), 0)
    deviations = black.implied_deviation(k, options.prices / scale - intrinsic)
    outside = np.where(k < 0, -1, 1) == options.sides
    usable = outside & (deviations > 0)
    if len({*options.sides}) == 1 and (deviations > 0).any():
        # Far in the money, what a price has beyond its intrinsic value is mostly its error.
        typical = np.median(deviations[deviations > 0][np.argsort(np.abs(k[deviations > 0]))[:3]])
        usable |= (deviations > 0) & (np.abs(k) < 2.5 * typical)
    rows = np.flatnonzero(usable)
    rows = rows[np.argsort(k[rows])]
    vega = np.maximum(black.vega(k[rows], deviations[rows]), 1e-100) * t**0.5
    values, noise = options.prices - intrinsic * scale, options.noise
    partners = {strike: i for i, strike in enumerate(options.strikes) if not outside[i]}
    other = np.array([partners.get(options.strikes[i], i) for i in rows], dtype=int)
    gaps = values[other] - values[rows]
    stale = np.abs(gaps) > np.maximum(6 * noise[other], _STALE * scale * max(t, 0.1) ** 0.5)
    return options.strikes[rows], deviations[rows] / t**0.5, noise[rows] / scale / vega, gaps * stale
