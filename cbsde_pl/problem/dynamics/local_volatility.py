"""Assets that each have a smile."""

import copy
import math
import os
from collections.abc import Iterator
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from cbsde_pl.errors import InputError
from cbsde_pl.formulas.scope import Parameters
from cbsde_pl.problem.curve import Curve, names_a_table, shown, term_structure
from cbsde_pl.problem.dynamics.base import Dynamics
from cbsde_pl.problem.dynamics.correlation import as_correlation, factored, lower_factor
from cbsde_pl.problem.dynamics.dividends import as_dividends
from cbsde_pl.problem.dynamics.quanto import Currencies, as_quanto
from cbsde_pl.problem.dynamics.smile import PLACES, Smile
from cbsde_pl.problem.dynamics.stepping import Edge
from cbsde_pl.problem.piecewise import Piecewise, shifted_vols
from cbsde_pl.problem.pillars import waits
from cbsde_pl.problem.vol_surface import VolSurface
from cbsde_pl.surfaces.carry import Carry
from cbsde_pl.surfaces.fit import Fit
from cbsde_pl.surfaces.local import place_of
from cbsde_pl.surfaces.shifts import shifted
from cbsde_pl.surfaces.transition import WIDEST_SCORE
from cbsde_pl.torch_state import torch_defaults


