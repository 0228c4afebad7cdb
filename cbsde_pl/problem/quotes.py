"""The kinds of number that a curve is quoted in, the headers that name them, and their forward values."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from cbsde_pl.errors import InputError


def _slopes(times: Tensor, totals: Tensor) -> Tensor:
    """Between the ``times`` (k, 1), of ``totals`` (k, d) that start from 0."""
    return totals.diff(dim=0, prepend=0 * totals[:1]) / times.diff(dim=0, prepend=0 * times[:1])


def _of_zero_rates(times: Tensor, rates: Tensor) -> Tensor:
    return _slopes(times, rates * times)


def _of_factors(times: Tensor, factors: Tensor) -> Tensor:
    return _slopes(times, -factors.log())


def _of_implied_vols(times: Tensor, vols: Tensor) -> Tensor:
    return _slopes(times, vols**2 * times).sqrt()


@dataclass(frozen=True)
class Kind:
    """``measures`` is "rate", "volatility" or None for either. ``forward`` takes times (k, 1) and quotes (k, d)."""

    name: str
    measures: str | None
    meaning: str
    forward: Callable[[Tensor, Tensor], Tensor] | None = None


_HOLDS = "each holding up to its time"
FORWARD_VALUES = Kind("forward values", None, _HOLDS)
FORWARD_RATES = Kind("forward rates", "rate", _HOLDS)
FORWARD_VOLS = Kind("forward volatilities", "volatility", _HOLDS)
ZERO_RATES = Kind("zero rates", "rate", "continuously compounded", _of_zero_rates)
DISCOUNT_FACTORS = Kind("discount factors", "rate", "log-linear in time", _of_factors)
IMPLIED_VOLS = Kind("implied volatilities", "volatility", "linear in total variance", _of_implied_vols)

_VOL = r"(vol|vols|volatility|volatilities|sigma|σ)"
_UNIT = r"%|\b(in|pct|per ?cent|bps?|basis points|p a|mid|curve)\b"
#: Tried in order on a header's words. Those anchored at both ends say no more than that the values are plain ones.
_HEADERS = (
    (r"\b(par|swap|var|variance|normal|price|prices|points)\b", None),
    (rf"\b(forward|fwd|local|loc|instantaneous) ?(implied )?{_VOL}\b|^lv$", FORWARD_VOLS),
    (rf"\b(implied|impl|imp|atmf?|black|bs|term|i) ?{_VOL}\b|\biv\b|\b{_VOL} (implied|atmf?)\b", IMPLIED_VOLS),
    (r"^(implied|atmf?)$", IMPLIED_VOLS),
    (r"\b(dfs?|disc(ount)? ?fact(or)?s?)\b|^(discounts?|p 0 t)$", DISCOUNT_FACTORS),
    (r"\b(zeros?|zero ?(coupon ?)?(rate|yield)s?|spot ?rates?|zc|zr)\b", ZERO_RATES),
    (r"\b(forward|fwd|short|instantaneous) ?(rate|yield)s?\b", FORWARD_RATES),
    (rf"^{_VOL}$", FORWARD_VOLS),
    (r"^(rates?|r|q|mu|drift|lend|borrow|dividends?|div|dividend yield|short ?fee|fee)$", FORWARD_RATES),
    (r"^(values?|(forward|fwd)s?( ?values?)?)$", FORWARD_VALUES),
)


def _words(header: str) -> str:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header).lower()
    return " ".join(re.sub(_UNIT, " ", re.sub(r"[^\w%]|_", " ", spaced)).split())


def kind_in(header: str) -> Kind | None:
    """What a column's header says that it holds, if it is known."""
    words = _words(header)
    kind = next((kind for pattern, kind in _HEADERS if re.search(pattern, words)), None)
    if kind is ZERO_RATES and re.search(r"\b(annual(ly)?|semi\w*|quarterly|monthly|simple)\b", words):
        raise InputError(
            f"The column {header} holds rates that are not compounded continuously. Give discount factors, or "
            "continuous zero rates: n·log(1 + r/n) for a rate r that is compounded n times a year."
        )
    return kind


def says_forward(header: str) -> bool:
    """Whether a header of forward values says so, and is not merely `rate` or `vol`."""
    return bool(re.search("forward|fwd|local|short ?rate|instantaneous", _words(header)))


def forward_values(kind: Kind, times: Tensor, quotes: Tensor, labels: Sequence[str]) -> Tensor:
    """The values that hold up to each of the positive ``times`` (k,), in the shape of ``quotes``: (k,) or (k, d)."""
    if kind.forward is None:
        return quotes
    if times.isinf().any():
        raise InputError(f"The times of {kind.name} must be finite. Give the last quote's own time.")
    if kind is DISCOUNT_FACTORS and (quotes > 2).any():
        raise InputError(f"A discount factor is {quotes.max():g}. Give the price of 1, such as 0.97 or 97%.")
    values = kind.forward(times[:, None], quotes.reshape(len(times), -1))
    for row in (~(values > 0)).any(1).nonzero()[:1, 0] if kind is IMPLIED_VOLS else ():
        raise InputError(
            f"The implied volatility at {labels[row]} has no more total variance, vol²·t, than that at "
            f"{labels[row - 1]}, which is an arbitrage. Mend or drop one of the two quotes."
        )
    return values.reshape(quotes.shape)


def rebased(times: Tensor, factors: Tensor) -> Tensor:
    """Discount factors (k,) or (k, d) that begin at t ≤ 0, as those from t = 0."""
    last = int((times <= 0).sum()) - 1
    share = -times[last] / (times[last + 1] - times[last])
    return factors / torch.lerp(factors[last].log(), factors[last + 1].log(), share).exp()
