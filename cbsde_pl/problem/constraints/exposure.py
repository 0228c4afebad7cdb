"""Limits in cash and in multiples of wealth, and limits in a market that has factors."""

from typing import Any

import torch
from torch import Tensor

from cbsde_pl.errors import InputError
from cbsde_pl.problem.constraints.base import Constraint


class Cash:
    """``limits``, a set or a list of sets, bound the cash in the assets: x·delta."""

    def __init__(self, limits: Any) -> None:
        self.limits = limits

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.limits!r})"


class Leverage:
    """``limits``, a set or a list of sets, bound the cash in the assets as multiples of wealth: x·delta / value."""

    def __init__(self, limits: Any) -> None:
        self.limits = limits

    __repr__ = Cash.__repr__


class Exposure(Constraint):
    """A set for the traded coordinates, as a constraint on the whole state. ``kind`` is Cash, Leverage or None."""

    def __init__(self, inner: Constraint, is_traded: Tensor, kind: type | None) -> None:
        self.inner, self.is_traded = inner, is_traded
        self.logarithmic, self.proportional = kind is not None, kind is Leverage
        self.separable, self.iterative = inner.separable, inner.iterative
        self._assets: list[int] | slice = slice(None) if is_traded.all() else is_traded.nonzero()[:, 0].tolist()

    def _with(self, whole: Tensor, assets: Tensor) -> Tensor:
        if isinstance(self._assets, slice):
            return assets
        whole = whole.clone()
        whole[..., self._assets] = assets
        return whole

    def support(self, y: Tensor) -> Tensor:
        return self.inner.support(y[..., self._assets])

    def quick_support(self, y: Tensor) -> Tensor:
        return self.inner.quick_support(y[..., self._assets])

    def project(self, p: Tensor) -> Tensor:
        return self._with(p, self.inner.project(p[..., self._assets]))

    def cheap_directions(self, dim: int) -> Tensor:
        cheap_directions = self.inner.cheap_directions(int(self.is_traded.sum()))
        return self._with(cheap_directions.new_zeros(len(cheap_directions), dim), cheap_directions)

    def movable(self, dim: int) -> Tensor:
        return self.is_traded

    def chart(self, x: Tensor) -> Tensor:
        return self._with(x, x[..., self._assets].clamp_min(1e-300).log()) if self.logarithmic else x

    def state(self, w: Tensor) -> Tensor:
        return self._with(w, w[..., self._assets].exp()) if self.logarithmic else w

    def stretch(self, x: Tensor) -> Tensor | float:
        return self._with(torch.ones_like(x), x[..., self._assets].clamp_min(1e-100)) if self.logarithmic else 1.0

    def per_share(self, x: Tensor, y: Tensor) -> Tensor | float:
        return self.stretch(x) / y[..., None].clamp_min(1e-100) if self.proportional else self.stretch(x)

    def hedge(self, x: Tensor, y: Tensor, gradient: Tensor) -> Tensor:
        scale = self.per_share(x, y)
        return self.project(gradient * scale) / scale


def require_nonnegative(payments: Tensor, size: float) -> None:
    if payments.min() < -1e-9 * size:
        raise InputError(
            "Leverage limits the holdings to multiples of wealth, which has no meaning where wealth is negative, and "
            "this claim can be negative. State the limit with Cash, or add enough cash to the claim to keep it ≥ 0."
        )