class LocalVolatility(Dynamics):
    """dXᵢ = μᵢXᵢ dt + σᵢ(t, Xᵢ)Xᵢ dWᵢ, with each σᵢ fitted so that the asset's quoted options have their prices.

    ``surface`` is a ``VolSurface`` or its file, or a number or a ``Curve`` for an asset without a smile, or a list
    with one of those for each asset. With no ``dividend``, a chain's forwards give the yield, and otherwise it is 0.
    The rest is as in ``BlackScholes``. The fit is made with the problem, at its x0 and its lending rate. Delta, gamma,
    rho and the other Greeks but vega then hold σᵢ(t, x) fixed as a function of the spot's level.

    Once bound, ``surface`` has the fits in place of the quotes. So a bound market may be given to another problem,
    and its local volatility and its yield stay the same whatever that problem's x0.
    """

    scheduled = True
    #: A shorter step is Euler's.
    _instant = 1e-7
    _mu: Piecewise
    _inverse: Tensor
    _smiles: list[Smile]
    #: The rates at which the assets grow in their own currencies.
    _growth: Piecewise

    @torch_defaults()
    def __init__(
        self,
        mu: Any,
        surface: Any,
        correlation: Any = None,
        dividend: Any = None,
        cash_dividends: Any = None,
        quanto: Any = None,
    ) -> None:
        self.cash_dividends, self.quanto = as_dividends(cash_dividends), as_quanto(quanto)
        self.mu = term_structure(mu, "dynamics.mu")
        self.dividend = None if dividend is None else term_structure(dividend, "dynamics.dividend")
        listed = isinstance(surface, list | tuple) or bool(getattr(surface, "ndim", 0))
        self.surface = [_as_surface(entry) for entry in surface] if listed else _as_surface(surface)
        self.correlation = as_correlation(correlation)
        self._factor: Tensor | None = None

    def bind(self, x0: Tensor, parameters: Parameters) -> Self:
        if (x0 <= 0).any():
            raise InputError("x0 must be positive under LocalVolatility. Use Diffusion for a state of either sign.")
        bound, dim = copy.copy(self), len(x0)
        bound.floor, bound.ceiling = x0 * 1e-30, torch.full_like(x0, torch.inf)
        bound.is_traded, bound.edges = torch.ones(dim, dtype=torch.bool), [Edge(i, 0.0, 1, 1.0) for i in range(dim)]
        bound._mu = Piecewise(self.mu, "dynamics.mu", dim)
        bound.yields = Piecewise(0.0 if self.dividend is None else self.dividend, "dynamics.dividend", dim)
        if self.correlation is not None:
            bound._factor, bound._inverse, bound.invertible = factored(self.correlation, dim)
        bound._take([Smile(source) for source in bound._fitted(x0)])
        return bound

    def _fitted(self, x0: Tensor) -> Iterator[Any]:
        """Each asset's source of volatility. It sets the rates of growth, and any yields that are implied."""
        dim, yields, growth = len(x0), list[Piecewise](), list[Piecewise]()
        entries = self.surface if isinstance(self.surface, list) else [self.surface]
        if len(entries) not in (1, dim):
            raise InputError(f"dynamics.surface has {len(entries)} entries for {dim} assets. Give one for each.")
        foreign = Currencies(self.quanto, self._mu, dim) if self.quanto else None
        for i, entry in enumerate(entries * (dim // len(entries))):
            rate = foreign.rate.column(i) if foreign and foreign.is_foreign[i] else self.lend or self._mu.column(i)
            paid = np.array([(t, cash) for axis, t, cash in self.cash_payouts() if axis == i]).reshape(-1, 2)
            own, implies = self.yields.column(i), self.dividend is None and self.lend is not None
            net = rate.less(own)
            if isinstance(entry, VolSurface):
                carry = Carry(float(x0[i]), net.ends, net.values[:, 0].numpy(), *paid.T.copy())
                try:
                    entry = entry.fitted(carry, rate.discount, implies)
                except InputError as error:
                    raise InputError(f"dynamics.surface{f'[{i}]' * (dim > 1)}: {error}") from None
            if implies and isinstance(entry, Fit) and len(entry.parity.times):
                net = Piecewise.of(entry.carry.ends, entry.carry.rates, "")
                own = rate.less(net)
            yields, growth = [*yields, own], [*growth, net]
            yield entry
        self._growth = Piecewise(growth, "", dim)
        self.yields = Piecewise(yields, "the implied yield", dim) if self.dividend is None else self.yields

    def _take(self, smiles: list[Smile]) -> None:
        self._smiles, self.surface = smiles, [smile.source for smile in smiles]
        ends = [np.append(smile.local.ends[:-1], smile.last) for smile in smiles]
        curves = [Piecewise.of(end, s.local.at_the_money, "") for end, s in zip(ends, smiles, strict=True)]
        #: At the forwards.
        self._sigma = Piecewise(curves, "dynamics.surface", len(smiles))
        self.currencies = Currencies(self.quanto, self._sigma, len(smiles)) if self.quanto else None
        self.steady = all(schedule.steady for schedule in self.schedules)
        self._tables: dict[tuple[int, ...], tuple[Tensor, ...]] = {}

    @property
    def fits(self) -> list[Fit | None]:
        return [smile.fit for smile in self._smiles]

    @property
    def schedules(self) -> list[Piecewise]:
        foreign = [self.currencies.rate, self.currencies.fx_vol] if self.currencies else []
        return [self._mu, self._sigma, self.yields, *foreign]

    def shifted(self, shifts: Tensor, until: float | None = None) -> Self:
        def raised(smile: Smile, size: float) -> Smile:
            if smile.fit:
                return Smile(shifted(smile.fit, size, until, self.maturity))
            return Smile(shifted_vols(smile.source, size, until, self.maturity))

        market, sizes = copy.copy(self), torch.as_tensor(shifts, dtype=torch.float64).expand(len(self.floor)).tolist()
        market._take([raised(smile, size) if size else smile for smile, size in zip(self._smiles, sizes, strict=True)])
        return market

    def drift_at(self, t: float, x: Tensor, h: float = 0.0) -> Tensor:
        return self._mu.mean(t, h).to(x) * x

    def relative_vol(self, t: float, x: Tensor) -> Tensor:
        """Each σᵢ(t, xᵢ): (n, d)."""
        periods = tuple(smile.local.period_at(t) for smile in self._smiles)
        if periods not in self._tables:
            vols = torch.cat([smile.vols[period] for smile, period in zip(self._smiles, periods, strict=True)])
            self._tables[periods] = (*self._frame(periods), vols, vols.diff(append=vols[-1:]))
        centres, widths, vols, slopes = (part.to(x) for part in self._tables[periods])
        position = (place_of(x.clamp_min(1e-35).log() - centres, widths) + 1) * ((PLACES - 1) / 2)
        cell = position.detach().nan_to_num().long()
        entry = cell + PLACES * torch.arange(len(periods), device=x.device)
        return torch.addcmul(vols.take(entry), slopes.take(entry), position - cell)

    def _frame(self, periods: tuple[int, ...]) -> Tensor:
        """The centres and the widths: (2, d)."""
        pairs = zip(self._smiles, periods, strict=True)
        return torch.from_numpy(np.array([(s.local.centres[i], s.local.widths[i]) for s, i in pairs]).T.copy())

    def quanto_skew(self, t: float, x: Tensor) -> Tensor | float:
        if not self.currencies:
            return 0.0
        return self.currencies.slopes(t).to(x) * (self.relative_vol(t, x) - self._sigma.mean(t).to(x))

    def vol_at(self, t: float, x: Tensor) -> Tensor:
        diagonal = self.relative_vol(t, x) * x
        return diagonal if self._factor is None else diagonal[..., None] * self._factor.to(x)

    def step(self, t: float, x: Tensor, h: float, db: Tensor, drift: Tensor | None = None) -> Tensor:
        """Each asset has its own exact law, to the accuracy of a table, at the quantile that its noise gives.

        So a step of a month is all but free of bias. What remains is in the joint law, and in a ``drift`` other than
        the pricing drift, whose excess is held at its value at the start. A new t or h takes some milliseconds.
        """
        if h < self._instant:
            return self._euler(t, x, h, db, drift)
        spans, rates = [smile.local.spans(t, h) for smile in self._smiles], self._growth.mean(t, h).tolist()
        tables = torch.stack([s.moves(*pair) for s, *pair in zip(self._smiles, spans, rates, strict=True)])
        centres, widths = self._frame(tuple(own[-1][0] for own in spans)).to(x)
        factor = self._factor_over(t, h)
        scores = (db if factor is None else db @ factor.to(db).T).to(x) / (WIDEST_SCORE * math.sqrt(h))
        where = torch.stack([scores.T, place_of(x.clamp_min(1e-35).log() - centres, widths).T], dim=2)
        moves = torch.nn.functional.grid_sample(tables.to(x)[:, None], where[:, None], "bilinear", "border", False)
        return x * (h * (self._mu.mean(t, h).to(x) if drift is None else drift / x) + moves[:, 0, 0].T).exp()

    def _factor_over(self, t: float, h: float) -> Tensor | None:
        """Assets whose volatilities are high at different times within a step are less correlated over it."""
        if self._factor is None or (shares := self._sigma.shares(t, h)).max() == 1:
            return self._factor
        covariance = (self._sigma.values.T * shares) @ self._sigma.values * (self._factor @ self._factor.T)
        return lower_factor(covariance) / covariance.diagonal().sqrt()[:, None]

    @property
    def rough(self) -> Self:
        market = copy.copy(self)
        market._instant = math.inf
        return market

    def _euler(self, t: float, x: Tensor, h: float, db: Tensor, drift: Tensor | None = None) -> Tensor:
        rate, sigma = self._mu.mean(t, h).to(x) if drift is None else drift / x, self.relative_vol(t + h / 2, x)
        return self.confine(x * (sigma * (self._correlated(db) - h / 2 * sigma) + rate * h).exp())

    def _correlated(self, db: Tensor) -> Tensor:
        return db if self._factor is None else db @ self._factor.to(db).T

    def displace(self, t: float, x: Tensor, db: Tensor) -> Tensor:
        return self._euler(t, x, 0.0, db)

    def diffuse(self, t: float, x: Tensor, db: Tensor) -> Tensor:
        return x * self.relative_vol(t, x) * self._correlated(db)

    def to_z(self, t: float, x: Tensor, delta: Tensor) -> Tensor:
        z = self.relative_vol(t, x) * x * delta
        return z if self._factor is None else z @ self._factor.to(x)

    def to_delta(self, t: float, x: Tensor, z: Tensor) -> Tensor:
        return (z if self._factor is None else z @ self._inverse.to(x)) / (self.relative_vol(t, x) * x)

    def __repr__(self) -> str:
        correlation = None if self.correlation is None else self.correlation.tolist()
        keys = ("dividend", "cash_dividends", "quanto")
        rest = "".join(f", {key}={shown(v)}" for key in keys if (v := getattr(self, key)) is not None)
        return f"LocalVolatility(mu={shown(self.mu)}, surface={shown(self.surface)}, correlation={correlation}{rest})"


def _as_surface(value: Any) -> Any:
    if isinstance(value, os.PathLike) or (isinstance(value, str) and names_a_table(value)):
        return VolSurface.from_csv(value)
    if isinstance(value, VolSurface | Fit):
        return value
    if not isinstance(value, Curve | float | int | np.number | Tensor):
        raise InputError(
            f"dynamics.surface has {value!r:.60}. Give a VolSurface or its file, a number or a Curve, or a list with "
            "one of them for each asset."
        )
    flat = term_structure(value, "dynamics.surface")
    if not waits(flat) and (Piecewise(flat, "dynamics.surface", 1).values <= 0).any():
        raise InputError(f"dynamics.surface is {shown(flat)}. A volatility must be positive, such as 0.2.")
    return flat
