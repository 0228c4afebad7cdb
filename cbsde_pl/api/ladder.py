"""A quote over shifts of the spots and of the volatilities."""

import csv
import dataclasses
import os
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from cbsde_pl.errors import InputError
from cbsde_pl.formulas.values import numbers
from cbsde_pl.problem.problem import Model, Problem, model_of
from cbsde_pl.report.summary import aligned_table, asset_labels, html_table, with_error
from cbsde_pl.risk.limit_use import limit_use
from cbsde_pl.storage.output import output_file

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_CELLS = 2_500


class Cell(NamedTuple):
    price: float
    error: float | None
    delta: list[float]


#: The figures at a state of the market, where they cost nothing more than a price, as at x0. A Pricer makes that price.
AtSpot = Callable[[Sequence[float]], Cell | None]
Pricer = Callable[[Problem], AtSpot]


class Ladder(list[dict[str, Any]]):
    """A row for each pair of shifts: ``spot``, ``vol``, ``price``, ``error``, ``delta`` and ``limit_use``."""

    #: Of the entries of ``delta``.
    names: list[str]

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """With a column of delta for each asset."""
        header = ["spot", "vol", "price", "error", *self._delta_columns("_"), "limit_use"]
        rows = ([r["spot"], r["vol"], r["price"], r["error"], *r["delta"], r["limit_use"]] for r in self)
        with output_file(path) as file:
            csv.writer(file, lineterminator="\n").writerows([header, *rows])

    def plot(self) -> "Figure":
        """Heat maps of the price, delta and the use of the limit."""
        from cbsde_pl.report.ladder_figure import heat_maps

        return heat_maps(self, self._delta_columns(" "))

    def _delta_columns(self, separator: str) -> list[str]:
        return ["delta"] if len(self.names) == 1 else [f"delta{separator}{name}" for name in self.names]

    def _table(self) -> list[list[str]]:
        limited = self[0]["limit_use"] is not None
        return [["spot", "vol", "price", *self._delta_columns(" "), *["use of the limit"] * limited]] + [
            [
                f"{100 * row['spot']:+g}%",
                f"{100 * row['vol']:+g}",
                with_error(row["price"], row["error"]),
                *(f"{shares:.4g}" for shares in row["delta"]),
                *([f"{row['limit_use']:.0%}"] if limited else []),
            ]
            for row in self
        ]

    def __str__(self) -> str:
        return aligned_table(self._table())

    def _repr_html_(self) -> str:
        header, *rows = self._table()
        return html_table(rows, header)


def ladder_of(claim: Problem, sign: int, pricer: Pricer, spot: Any, vol: Any) -> Ladder:
    """Of a quote that is ``sign`` times the price of ``claim``."""
    spots, vols, model = _shifts(spot, "spot", 0.1), _shifts(vol, "vol", 0.02), model_of(claim)
    if len(spots) * len(vols) > _MOST_CELLS:
        raise InputError(f"The ladder has {len(spots) * len(vols):,} cells, and the limit is {_MOST_CELLS:,}.")
    traded, market = model.dynamics.market.is_traded, model.dynamics.market
    if any(spots) and not traded.any():
        raise InputError("dynamics.traded lists no asset, so there is no spot to shift.")
    states = [_state(model, shift) for shift in spots]
    # All are made first, so that a bad shift is refused before any work.
    markets = [market.shifted(model.x0.new_full((model.noises,), size)).market if size else None for size in vols]
    ladder = Ladder()
    ladder.names = asset_labels(claim.names, model.noises)
    for size, dynamics in zip(vols, markets, strict=True):
        problem = dataclasses.replace(claim, dynamics=dynamics) if dynamics else claim
        cells = zip(spots, _cells(problem, states, pricer), strict=True)
        ladder += (_row(model, sign, shift, size, cell) for shift, cell in cells)
    return ladder


def profile(claim: Problem, sign: int, at: AtSpot, shifts: Sequence[float]) -> list[dict[str, Any]]:
    """Rows for those shifts of the spots whose figures cost nothing more."""
    model = model_of(claim)
    return [_row(model, sign, shift, 0.0, cell) for shift in shifts if (cell := at(_state(model, shift)))]


def _state(model: Model, shift: float) -> list[float]:
    return (model.x0[: model.noises] * (1 + shift * model.dynamics.market.is_traded.double())).tolist()


def _row(model: Model, sign: int, spot: float, vol: float, cell: Cell) -> dict[str, Any]:
    figures = {"price": sign * cell.price, "error": cell.error, "delta": [sign * shares + 0.0 for shares in cell.delta]}
    use = limit_use(model, _state(model, spot), cell.price, cell.delta)
    return {"spot": spot, "vol": vol, **figures, "limit_use": use}


def _cells(problem: Problem, states: Sequence[list[float]], pricer: Pricer) -> Iterator[Cell]:
    known, market = [pricer(problem)], model_of(problem).dynamics.market
    # A shift of nothing holds the volatility at each level of the spot, where a new x0 would move a smile along.
    fixed = market.shifted(0 * market.floor).market if market.fits else problem.dynamics
    for x in states:
        while (cell := next(filter(None, (at(x) for at in known)), None)) is None:
            known.append(pricer(dataclasses.replace(problem, dynamics=fixed, x0=x)))
        yield cell


def _shifts(given: Any, name: str, example: float) -> list[float]:
    shifts = numbers(0.0 if given is None else given, name).reshape(-1).tolist()
    if not shifts or min(shifts) <= -1 or max(shifts) > 1 or (name == "vol" and max(shifts) == 1):
        raise InputError(
            f"{name} is {given!r:.60}. Give shifts as fractions between -1 and 1, such as {example:g} or "
            f"{example:.0%}, with 0 for today's."
        )
    return list(dict.fromkeys(shifts))
