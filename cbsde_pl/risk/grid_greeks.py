"""The Greeks at t = 0 and x0 from the grid. A parameter's is a difference of prices on the very same grids."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from cbsde_pl.grid.coefficients import Bump
from cbsde_pl.grid.induction import AS_STATED, Resolution, Variant
from cbsde_pl.grid.pricing import Estimate, Grids
from cbsde_pl.risk.names import GREEKS, left_out, vega_expiries, with_vega_by_expiry

#: The share of its own scale by which a parameter is moved.
_BUMP = 1e-3


def _derivative(grids: Grids, bump: Bump) -> Estimate:
    """One-sided, since a slope that is at its limit may have no price on the other side."""

    def slopes(resolutions: Sequence[Resolution], times: int = 1) -> list[np.ndarray]:
        wide = [resolution._replace(narrow=False) for resolution in resolutions]
        moved = Variant(bump._replace(size=times * bump.size))
        pairs = zip(grids.solve(wide, moved), grids.solve(wide, AS_STATED), strict=True)
        return [np.asarray((after.price - before.price) / (times * bump.size)) for after, before in pairs]

    found, coarse = grids.estimate(slopes, grids.ladder), [grids.coarsest]
    bend = slopes(coarse, 2)[0] - slopes(coarse)[0]
    return Estimate(found.value - bend, found.parts | {"bump": np.abs(bend) / 2})


def _rough_derivative(grids: Grids, bump: Bump) -> tuple[float, float]:
    """With its error, from the two coarsest grids."""
    rungs = [grids.coarsest, grids.ladder.rung(3)]
    pairs = zip(grids.solve(rungs, Variant(bump)), grids.solve(rungs, AS_STATED), strict=True)
    coarse, fine = ((after.price - before.price) / bump.size for after, before in pairs)
    return fine + 0.8 * (fine - coarse), abs(fine - coarse) + 0.01 * abs(fine)


def grid_greeks(grids: Grids) -> dict[str, Any]:
    """As a solution's, but what stands under ``noise`` is an error bar."""
    survey, model = grids.survey, grids.survey.model
    absent, dim, maturity = left_out(model), model.noises, model.maturity
    units = [min(spread.unit, 1.0) if spread.chart.power == 1 else 0.2 for spread in survey.spreads]
    traded = model.dynamics.is_traded.nonzero()[:, 0].tolist()
    bumps = {
        "vega": [
            Bump("vega" if model.dynamics.lognormal else "smile", (i,), _BUMP * units[i] / maturity**0.5)
            for i in range(dim)
        ],
        "rho": [Bump("rho", (), _BUMP * min(units) / maturity)],
        "dividend": [Bump("dividend", (i,), _BUMP * units[i] / maturity) for i in traded],
        "correlation": [Bump("correlation", pair, -_BUMP) for pair in itertools.combinations(range(dim), 2)],
        "limit": [Bump("limit", (), _BUMP)],
    }
    figures = {"delta": grids.hedge(), "gamma": grids.of("gamma"), "theta": grids.of("theta")}
    found = {name: np.stack([estimate.value, estimate.error]) for name, estimate in figures.items()}
    for name in (name for name in bumps if name not in absent):
        estimates = [_derivative(grids, bump) for bump in bumps[name]]
        found[name] = np.array([[each.value for each in estimates], [each.error for each in estimates]])
    if "correlation" in found:
        matrices = np.zeros((2, dim, dim))
        matrices[:, *np.triu_indices(dim, 1)] = found["correlation"]
        found["correlation"] = matrices + matrices.swapaxes(1, 2)
    found |= {name: found[name][:, 0] for name in ("rho", "limit") if name in found}
    kept = [name for name in GREEKS if name in found]
    greeks = {name: found[name][0].tolist() for name in kept} | {
        "noise": {name: found[name][1].tolist() for name in kept},
        "left_out": absent,
    }
    expiries = vega_expiries(model)
    parts = [_rough_derivative(grids, bump._replace(until=t)) for t in expiries[:-1] for bump in bumps["vega"]]
    return with_vega_by_expiry(greeks, expiries, *np.reshape(parts, (-1, 2)).T)
