"""A table of local volatilities over time and spot."""

import math
import os
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from cbsde_pl.errors import InputError
from cbsde_pl.formulas.csv_table import Table, read_number
from cbsde_pl.formulas.values import file_path, numbers, vector


class LocalVolatility:
    """σ(t, x) = x·v(t, x), with v linear between ``times`` and between ``spots``, and flat beyond them."""

    def __init__(self, times: Any, spots: Any, values: Any) -> None:
        self.times, self.spots = vector(times, "vol.times"), vector(spots, "vol.spots")
        self.values = numbers(values, "vol.values")
        if self.values.shape != (len(self.times), len(self.spots)):
            raise InputError("A table of local volatilities needs a row for each time, with a value for each spot.")
        if len(self.spots) < 2 or (self.times.diff() <= 0).any() or (self.spots.diff() <= 0).any():
            raise InputError("A table of local volatilities needs two spots or more, and no time or spot twice.")
        if not ((self.values > 0) & (self.values < 10)).all():
            raise InputError("Local volatilities must be positive fractions of the spot, such as 0.2 or 20%.")

    @classmethod
    def from_csv(cls, path: str | os.PathLike[str], *, decimal: str | None = None, encoding: str | None = None) -> Self:
        """From the columns t, x and vol, or from t and a column for each spot, which is its header."""
        table = Table(file_path(path, "dynamics.vol"), ["t"], decimal or ".", encoding)
        if "x1" in table.names:
            others = [name for name in table.names if name not in ("t", "x1", "")]
            table.select(["t", "x", others[0] if len(others) == 1 else "vol"], decimal)
            rows = table.numbers()
            (times, row), (spots, column) = (np.unique(rows[:, k], return_inverse=True) for k in (0, 1))
            values = np.full((len(times), len(spots)), np.nan)
            values[row, column] = rows[:, 2]
            if np.isnan(values).any() or len(rows) != values.size:
                raise InputError(f"{path} must have exactly one row for each pair of a time and a spot.")
        else:
            headers = [name for name in table.names if any(read_number(name, mark) for mark in ".,")]
            for name in {*table.numeric()} - {"t", *headers}:
                raise InputError(f"{path} has a column of numbers headed {name!r}, which is no spot. Mend or drop it.")
            table.select(["t", *headers], decimal)
            spots, rows = np.array([read_number(name, table.decimal) for name in headers]), table.numbers()
            if len(headers) < 2 or spots.dtype == object:
                raise InputError(f"{path} needs the columns t, x and vol, or t and a column headed by each spot.")
            rows, order = rows[rows[:, 0].argsort()], spots.argsort()
            times, spots, values = rows[:, 0], spots[order], rows[:, 1:][:, order]
        try:
            return cls(times, spots, values)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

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
        return f"LocalVolatility({len(self.times)} times, {len(self.spots)} spots)"
