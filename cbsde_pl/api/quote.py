"""Today's figures."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from cbsde_pl.api.ladder import AtSpot, Cell, Ladder, ladder_of, profile
from cbsde_pl.errors import InputError
from cbsde_pl.problem.problem import Problem, model_of
from cbsde_pl.report.market import fit_error
from cbsde_pl.report.summary import aligned, html_table, result_lines, with_error
from cbsde_pl.report.understood import understood_lines
from cbsde_pl.storage.output import output_file, writable
from cbsde_pl.torch_state import torch_defaults
from cbsde_pl.value_function import ValueFunction

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Source(Protocol):
    """What a method keeps after pricing, for the figures that take more work."""

    def greeks(self, paths: int | None = None, *, seed: int = 0) -> dict[str, Any]: ...

    def compare(self, *levels: str | float, seed: int = 0) -> dict[str, Any]: ...


@runtime_checkable
class OverTheSpots(Protocol):
    """A source that has today's figures at other spots too, or None where they are poor."""

    def at_spot(self, x: Sequence[float]) -> Cell | None: ...

    def spot_shifts(self) -> list[float]: ...

    def free(self) -> "OverTheSpots": ...


@dataclass(frozen=True)
class Priced:
    """What a method found."""

    price: float
    error: float | None
    error_parts: dict[str, float]
    delta: list[float]
    warnings: Sequence[str]
    source: Source
    #: Of a book: a seed -> each trade's marginal cost and its error.
    margins: Callable[[int], list[tuple[float, float]]] | None = None


class Chosen(NamedTuple):
    """The method that was taken and why, and what it found."""

    method: str
    reason: str
    found: Priced


