"""Numbers so large that they were probably meant in another unit: as percentages, or as days."""

import math
from collections.abc import Mapping

import numpy as np

from cbsde_pl.problem.piecewise import Piecewise

HIGH_VOLATILITY = 2.0
#: By key: the size from which a value is in doubt, and that for the root mean square over the claim's life. A
#: volatility may be high for a day, and a share may be very hard to borrow.
_LIMITS = {
    "sigma": (6.0, HIGH_VOLATILITY),
    "surface": (6.0, HIGH_VOLATILITY),
    "the implied yield": (math.inf, math.inf),
    "mu": (1.0, 1.0),
    "short_fee": (1.0, 1.0),
}
_RATE = (0.5, 0.5)
#: A maturity that is likelier to be in days than in years, beside a volatility that is plainly one for a year.
_MANY_YEARS, _YEARLY_VOLATILITY = 30, 0.08


def percent_caution(key: str, value: float) -> str:
    factors = " If they are discount factors, head their column discount_factor." * (
        0.5 < value <= 1 and key.startswith("driver")
    )
    return (
        f"{key} is {value:.4g}, which is {100 * value:.4g}%. Is a percent sign missing? "
        f"If {value:.4g}% is meant, write that, or {value / 100:.4g}.{factors}"
    )


def missing_percent_signs(schedules: list[Piecewise], maturity: float) -> list[str]:
    """A caution for each key."""
    found: dict[str, float] = {}
    for schedule in schedules:
        shares = schedule.shares(0.0, maturity).numpy()
        values = schedule.values.numpy()[shares > 0]
        most, typical = _LIMITS.get(schedule.name.rpartition(".")[2], _RATE)
        if values.size and (abs(values).max() >= most or np.sqrt(shares[shares > 0] @ values**2).max() >= typical):
            found[schedule.name] = float(values.flat[abs(values).argmax()])
    if found.get("driver.borrow") == found.get("driver.lend"):
        found.pop("driver.borrow", None)
    return [percent_caution(key, value) for key, value in found.items()]


def maturity_in_days(schedules: list[Piecewise], maturity: float) -> list[str]:
    sigmas = [float(s.mean(0.0, maturity).max()) for s in schedules if s.name.endswith(("sigma", "surface"))]
    note = (
        f"maturity is {maturity:g}, in the unit of time of the volatility, which looks like one for a year. "
        f"If it is in days, write {maturity:.0f}D."
    )
    return [note] * (maturity > _MANY_YEARS and max(sigmas, default=0) >= _YEARLY_VOLATILITY)


def times_out_of_reach(compared: Mapping[str, set[float]], maturity: float) -> list[str]:
    """From the numbers that each key's formula compares t with."""
    return [
        f"{key}: the time {time:.8g} is out of all reach of t, which runs to {maturity:.4g}. "
        "Give years, as in 30/365, or a date as YYYY-MM-DD."
        for key, times in compared.items()
        for time in sorted(times)
        if 7 <= abs(time) < math.inf and abs(time) > 10 * maturity
    ]
