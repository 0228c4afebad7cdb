"""The forward process dX = b(t, X) dt + σ(t, X) dB. States x are (n, d) and t is a float."""

import copy
import math
from collections.abc import Iterator, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from cbsde_pl.errors import InputError
from cbsde_pl.formulas.parser import Formula
from cbsde_pl.formulas.scope import Parameters
from cbsde_pl.problem.dynamics.quanto import Currencies
from cbsde_pl.problem.dynamics.stepping import Edge, bounded_step, times_vol
from cbsde_pl.problem.piecewise import Piecewise
from cbsde_pl.surfaces.fit import Fit


class Dynamics:
    """Subclasses give ``bind``, ``drift_at`` and ``vol_at``. The rest follows from those."""

    #: Whether ``step`` has the exact law for any step size.
    exact = False
    #: Whether each coordinate's drift and noise are in proportion to it.
    lognormal = False
    #: Whether its coefficients change with time only at the ends of its ``schedules``.
    scheduled = False
    #: Once bound, each (d,): the state space, and which coordinates are assets and not factors.
    floor: Tensor
    ceiling: Tensor
    is_traded: Tensor
    #: What a share earns, as a share of its price.
    yields: Piecewise
    #: Whether the coefficients are known not to depend on t, and whether σ is invertible.
    steady = False
    invertible = True

    #: As they were given: None, ``Dividends``, or a list with one of them for each asset.
    cash_dividends: Any = None
    #: Once bound: the currencies of quanto assets, if there are any.
    currencies: Currencies | None = None

    #: The bounds of the state space, if the step is not exact.
    edges: Sequence[Edge] = ()

    #: Of the problem that it is in: the lending rate, if the driver states one, and T.
    lend: Piecewise | None = None
    maturity = math.inf

    def within(self, lend: Piecewise | None, maturity: float) -> Self:
        """A copy that knows those."""
        market = copy.copy(self)
        market.lend, market.maturity = lend, maturity
        return market

    def bind(self, x0: Tensor, parameters: Parameters) -> Self:
        """A checked copy for the dimension of ``x0`` (d,)."""
        raise NotImplementedError

    def cautions(self, x0: Tensor) -> list[str]:
        """Signs that the market is not the one that was meant, beyond those of its ``schedules``."""
        return []

    @property
    def market(self) -> "Dynamics":
        """Without any memory of a claim."""
        return self

    @property
    def has_vega(self) -> bool:
        """Whether it has implied volatilities, so that it can be ``shifted``."""
        return type(self.market).shifted is not Dynamics.shifted

    def shifted(self, shifts: Tensor, until: float | None = None) -> "Dynamics":
        """Once bound: a copy with each asset's implied volatilities raised by ``shifts`` (assets,), which may be large.

        With ``until``, only those of expiries up to that time are raised. Forwards and correlations stay the same.
        A market is smooth in the shifts, so that vega is a difference. The copy's ``market`` may also be given to a
        Problem, at any x0: its volatility as a function of time and of the spot's level then stays as it is.
        """
        raise InputError(
            f"{type(self).__name__} has no implied volatilities to shift. Use BlackScholes or LocalVolatility, or "
            "change the market's own parameters."
        )

    @property
    def fits(self) -> list[Fit | None]:
        """Once bound: each asset's fitted surface, or None. It is empty for a market that has no surfaces."""
        return []

    @property
    def schedules(self) -> list[Piecewise]:
        return [self.yields]

    @property
    def formulas(self) -> list[Formula]:
        """Once bound: those of its coefficients that are formulas."""
        return []

    @property
    def is_quanto(self) -> Tensor:
        """Once bound: which coordinates grow at another currency's rate, and not at the lending rate: (d,)."""
        foreign = self.currencies.is_foreign if self.currencies else self.is_traded[:0]
        return torch.nn.functional.pad(foreign, (0, len(self.floor) - len(foreign)))

    def quanto_slopes(self, t: float) -> Tensor:
        """The derivative of each asset's growth rate under the pricing measure in its own volatility: (d,)."""
        slopes = self.currencies.slopes(t) if self.currencies else self.floor[:0]
        return torch.nn.functional.pad(slopes, (0, len(self.floor) - len(slopes)))

    def quanto_skew(self, t: float, x: Tensor) -> Tensor | float:
        """What a smile adds to the assets' growth rates under ``currencies``, at their states: (n, assets)."""
        return 0.0

    def cash_payouts(self) -> Iterator[tuple[int, float, float]]:
        """Once bound: the coordinate, the time and the amount of each cash dividend."""
        assets, given = self.is_traded.nonzero()[:, 0].tolist(), self.cash_dividends
        listed = given if isinstance(given, list) else [given] * len(assets)
        if len(listed) != len(assets):
            raise InputError(
                f"dynamics.cash_dividends has {len(listed)} entries for {len(assets)} assets. Give one for each asset, "
                "with all of its times and amounts, and none for an asset that pays nothing."
            )
        for axis, entry in zip(assets, listed, strict=True):
            for t, amount in zip(entry.times.tolist(), entry.amounts.tolist(), strict=True) if entry else ():
                yield axis, t, amount

    def drift_at(self, t: float, x: Tensor, h: float = 0.0) -> Tensor:
        """b(·, x) over the time from t to t + h: (n, d)."""
        raise NotImplementedError

    def vol_at(self, t: float, x: Tensor) -> Tensor:
        """σ(t, x): (n, d) for a diagonal, or (n, d, d)."""
        raise NotImplementedError

    def step(self, t: float, x: Tensor, h: float, db: Tensor, drift: Tensor | None = None) -> Tensor:
        """The state at t + h, given the Brownian increments ``db`` (n, d). ``drift`` (n, d) replaces b."""
        drift = self.drift_at(t, x, h) if drift is None else drift
        # Half-way along the drift, so that a state on a bound where σ vanishes leaves it with the right variance.
        vol = self.vol_at(t + h / 2, self.confine(x.add(drift, alpha=h / 2)))
        return self.confine(bounded_step(self.edges, x.add(drift, alpha=h), vol, db, h))

    @property
    def rough(self) -> "Dynamics":
        """For a few paths that only show how far the market goes: its ``step`` prepares nothing for a new t or h."""
        return self

    def displace(self, t: float, x: Tensor, db: Tensor) -> Tensor:
        """Where the increments ``db`` (n, d) take the state in no time."""
        return self.step(t, x, 0.0, db) if self.exact else self.confine(x + self.diffuse(t, x, db))

    def diffuse(self, t: float, x: Tensor, db: Tensor) -> Tensor:
        """σ·db: (n, d)."""
        return times_vol(self.vol_at(t, x), db)

    def confine(self, x: Tensor) -> Tensor:
        """The nearest points of the state space."""
        return x.clamp(self.floor.to(x), self.ceiling.to(x))

    def to_z(self, t: float, x: Tensor, delta: Tensor) -> Tensor:
        """σᵀ·delta: (n, d)."""
        vol = self.vol_at(t, x)
        return vol * delta if vol.ndim == 2 else (delta[:, None] @ vol)[:, 0]

    def to_delta(self, t: float, x: Tensor, z: Tensor) -> Tensor:
        """The shares held, which are the shortest solution of σᵀ·delta = z: (n, d)."""
        vol = self.vol_at(t, x)
        if vol.ndim == 2:
            return z / vol.masked_fill(vol == 0, torch.inf)
        if self.invertible:
            delta, singular = torch.linalg.solve_ex(vol.mT, z[..., None])
            if not singular.any():
                return delta[..., 0]
        return (torch.linalg.pinv(vol.mT, rtol=1e-10) @ z[..., None])[..., 0]