class Quote:
    """The price and the hedge at t = 0 and x0, made by ``price``.

    Attributes:
        price: the least capital that covers the claim, or for a bid the most that can be paid for it.
        error: the true price lies within this of ``price``, 19 times in 20.
        delta: the slope of ``price`` in each coordinate of the market: the shares that a seller holds or a buyer owes.
        side: "offer" or "bid".
        method: "grid" or "network".
        reason: why that method was taken.
        result: all of these, the error's parts and the warnings, as plain data.
    """

    def __init__(
        self, problem: Problem, side: str, claim: Problem, chosen: Chosen, again: Callable[[Problem], Chosen]
    ) -> None:
        """``claim`` is what was priced, which for a bid is minus ``problem``. ``again`` prices another alike."""
        self.problem, self.side, (self.method, self.reason, found) = problem, side, chosen
        self._claim, self._found, self._source, self._again = claim, found, found.source, again
        self._sign = -1 if side == "bid" else 1
        self.price, self.error, self.delta = self._signed(found.price), found.error, self._signed(found.delta)
        self.result: dict[str, Any] = {
            **{"price": self.price, "error": self.error, "error_parts": found.error_parts, "delta": self.delta},
            **{"side": side, "method": self.method, "reason": self.reason, "warnings": list(found.warnings)},
            **({"names": problem.names} if problem.names else {}),
            **fit_error(problem),
            "understood": dict(understood_lines(problem)),
        }

    def _signed(self, figures: Any) -> Any:
        return (self._sign * np.asarray(figures) + 0.0).tolist()

    @torch_defaults()
    def greeks(self, paths: int | None = None, *, seed: int = 0) -> dict[str, Any]:
        """As ``Solution.greeks``. On the grid ``noise`` holds error bars, and ``paths`` and ``seed`` are not used."""
        found = self._source.greeks(paths, seed=seed)
        return found | {name: self._signed(found[name]) for name in found["noise"]}

    @torch_defaults()
    def compare(self, *levels: str | float, seed: int = 0) -> dict[str, Any]:
        """As ``Solution.compare``: the price without the limit, the ``reserve``, and the ``shifts`` of ``levels``."""
        if self.problem.constraint is None:
            raise InputError("This problem has no constraint, so there is no limit whose cost could be shown.")
        found = self._source.compare(*levels, seed=seed)
        return found | {name: self._signed(found[name]) for name in ("price", "unconstrained")}

    @torch_defaults()
    def ladder(self, spot: Sequence[float] | None = None, vol: Sequence[float] | None = None) -> Ladder:
        """The price, delta and the use of the limit for each pair of shifts, as rows that print, plot and save.

        Args:
            spot: shares by which all spots move together, such as -0.1. The claim's levels stay where they are, and so
                does the volatility at each level of the spot. By default they are -10% to 10%.
            vol: amounts that are added to all implied volatilities, such as 0.02. By default there is none.
        """

        def pricer(problem: Problem) -> AtSpot:
            found = self._found if problem is self._claim else self._again(problem).found
            elsewhere = found.source.at_spot if isinstance(found.source, OverTheSpots) else lambda x: None
            return lambda x: Cell(found.price, found.error, found.delta) if x == problem.x0 else elsewhere(x)

        return ladder_of(self._claim, self._sign, pricer, (-0.1, -0.05, 0, 0.05, 0.1) if spot is None else spot, vol)

    @torch_defaults()
    def marginal_costs(self, *, seed: int = 0) -> list[dict[str, Any]]:
        """For each trade of a book its ``name``, ``quantity``, ``marginal_cost`` and that one's ``error``.

        The cost is the derivative of the price in the quantity: what selling a little more of it adds, for one unit.
        On the grid ``error`` is an error bar. From the networks it is twice the paths' noise alone.
        """
        if not (self.problem.trades and self._found.margins):
            raise InputError("Only a book has marginal costs. Make one with netted.")
        pairs = zip(self.problem.trades, self._found.margins(seed), strict=True)
        return [
            {"name": terms["name"], "quantity": terms["quantity"], "marginal_cost": self.problem.quantity * cost}
            | {"error": abs(self.problem.quantity) * error}
            for terms, (cost, error) in pairs
        ]

    @torch_defaults()
    def endings(self, *, seed: int = 0) -> dict[str, Any]:
        """The ``chance`` that the claim ends at each of its ``dates``, and its ``expected_life``, by simulation.

        They are under the pricing measure, with each side choosing as the price assumes. ``noise`` has standard errors.
        """
        if self.problem.trades:
            raise InputError("A book lasts until its last maturity. Ask for the endings of one of its trades.")
        from cbsde_pl.risk.endings import endings

        return endings(model_of(self._claim), self._values_after, seed)

    def _values_after(self, times: Sequence[float]) -> Sequence[ValueFunction]:
        if not hasattr(self._source, "values_after"):
            raise InputError('When a claim with a choice ends is known from the grid alone. Use method="grid".')
        values: Sequence[ValueFunction] = self._source.values_after(times)
        return values

    @torch_defaults()
    def plot(self) -> "Figure":
        """Price, delta and the use of the limit over the spots, with and without the limit. It needs the grid."""
        from cbsde_pl.report.quote_page import over_the_spot  # matplotlib takes a second to import

        if not isinstance(self._source, OverTheSpots):
            raise InputError("Only the grid has prices at other spots at hand. Draw a ladder instead.")
        sources = [self._source, *([] if self.problem.constraint is None else [self._source.free()])]
        rows, *free = (profile(self._claim, self._sign, s.at_spot, self._source.spot_shifts()) for s in sources)
        return over_the_spot(self.problem, rows, free[0] if free else [])

    @torch_defaults()
    def report(
        self, path: str | os.PathLike[str], *, title: str = "", figures: Mapping[str, Any] | None = None
    ) -> Path:
        """Write one HTML page with the reserve, the Greeks and the term sheet. Returns its path.

        ``figures`` may hold what ``greeks``, ``compare`` and ``endings`` gave, by those names, to save their work.
        """
        from cbsde_pl.report.quote_page import quote_page

        file, problem, on_grid = writable(path), self.problem, isinstance(self._source, OverTheSpots)
        wanted: dict[str, Callable[[], Any]] = {"greeks": self.greeks}
        wanted |= {"compare": self.compare} if problem.constraint is not None else {}
        wanted |= {"trades": self.marginal_costs} if problem.trades else {}
        wanted |= {"endings": self.endings} if any(event.may_end for event in problem.events) else {}
        found = {**self.result, **(figures or {})}
        found |= {name: work() for name, work in wanted.items() if name not in found}
        text = quote_page(problem, title or "A price under a limit", found, self.plot() if on_grid else None)
        with output_file(file) as page:
            page.write(text)
        return file

    def __str__(self) -> str:
        return aligned(quote_lines(self))

    def _repr_html_(self) -> str:
        return html_table(quote_lines(self))

    def __repr__(self) -> str:
        return f"Quote(price={with_error(self.price, self.error)}, method={self.method!r})"


def quote_lines(quote: Quote) -> list[tuple[str, str]]:
    method = ("method", f"{quote.method}, since {quote.reason}")
    return [*result_lines(quote.result), method, *quote.result["understood"].items()]
