"""``reference``: the grid's price and delta, as a second opinion on a trained run."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from cbsde_pl.api.pricing import price
from cbsde_pl.problem.problem import Problem


@dataclass(frozen=True)
class Reference:
    """The price with its error bar, and the holdings at t = 0 and x0."""

    price: float
    delta: list[float]
    error: float


def reference(
    problem: Problem, dates: int | str | Sequence[float] | None = None, *, settings: Mapping[str, Any] | None = None
) -> Reference:
    """``price`` with ``method="grid"``. The arguments are those of ``solve``."""
    quote = price(problem, dates, method="grid", settings=settings, progress=False)
    return Reference(quote.price, quote.delta, quote.result["error"])
