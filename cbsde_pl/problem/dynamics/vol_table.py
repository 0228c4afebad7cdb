"""A table of local volatilities over time and spot."""

import math
import os
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from cbsde_pl.errors import InputError
from cbsde_pl.formulas.calendar import When
from cbsde_pl.formulas.csv_table import read_number
from cbsde_pl.formulas.time_table import TimeTable
from cbsde_pl.formulas.times import stated_times
from cbsde_pl.formulas.values import file_path, numbers, vector
from cbsde_pl.problem.pillars import Pillars, in_order
from cbsde_pl.problem.quotes import FORWARD_VALUES, FORWARD_VOLS, kind_in

#: The times as they are stated, the spots (m,) and the volatilities (k, m).
_Rows = tuple[list[When], np.ndarray, np.ndarray]
_NOT_TWICE = "A table of local volatilities needs two spots or more, and no time or spot twice."


class VolTable(Pillars):
    """σ(t, x) = x·v(t, x), with v linear between ``times`` and between ``spots``, and flat beyond them."""

    def __init__(self, times: Any, spots: Any, values: Any) -> None:
        stated, self.spots = stated_times(times, "vol.times"), vector(spots, "vol.spots")
        quotes = numbers(values, "vol.values")
        if quotes.shape != (len(stated), len(self.spots)):
            raise InputError("A table of local volatilities needs a row for each time, with a value for each spot.")
        if len(self.spots) < 2 or (self.spots.diff() <= 0).any():
            raise InputError(_NOT_TWICE)
        if not ((quotes > 0) & (quotes < 10)).all():
            raise InputError("Local volatilities must be positive fractions of the spot, such as 0.2 or 20%.")
        self.meaning = f"local volatilities, for {len(self.spots)} spots from {self.spots[0]:g} to {self.spots[-1]:g}"
        self._begin(stated, quotes)

    @classmethod
    def from_csv(cls, path: str | os.PathLike[str], *, decimal: str | None = None, encoding: str | None = None) -> Self:
        """From the columns t, x and vol, or from t and a column for each spot, which is its header."""
        table, header = TimeTable(file_path(path, "dynamics.vol"), decimal, encoding), "vol"
        if "x1" in table.names:
            others = [name for name in table.others if name != "x1"]
            local = [name for name in others if kind_in(table.title(name)) is FORWARD_VOLS]
            name = others[0] if len(others) == 1 else local[0] if len(local) == 1 else "vol"
            (stated, spots, values), header = _from_pairs(table, name), table.title(name)
        else:
            stated, spots, values = _from_columns(table)
        kind, rows = kind_in(header), in_order(stated)
        try:
            if kind not in (None, FORWARD_VALUES, FORWARD_VOLS):
                raise InputError(
                    f"its header, {header}, says {kind and kind.name}. dynamics.vol needs local ones. "
                    "Implied ones are the surface of LocalVolatility."
                )
            surface = cls([stated[row] for row in rows], spots, values[rows])
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        surface.has_unit = table.has_unit
        if kind is None:
            surface.add_caveat(
                f"{table.path.name}: the header {header!r:.60} is not known, so its numbers are taken for local "
                "volatilities. If they are, name it local_vol."
            )
        return surface

    def _settle(self, stated: Sequence[When], times: Tensor, quotes: Tensor) -> tuple[Tensor, Tensor]:
        if not (times.diff() > 0).all():
            raise InputError(_NOT_TWICE)
        return vector(times, "vol.times"), quotes

    def require_covers(self, x0: Tensor) -> None:
        if not self.spots[0] <= x0.min() <= x0.max() <= self.spots[-1]:
            raise InputError(
                f"x0 lies outside the local volatilities' spots, {self.spots[0]:g} to {self.spots[-1]:g}. "
                "Give the table in the units of x0, and not as moneyness."
            )

    def __call__(self, t: float, x: Tensor) -> Tensor:
        place = float(np.interp(t, self.times.numpy(), np.arange(len(self.times))))
        row = torch.lerp(self.values[int(place)], self.values[math.ceil(place)], place % 1).to(x)
        spots = self.spots.to(x)
        cell = torch.bucketize(x.contiguous(), spots).clamp(1, len(spots) - 1) - 1
        share = ((x - spots[cell]) / (spots[cell + 1] - spots[cell])).clamp(0, 1)
        return x * torch.lerp(row[cell], row[cell + 1], share)

    def __repr__(self) -> str:
        return f"VolTable({len(self.stated)} times, {len(self.spots)} spots)"


def _from_pairs(table: TimeTable, name: str) -> _Rows:
    stated, rows = table.read(["x1", name])
    places = {when: place for place, when in enumerate(dict.fromkeys(stated))}
    spots, columns = np.unique(rows[:, 0], return_inverse=True)
    cells = np.array([places[when] for when in stated]) * len(spots) + columns
    if not len(np.unique(cells)) == len(rows) == len(places) * len(spots):
        raise InputError(
            f"{table.path} must have exactly one row for each pair of a time and a spot, but has {len(rows):,} rows "
            f"for {len(places):,} times and {len(spots):,} spots. Interpolate it onto a grid."
        )
    return list(places), spots, rows[cells.argsort(), 1].reshape(len(places), -1)


def _from_columns(table: TimeTable) -> _Rows:
    headers = [name for name in table.others if any(read_number(name, mark) for mark in ".,")]
    for name in {*table.numeric()} & {"", *table.others} - {*headers}:
        raise InputError(f"{table.path} has a column of numbers headed {name!r}, which is no spot. Mend or drop it.")
    if len(headers) > 1:
        stated, rows = table.read(headers)
        spots = np.array([read_number(name, table.decimal) for name in headers])
        if spots.dtype != object:
            return stated, np.sort(spots), rows[:, spots.argsort()]
    raise InputError(f"{table.path} needs the columns t, x and vol, or t and a column headed by each spot.")
