"""Assets that are quoted in another currency than the claim pays in."""

from typing import Any

import torch
from torch import Tensor

from cbsde_pl.errors import InputError
from cbsde_pl.formulas.values import per_asset, vector
from cbsde_pl.problem.curve import shown, term_structure
from cbsde_pl.problem.piecewise import Piecewise
from cbsde_pl.problem.pillars import waits
from cbsde_pl.torch_state import torch_defaults

_KEY = "dynamics.quanto"


class Quanto:
    """An asset whose price counts in the claim's currency at a fixed rate of 1.

    Args:
        rate: the interest rate of the asset's own currency: a number or a ``Curve``.
        fx_vol: the volatility of the exchange rate: a number or a ``Curve``.
        correlation: of the asset with the price of its currency in the claim's currency.
    """

    @torch_defaults()
    def __init__(self, rate: Any, fx_vol: Any, correlation: Any) -> None:
        self.rate, self.fx_vol = term_structure(rate, f"{_KEY}.rate"), term_structure(fx_vol, f"{_KEY}.fx_vol")
        self.correlation = vector(correlation, f"{_KEY}.correlation")
        if (self.correlation.abs() > 1).any():
            raise InputError(f"{_KEY}.correlation is {shown(self.correlation)}. A correlation lies between -1 and 1.")
        if not waits(self.fx_vol) and (Piecewise(self.fx_vol, f"{_KEY}.fx_vol").values < 0).any():
            raise InputError(f"{_KEY}.fx_vol is {shown(self.fx_vol)}. A volatility is not negative.")

    def __repr__(self) -> str:
        return f"Quanto(rate={shown(self.rate)}, fx_vol={shown(self.fx_vol)}, correlation={shown(self.correlation)})"


def as_quanto(value: Any) -> Any:
    """None or a ``Quanto``, or a list with one of them for each asset."""
    entries = list(value) if isinstance(value, list | tuple) else [value]
    if not all(entry is None or isinstance(entry, Quanto) for entry in entries):
        raise InputError(
            f"{_KEY} is {value!r:.60}. Give Quanto(rate, fx_vol, correlation), or a list with one for each asset."
        )
    return None if not any(entries) else entries if isinstance(value, list | tuple) else value


class Currencies:
    """The ``Quanto`` of each asset, for a market with the volatilities ``sigma``."""

    def __init__(self, quanto: Any, sigma: Piecewise, dim: int) -> None:
        if isinstance(quanto, list):
            if len(quanto) != dim:
                raise InputError(
                    f"{_KEY} has {len(quanto)} entries for {dim} assets. Give one for each, and none for an asset in "
                    "the claim's own currency."
                )
            entries = [entry or Quanto(0, 0, 0) for entry in quanto]
            rate, fx_vol = [entry.rate for entry in entries], [entry.fx_vol for entry in entries]
            correlation = torch.cat([entry.correlation for entry in entries])
            self.is_foreign = torch.tensor([entry is not None for entry in quanto])
        else:
            rate, fx_vol, correlation = quanto.rate, quanto.fx_vol, quanto.correlation
            self.is_foreign = torch.ones(dim, dtype=torch.bool)
        self.rate, self.fx_vol = Piecewise(rate, f"{_KEY}.rate", dim), Piecewise(fx_vol, f"{_KEY}.fx_vol", dim)
        self._correlation, self._product = per_asset(correlation, dim, f"{_KEY}.correlation"), sigma.times(self.fx_vol)

    def growth(self, t: float, h: float) -> Tensor:
        """Before any yield, over the time from t to t + h: (d,)."""
        return self.rate.mean(t, h) - self._correlation * self._product.mean(t, h)

    def slopes(self, t: float) -> Tensor:
        """Of ``growth`` in each asset's own volatility: (d,)."""
        return -self._correlation * self.fx_vol.mean(t)
