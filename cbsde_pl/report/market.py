"""What was fitted to each asset's quotes, as plain data and as text."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cbsde_pl.problem.problem import Problem, model_of
from cbsde_pl.surfaces.fit import CALENDAR, MISSED, USED, WORTHLESS, Fit

_REASONS = {MISSED: "far from its neighbours", CALENDAR: "its expiry's variance is out of order"}


def named_fits(problem: Problem) -> dict[str, Fit]:
    """Those of the assets that have a surface."""
    fits = model_of(problem).dynamics.market.fits
    names = problem.names or [f"asset {i + 1}" for i in range(len(fits))]
    return {name: fit for name, fit in zip(names, fits, strict=False) if fit}


def fit_error(problem: Problem) -> dict[str, Any]:
    """For a result: each asset's error in volatility as `fit_error`, if any has a surface."""
    errors = [fit and fit.error for fit in model_of(problem).dynamics.market.fits]
    return {"fit_error": errors} if named_fits(problem) else {}


def fit_figures(fit: Fit) -> dict[str, Any]:
    """Volatilities and errors are fractions."""
    quotes, misses = fit.quotes, np.abs(fit.misses)
    implied = {t: {"implied_forward": f, "implied_rate": -np.log(d) / t} for t, f, d in zip(*fit.parity, strict=True)}
    expiries = []
    for t in np.unique(quotes.times).tolist():
        own = quotes.times == t
        judged = (fit.fitted - quotes.vols)[own & fit.judged]
        error = float(np.mean(judged**2) ** 0.5) if len(judged) else None
        row = {"t": t, "quotes": int(own.sum()), "forward": float(fit.carry.forward(t)), "error": error}
        expiries.append(row | {key: float(value) for key, value in implied.get(t, {}).items()})
    aside = [
        {"t": t, "strike": strike, "vol": vol, "fitted": fitted if fitted > 0 else None, "reason": _REASONS[fate]}
        for t, strike, vol, fitted, fate in zip(
            *(a.tolist() for a in (*quotes[:3], fit.fitted, fit.fates)), strict=True
        )
        if fate in _REASONS
    ]
    stale = np.flatnonzero((quotes.gaps != 0) & (fit.fates != MISSED))
    inside = [
        {"t": t, "strike": strike, "vol": None, "fitted": None}
        | {"reason": f"the {'call' if strike < fit.carry.forward(t) else 'put'} is {gap:+.4g} off put-call parity"}
        for t, strike, gap in zip(*(a[stale].tolist() for a in (*quotes[:2], quotes.gaps)), strict=True)
    ]
    return {
        "quotes": len(fit.fates),
        "used": int((fit.fates == USED).sum()),
        "judged": int(fit.judged.sum()),
        "worthless": int((fit.fates == WORTHLESS).sum()),
        "error": {"rms": fit.error, "median": float(np.median(misses)), "worst": float(misses.max())},
        "expiries": expiries,
        "off_parity": len(inside),
        "set_aside": [*inside, *aside],
    }


def fit_lines(found: Mapping[str, Any]) -> list[tuple[str, str]]:
    rms, median, worst = (f"{100 * error:.2g}" for error in found["error"].values())
    used = f"{found['used']:,} of {found['quotes']:,} used, at {len(found['expiries'])} expiries"
    aside, inside = len(found["set_aside"]) - found["off_parity"], found["off_parity"]
    used += f"; {aside:,} set aside" * bool(aside)
    used += f"; {found['worthless']:,} too far out to be worth anything" * bool(found["worthless"])
    used += f"; {inside:,} more, in the money, are stale" * bool(inside)
    among = f", over the {found['judged']:,} whose prices pin their volatility" * (found["judged"] < found["used"])
    return [("quotes", used), ("fit error", f"{rms} volatility points (RMS), median {median}, worst {worst}{among}")]


def expiry_rows(found: Mapping[str, Any]) -> list[dict[str, str]]:
    is_chain = any("implied_forward" in row for row in found["expiries"])
    return [
        {"expiry": _when(row["t"]), "quotes": str(row["quotes"]), "forward": f"{row['forward']:.6g}"}
        | ({"by parity": _shown(row.get("implied_forward"), ".6g")} if is_chain else {})
        | ({"its rate": _shown(row.get("implied_rate"), ".2%")} if is_chain else {})
        | {"error in points": _shown(row["error"] and 100 * row["error"], ".3f")}
        for row in found["expiries"]
    ]


def aside_rows(found: Mapping[str, Any]) -> list[dict[str, str]]:
    return [
        {"set aside": _when(row["t"]), "strike": f"{row['strike']:.6g}", "quoted": _shown(row["vol"], ".2%")}
        | {"fitted": _shown(row["fitted"], ".2%"), "why": row["reason"]}
        for row in found["set_aside"]
    ]


def _when(t: float) -> str:
    return f"t = {t:.4g} ({365 * t:.0f}D)"


def _shown(value: float | None, form: str) -> str:
    return "" if value is None else format(value, form)
