"""The market's drift and covariance on a mesh, each only along the axes that it depends on."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from cbsde_pl.grid.mesh import Mesh
from cbsde_pl.problem.book import with_more
from cbsde_pl.problem.problem import Model

#: For each pair i ≤ j, the axes on which the covariance depends, and for i = j the drift too. None if it is 0.
Dependence = dict[tuple[int, int], tuple[int, ...] | None]
_CLOSE = 0.85


class Bump(NamedTuple):
    """A shift of a parameter: "vega" or "dividend" of ``assets[0]``, "correlation" of two assets, "rho" or "limit".

    "smile" is one of that asset's implied volatilities, for the expiries up to ``until``. It makes another model.
    """

    name: str = ""
    assets: tuple[int, ...] = ()
    size: float = 0.0
    until: float | None = None

    def applied(self, model: Model) -> Model:
        """With the part of the shift that lies in the model. ``Coefficients`` and the limits make the rest."""
        if self.name == "quantity":
            return with_more(model, self.assets[0], self.size)
        if self.name == "smile":
            return model.shifted(self.size * torch.eye(model.noises, dtype=torch.float64)[self.assets[0]], self.until)
        return model.with_rate_shift(self.size) if self.name == "rho" else model


def _moments(model: Model, t: float, x: Tensor) -> tuple[Tensor, Tensor]:
    """The pricing drift (n, noises) and the covariance (n, noises, noises)."""
    vol = model.dynamics.market.vol_at(t, x[:, : model.noises])
    vol = vol.diag_embed() if vol.ndim == 2 else vol
    return model.driver.pricing_drift(t, x)[:, : model.noises], (vol[:, :, None] * vol[:, None]).sum(3)


def _pairs(model: Model) -> Iterator[tuple[int, int]]:
    return itertools.combinations_with_replacement(range(model.noises), 2)


def dependence(model: Model, x: Tensor) -> Dependence:
    """From a sample x (n, d), whose coordinates are exchanged one at a time."""
    found: dict[tuple[int, int], set[int]] = {(i, i): {i} for i in range(model.noises)}
    shares = (0.5,) if model.dynamics.steady else (0.02, 0.2, 0.4, 0.6, 0.8, 0.98)
    for t, axis in itertools.product((share * model.maturity for share in shares), range(model.noises)):
        other = x.clone()
        other[:, axis] = x[:, axis].roll(7)
        (drift, covariance), changed = _moments(model, t, x), _moments(model, t, other)
        moved = ~torch.isclose(covariance, changed[1], rtol=1e-12, atol=0).all(0)
        moved |= (~torch.isclose(drift, changed[0], rtol=1e-12, atol=0).all(0)).diag()
        for i, j in (pair for pair in _pairs(model) if covariance[:, *pair].any() or pair[0] == pair[1]):
            found.setdefault((i, j), {i, j}).update([axis] * bool(moved[i, j]))
    return {pair: tuple(sorted(found[pair])) if pair in found else None for pair in _pairs(model)}


def close_pairs(model: Model) -> set[tuple[int, int]]:
    """The assets with smiles that all but move as one. Their mixed term takes its differences along that direction.

    Central differences spread a kink between the two, which shifts delta from one to the other. Without smiles that is
    too little to pay for the further work.
    """
    if not any(model.dynamics.market.fits):
        return set()
    covariance = _moments(model, model.maturity / 2, model.x0[None])[1][0]
    pairs = itertools.combinations(range(model.noises), 2)
    return {(i, j) for i, j in pairs if covariance[i, j] ** 2 > _CLOSE**2 * covariance[i, i] * covariance[j, j]}


class Coefficients:
    """At a time. Each array broadcasts over values on ``mesh``. ``covariance`` has the pairs for which it is not 0."""

    def __init__(self, model: Model, depends: Dependence, mesh: Mesh, t: float, bump: Bump) -> None:
        self.drift: dict[int, np.ndarray] = {}
        self.covariance: dict[tuple[int, int], np.ndarray] = {}
        for (i, j), axes in depends.items():
            if not (axes := axes or (bump.assets if bump.assets == (i, j) else None)):
                continue
            part = Mesh([mesh.axes[k] if k in axes else x[None] for k, x in enumerate(model.x0.numpy())], mesh.noises)
            drift, covariance = (moment.numpy() for moment in _moments(model, t, part.points))
            x = part.points.numpy()
            covariance = _bumped(covariance, x, i, j, bump) if bump.name else covariance[:, i, j]
            self.covariance[i, j] = covariance.reshape(part.shape)
            if i == j:
                self.drift[i] = (drift[:, i] + _growth(model, t, i, bump) * bump.size * x[:, i]).reshape(part.shape)


def _growth(model: Model, t: float, asset: int, bump: Bump) -> float:
    """The derivative of an asset's rate of growth in the parameter."""
    dynamics = model.dynamics
    if bump.name == "rho":
        return float(dynamics.is_traded[asset] & ~dynamics.is_quanto[asset])
    if bump.assets != (asset,) or bump.name == "smile":
        return 0.0
    return -1.0 if bump.name == "dividend" else float(dynamics.quanto_slopes(t)[asset])


def _bumped(covariance: np.ndarray, x: np.ndarray, i: int, j: int, bump: Bump) -> np.ndarray:
    entry, noise = covariance[:, i, j], {k: np.sqrt(covariance[:, k, k]) for k in (i, j)}
    if bump.name == "correlation" and bump.assets == (i, j):
        return entry + bump.size * noise[i] * noise[j]
    for k in (k for k in (i, j) if bump.name == "vega" and bump.assets == (k,)):
        entry = entry * (1 + bump.size * x[:, k] / noise[k])
    return entry


class Stiffness(NamedTuple):
    """How strongly the driver acts over the claim's life: as a rate, and as a drift in standard deviations."""

    rate: float
    drift: float


def stiffness(model: Model, x: Tensor, size: float) -> Stiffness:
    """Of what is left of the driver under the pricing drift, at the states x (n, d)."""
    if model.driver.affine:
        return Stiffness(0.0, 0.0)
    t, random = model.maturity / 2, torch.Generator().manual_seed(0)
    spread = x[:, : model.noises].std(0).clamp_min(1e-300)
    delta = torch.randn(len(x), model.noises, dtype=torch.float64, generator=random) * 2 * size / spread
    y, delta = model.payoff(x), torch.nn.functional.pad(delta, (0, len(model.memory)))
    base, more_wealth, more_shares = (
        model.driver.reduced(t, x, y + 1e-5 * size * (k == 1), delta * (1 + 1e-5 * (k == 2))) for k in range(3)
    )
    z = model.dynamics.to_z(t, x, delta).norm(dim=1)
    rate, drift = (more_wealth - base).abs() / (1e-5 * size), ((more_shares - base).abs() / (1e-5 * z)).nan_to_num(0, 0)
    return Stiffness(float(rate.quantile(0.9)) * model.maturity, float(drift.quantile(0.9)) * model.maturity**0.5)
