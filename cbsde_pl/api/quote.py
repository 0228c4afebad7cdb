"""Today's figures."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from cbsde_pl.errors import InputError
from cbsde_pl.problem.problem import Problem, model_of
from cbsde_pl.report.summary import aligned, html_table, result_lines, with_error
from cbsde_pl.report.understood import understood_lines
from cbsde_pl.torch_state import torch_defaults
from cbsde_pl.value_function import ValueFunction


class Source(Protocol):
    """What a method keeps after pricing, for the figures that take more work."""

    def greeks(self, paths: int | None = None, *, seed: int = 0) -> dict[str, Any]: ...

    def compare(self, *levels: str | float, seed: int = 0) -> dict[str, Any]: ...


@dataclass(frozen=True)
class Priced:
    """What a method found."""

    price: float
    error: float | None
    error_parts: dict[str, float]
    delta: list[float]
    warnings: Sequence[str]
    source: Source


class Quote:
    """The price and the hedge at t = 0 and x0, made by ``price``.

    Attributes:
        price: the least capital that covers the claim.
        error: the true price lies within this of ``price``, 19 times in 20.
        delta: the shares to hold, for each coordinate of the market.
        method: "grid" or "network".
        reason: why that method was taken.
        result: all of these, the error's parts and the warnings, as plain data.
    """

    def __init__(self, problem: Problem, method: str, reason: str, found: Priced) -> None:
        self.problem, self.method, self.reason, self._source = problem, method, reason, found.source
        self.price, self.error, self.delta = found.price, found.error, found.delta
        self.result: dict[str, Any] = {
            **{name: getattr(found, name) for name in ("price", "error", "error_parts", "delta")},
            **{"method": method, "reason": reason, "warnings": list(found.warnings)},
            "understood": dict(understood_lines(problem)),
        }

    @torch_defaults()
    def greeks(self, paths: int | None = None, *, seed: int = 0) -> dict[str, Any]:
        """As ``Solution.greeks``. On the grid ``noise`` holds error bars, and ``paths`` and ``seed`` are not used."""
        return self._source.greeks(paths, seed=seed)

    @torch_defaults()
    def compare(self, *levels: str | float, seed: int = 0) -> dict[str, Any]:
        """As ``Solution.compare``: the price without the limit, the ``reserve``, and the ``shifts`` of ``levels``."""
        if self.problem.constraint is None:
            raise InputError("This problem has no constraint, so there is no limit whose cost could be shown.")
        return self._source.compare(*levels, seed=seed)

    @torch_defaults()
    def endings(self, *, seed: int = 0) -> dict[str, Any]:
        """The ``chance`` that the claim ends at each of its ``dates``, and its ``expected_life``, by simulation.

        They are under the pricing measure, with each side choosing as the price assumes. ``noise`` has standard errors.
        """
        from cbsde_pl.risk.endings import endings

        return endings(model_of(self.problem), self._values_after, seed)

    def _values_after(self, times: Sequence[float]) -> Sequence[ValueFunction]:
        if not hasattr(self._source, "values_after"):
            raise InputError('When a claim with a choice ends is known from the grid alone. Use method="grid".')
        values: Sequence[ValueFunction] = self._source.values_after(times)
        return values

    def __str__(self) -> str:
        return aligned(quote_lines(self))

    def _repr_html_(self) -> str:
        return html_table(quote_lines(self))

    def __repr__(self) -> str:
        return f"Quote(price={with_error(self.price, self.error)}, method={self.method!r})"


def quote_lines(quote: Quote) -> list[tuple[str, str]]:
    method = ("method", f"{quote.method}, since {quote.reason}")
    return [*result_lines(quote.result), method, *quote.result["understood"].items()]
