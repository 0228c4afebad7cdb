"""Quotes as they were given, and the units that they are in."""

from typing import NamedTuple

import numpy as np

from cbsde_pl.errors import InputError
from cbsde_pl.formulas.calendar import When

#: What a strike is a multiple of.
LEVEL, SPOT, FORWARD = "level", "spot", "forward"


class Quoted(NamedTuple):
    """Each array has an entry for each quote, and ``expiry`` is its place among the ``expiries``.

    ``values`` are the prices of a chain, or else implied volatilities, and ``noise`` is how far one may be off.
    ``sides`` is 1 for a call, -1 for a put and 0 where that is not said. ``forwards`` is NaN where none is stated.
    """

    expiries: list[When]
    expiry: np.ndarray
    strikes: np.ndarray
    values: np.ndarray
    noise: np.ndarray
    sides: np.ndarray
    forwards: np.ndarray
    is_chain: bool
    strike_unit: str


def as_fractions(vols: np.ndarray, signed: np.ndarray, said_percent: bool = False) -> np.ndarray:
    """Volatilities written as 0.25, 25% or 25. Those that were ``signed`` with a % are fractions already."""
    bare = vols[~signed & (vols > 0)]
    middle = float(np.quantile(bare, 0.5, method="lower")) if len(bare) else 0.0
    if (vols < 0).any():
        raise InputError(f"A volatility is {np.nanmin(vols):g}. Give positive ones, and leave a gap empty.")
    if said_percent and 0 < middle < 1:
        raise InputError(f"The header says percent, but the volatilities are about {middle:g}. Mend one of the two.")
    if 2 < middle < 4 and not said_percent:
        raise InputError(
            f"The volatilities are about {middle:g}, which may be {middle:g}% or {middle:.0%}. Add a % to each."
        )
    if middle > 500:
        raise InputError(f"The volatilities are about {middle:g}. Give them as 0.25, 25% or 25, and prices as a chain.")
    for odd in bare[np.abs(np.abs(np.log(bare / (middle or 1))) - np.log(100)) < np.log(2.5)][:1]:
        raise InputError(f"The volatilities mix units: most are about {middle:g}, and one is {odd:g}. Mend or drop it.")
    return np.where(signed | (middle < 4 and not said_percent), vols, vols / 100)


def in_their_unit(strikes: np.ndarray, signed: np.ndarray, unit: str) -> tuple[np.ndarray, str]:
    """Strikes, of which some were ``signed`` with a %, under a header that says they are multiples of ``unit``."""
    if (strikes <= 0).any():
        raise InputError(
            f"A strike is {strikes.min():g}. Give levels, or percentages of the spot such as 90% and 110%, "
            "and not distances from it or logarithms."
        )
    if unit == LEVEL and signed.any() and not signed.all():
        raise InputError(
            f"Some strikes are percentages, and others such as {strikes[~signed][0]:g} are not. Use one form."
        )
    if unit == LEVEL:
        return strikes, SPOT if signed.any() else LEVEL
    in_percent = not signed.all() and np.median(strikes[~signed]) > 10
    return np.where(signed | (not in_percent), strikes, strikes / 100), unit


def require_one_surface(quoted: Quoted) -> None:
    """An option may be listed twice, as on two exchanges, but not with quite other quotes all through."""
    keys = np.stack([quoted.sides, quoted.strikes, quoted.expiry])
    order = np.lexsort(keys)
    again = np.flatnonzero(~np.diff(keys[:, order]).any(0))
    first, second = quoted.values[order[again]], quoted.values[order[again + 1]]
    apart = np.abs(first - second) > (0.1 if quoted.is_chain else 0.02) * (first + second) / 2
    if apart.sum() > 0.15 * len(order):
        row = order[again[apart][0]]
        raise InputError(
            f"Many options are quoted twice, such as the strike {quoted.strikes[row]:g} for "
            f"{quoted.expiries[quoted.expiry[row]]}, at {first[apart][0]:g} and {second[apart][0]:g}. "
            "Give one asset on one day."
        )
