"""The Greeks that a problem has."""

from typing import Any

import numpy as np

from cbsde_pl.problem.problem import Model

GREEKS = ("delta", "gamma", "theta", "vega", "rho", "dividend", "correlation", "limit")
#: Where there are many expiries, vega is for those up to each of these times.
_BUCKETS = np.array([1 / 12, 0.25, 0.5, 1, 2, 3, 5, 10])


def left_out(model: Model) -> dict[str, str]:
    """Those that it has not, each with the reason."""
    absent: dict[str, str] = {}
    if not model.dynamics.has_vega:
        reason = "There are no implied volatilities and correlations to move. A factor's sensitivity is in delta."
        absent |= dict.fromkeys(("vega", "correlation"), reason)
    if model.noises == 1:
        absent["correlation"] = "There is one asset."
    if not model.driver.schedules:
        absent |= dict.fromkeys(("rho", "dividend"), "The driver is the user's own, so it has no rates to move.")
    if model.constraint is None:
        absent["limit"] = "There is no limit."
    return absent


def vega_expiries(model: Model) -> list[float]:
    """The last expiry of each bucket of vega, or none for a market without surfaces.

    A bucket has the quotes that expire after those of the one before. The last has all that are left.
    """
    fits = [fit for fit in model.dynamics.market.fits if fit]
    if not fits:
        return []
    quoted, maturity = np.unique(np.concatenate([fit.expiries for fit in fits])), model.maturity
    early, late = quoted[quoted < maturity * (1 - 1e-9)], quoted[quoted >= maturity * (1 - 1e-9)]
    if len(early) > 4:
        # A listed expiry may fall a few weeks after its tenor.
        places = np.searchsorted(early, 1.06 * _BUCKETS[maturity > 1.06 * _BUCKETS], side="right") - 1
        early = early[np.unique(places[places >= 0])]
    return [*early.tolist(), float(late[0]) if len(late) else maturity]


def with_vega_by_expiry(greeks: dict[str, Any], expiries: list[float], up_to: Any, noise: Any) -> dict[str, Any]:
    """``greeks`` with ``vega_expiries`` and ``vega_by_expiry`` (expiries, d), whose rows sum to its ``vega``.

    ``up_to`` (expiries - 1, d) is the vega of ``Dynamics.shifted`` until each expiry but the last, with its ``noise``.
    """
    if not expiries:
        return greeks
    sums, errors = (
        np.vstack([np.zeros(len(whole)), np.reshape(part, (-1, len(whole))), whole])
        for part, whole in ((up_to, greeks["vega"]), (noise, greeks["noise"]["vega"]))
    )
    return greeks | {
        "vega_expiries": expiries,
        "vega_by_expiry": np.diff(sums, axis=0).tolist(),
        "noise": greeks["noise"] | {"vega_by_expiry": np.hypot(errors[1:], errors[:-1]).tolist()},
    }
