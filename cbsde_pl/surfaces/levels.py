"""From quotes as they were given to implied volatilities at strikes that are levels, for one spot and its rates."""

from collections.abc import Callable

import numpy as np

from cbsde_pl.errors import InputError
from cbsde_pl.surfaces.carry import Carry
from cbsde_pl.surfaces.fit import Parity, Quotes
from cbsde_pl.surfaces.parity import Options, forward_and_discount, implied
from cbsde_pl.surfaces.quoted import FORWARD, LEVEL, SPOT, Quoted

#: More expiries than these, or more strikes of one, are thinned out evenly.
_MOST_EXPIRIES, _MOST_STRIKES = 100, 400


def in_levels(
    quoted: Quoted, times: np.ndarray, carry: Carry, discount: Callable[[float], float], implies_yield: bool
) -> tuple[Quotes, Carry, Parity]:
    """``times`` are those of the expiries, and NaN for one that does not count. The carry gets the implied yield."""
    strikes = quoted.strikes * (carry.spot if quoted.strike_unit == SPOT else 1)
    _require_near(strikes / (1 if quoted.strike_unit == FORWARD else carry.spot), quoted, carry.spot)
    of_quotes = times[quoted.expiry]
    groups = {float(t): np.flatnonzero(of_quotes == t) for t in _thinned(np.unique(times[times > 0]), _MOST_EXPIRIES)}
    chains = {
        t: _merged(Options(strikes[r], quoted.sides[r], quoted.values[r], quoted.noise[r])) for t, r in groups.items()
    }
    found = {}
    for t, rows in groups.items():
        stated = quoted.forwards[rows][quoted.forwards[rows] > 0]
        pair = forward_and_discount(chains[t], t, discount(t)) if quoted.is_chain else None
        if pair or len(stated):
            found[t] = pair or (float(np.median(stated)), discount(t))
    parity = Parity(np.array([*found]), *np.array([*found.values()]).reshape(-1, 2).T)
    _require_sound(parity, carry)
    market = carry.through(parity.times, parity.forwards) if found else carry
    parts = []
    for t, options in chains.items():
        forward, factor = found.get(t, (float(market.forward(t)), discount(t)))
        options = options._replace(strikes=options.strikes * (forward if quoted.strike_unit == FORWARD else 1))
        smile = implied(options, t, forward, factor) if quoted.is_chain else _outside(options, forward)
        kept = _thinned(np.arange(len(smile[0])), _MOST_STRIKES)
        parts.append([np.full(len(kept), t), *(part[kept] for part in smile)])
    quotes = Quotes(*np.hstack(parts))
    if not len(quotes.times):
        raise InputError("No price lies within the bounds of no arbitrage. Give prices in the units of the strikes.")
    return quotes, market if implies_yield else carry, parity


def _thinned(values: np.ndarray, most: int) -> np.ndarray:
    return values[np.linspace(0, len(values) - 1, min(most, len(values))).round().astype(int)]


def _merged(options: Options) -> Options:
    """By strike, with the mean of an option that is quoted twice."""
    keys, places = np.unique(options.strikes + 1j * options.sides, return_inverse=True)
    return Options(keys.real, keys.imag, *(np.bincount(places, part) / np.bincount(places) for part in options[2:]))


def _outside(vols: Options, forward: float) -> tuple[np.ndarray, ...]:
    """Of a call's and a put's volatility at one strike, that of the option out of the money."""
    inside = vols.sides * (forward - vols.strikes) > 0
    kept = ~inside | ~np.isin(vols.strikes, vols.strikes[~inside])
    return vols.strikes[kept], vols.prices[kept], vols.noise[kept], np.zeros(kept.sum())


def _require_near(shares: np.ndarray, quoted: Quoted, spot: float) -> None:
    if shares.min() > 1.5 or shares.max() < 1 / 1.5:
        span = f"{quoted.strikes.min():g} to {quoted.strikes.max():g}"
        raise InputError(
            f"Its strikes, {span}, lie far from the spot of {spot:g}. Give them in the units of x0, or as percentages "
            "of it with their sign, such as 90%, or head them moneyness."
            if quoted.strike_unit == LEVEL
            else f"Its strikes are said to be shares of the spot, but run from {span}. Write 90% for nine tenths."
        )


def _require_sound(parity: Parity, carry: Carry) -> None:
    for t, forward, discount in zip(*parity, strict=True):
        if not abs(np.log(max(discount, 1e-9))) < 0.2 + 0.7 * t:
            raise InputError(
                f"By put-call parity, 1 at t = {t:.4g} is worth {discount:.3g} today. Give the prices of European "
                "options on one share, in the units of the strikes."
            )
        if not abs(np.log(max(forward / carry.forward(t), 1e-9))) < 0.15 + 0.7 * t:
            raise InputError(
                f"Its forward for t = {t:.4g} is {forward:.6g}, far from the spot of {carry.spot:g}. Give x0 on the "
                "day of the quotes and in their units."
            )
