"""A fit with its implied volatilities raised, for vega and for scenarios."""

import dataclasses

import numpy as np

from cbsde_pl.errors import InputError
from cbsde_pl.surfaces.bootstrap import Bootstrap, Targets
from cbsde_pl.surfaces.fit import Fit, Quotes, errors_of, is_telling
from cbsde_pl.surfaces.local import CURVATURE, SIZE, SLOPE

#: The weights of the squared curvature, slope and size of the change in log σ. No target is stale, so they are light.
_BEND, _TENSION, _LEVEL = 7e-5, 0.02, 1e-4


def shifted(found: Fit, shift: float, until: float | None, maturity: float) -> Fit:
    """With the fitted implied volatilities raised, at all strikes and at the expiries up to ``until``.

    The result is smooth in the shift, and tends to ``found`` with it. It holds up to the ``maturity``. Where the shift
    would be an arbitrage, the result is as near to it as a local volatility can be.
    """
    old, last = found.local, found.expiries[-1]
    later = old.ends[old.ends > last][:-1]
    expiries = np.concatenate([found.expiries, later])
    expiries = expiries[: np.searchsorted(expiries, maturity * (1 - 1e-9)) + 1]
    local = dataclasses.replace(old, rows=old.rows.copy())
    before, after = (Bootstrap(old, found.carry, max(last, expiries[-1])) for _ in range(2))
    matrix = np.vstack([_BEND**0.5 * CURVATURE, _TENSION**0.5 * SLOPE, _LEVEL**0.5 * SIZE])
    for expiry in expiries:
        before.aim(expiry)
        after.aim(expiry)
        base, size = old.rows[before.periods[0]], shift * (until is None or expiry <= until * (1 + 1e-9))
        before.accept(base)
        k = old.widths[before.periods[-1]] * 1.5 * np.sinh(np.linspace(-2.5, 2.5, 81))
        vols = before.implied_vols(k)
        k, vols = k[vols > 0], vols[vols > 0]
        if np.interp(0.0, k, vols) + size <= 0.2 * np.interp(0.0, k, vols):
            raise InputError(
                f"A shift of {shift:g} leaves little or nothing of the volatility of {np.interp(0.0, k, vols):.3g} at "
                f"t = {expiry:.4g}. Give a fraction, such as -0.02 for two points."
            )
        vols = np.maximum(vols + size, 0.1 * vols)
        errors = errors_of(Quotes(np.full(len(k), expiry), k, vols, 0 * k, 0 * k), k)
        targets = Targets(*(part[is_telling(k, vols, expiry, errors)] for part in (k, vols, errors)))
        row = after.search(targets, base, (matrix, matrix @ base), (base.min() - 1.5, base.max() + 1.5), robust=False)
        after.accept(row)
        local.rows[after.periods] = row
    local.rows[local.ends > expiries[-1]] += row - base
    moved = shift * (found.quotes.times <= (until or np.inf) * (1 + 1e-9))
    quotes = found.quotes._replace(vols=found.quotes.vols + moved)
    return dataclasses.replace(found, local=local, quotes=quotes, fitted=found.fitted + moved)
