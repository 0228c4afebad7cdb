"""The Greeks that a problem has."""

from typing import Any

import numpy as np

from cbsde_pl.problem.problem import Model

GREEKS = ("delta", "gamma", "theta", "vega", "rho", "dividend", "correlation", "limit")


def left_out(model: Model) -> dict[str, str]:
    """Those that it has not, each with the reason."""
    absent: dict[str, str] = {}
    if not model.dynamics.has_vega:
        reason = "This market has no implied volatilities and correlations to move. A factor's sensitivity is in delta."
        absent |= dict.fromkeys(("vega", "correlation"), reason)
    if model.noises == 1:
        absent["correlation"] = "There is one asset."
    if not model.driver.schedules:
        absent |= dict.fromkeys(("rho", "dividend"), "The driver is the user's own, so it has no rates to move.")
    if model.constraint is None:
        absent["limit"] = "There is no limit."
    return absent
