"""Term structures: numbers that are constant between given times."""

import os
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from cbsde_pl.errors import InputError
from cbsde_pl.formulas.csv_table import Table
from cbsde_pl.formulas.values import file_path, numbers, per_asset, plain, vector
from cbsde_pl.input_limits import MAX_DATES
from cbsde_pl.torch_state import torch_defaults


class Curve:
    """``values[i]`` holds up to ``times[i]``. Each value is a number, or a list with one per asset."""

    @torch_defaults()
    def __init__(self, times: Any, values: Any) -> None:
        self.times, self.values = vector(times, "curve.times", infinite=True), numbers(values, "curve.values")
        self.values = self.values.reshape(-1) if self.values.ndim == 0 else self.values
        if self.values.ndim > 2 or len(self.values) != len(self.times):
            raise InputError(
                f"A curve has {len(self.times)} times and {len(self.values)} values. Give one value for each time: "
                "the one that holds up to it."
            )
        if self.times[0] <= 0 or not (self.times.diff() > 0).all():
            raise InputError(
                "A curve's times must be positive and increase strictly. Each value holds up to its time, "
                "so the first time is where the first value ends, and not 0."
            )
        if len(self.times) > MAX_DATES:
            raise InputError(f"A curve has {len(self.times):,} times. The limit is {MAX_DATES:,}.")

    @classmethod
    def from_csv(cls, path: str | os.PathLike[str], *, decimal: str | None = None, encoding: str | None = None) -> Self:
        """From a file with the column t and one other, of any name."""
        table = Table(file_path(path, "curve"), ["t"], decimal or ".", encoding)
        others = [name for name in table.names if name and name != "t"]
        others = [name for name in others if name in table.numeric()] if len(others) > 1 else others
        others = ["value"] if "value" in others else others
        if len(others) != 1:
            raise InputError(
                f"{path} has {len(others)} columns of numbers beside t. Keep one, or name the one to use `value`."
            )
        table.select(["t", others[0]], decimal)
        rows = table.numbers()
        rows = rows[rows[:, 0].argsort()]
        try:
            return cls(rows[:, 0], rows[:, 1])
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    def __repr__(self) -> str:
        return f"Curve({self.times.tolist()}, {self.values.tolist()})"


def term_structure(value: Any, name: str) -> Any:
    """The checked form of a number or a Curve, or of a list with one of them for each asset. A path is a Curve."""
    if isinstance(value, os.PathLike) or (isinstance(value, str) and names_a_table(value)):
        return Curve.from_csv(value)
    if isinstance(value, list | tuple) and any(isinstance(entry, Curve | os.PathLike | str) for entry in value):
        return [term_structure(entry, name) for entry in value]
    return value if isinstance(value, Curve) else vector(value, name)


def names_a_table(text: str) -> bool:
    return text.strip().lower().endswith((".csv", ".tsv", ".txt"))


def shown(value: Any) -> Any:
    """A term structure as a user would write it."""
    if isinstance(value, list):
        return [shown(entry) for entry in value]
    return plain(value) if isinstance(value, Tensor) else value


class Schedule:
    """Any term structure in one form: ``values`` (k, width), of which row i holds up to ``ends[i]``."""

    ends: np.ndarray
    values: Tensor

    def __init__(self, source: Any, name: str, width: int | None = None) -> None:
        self.name = name
        if isinstance(source, list):
            parts = [Schedule(entry, name, 1) for entry in source]
            ends = np.unique(np.concatenate([part.ends for part in parts]))
            self.ends = ends[ends <= min(part.ends[-1] for part in parts)]
            self.values = torch.cat([part.values[np.searchsorted(part.ends, self.ends)] for part in parts], dim=1)
        elif isinstance(source, Curve):
            self.ends, self.values = source.times.numpy(), source.values.reshape(len(source.times), -1)
        else:
            self.ends, self.values = np.array([np.inf]), torch.as_tensor(source, dtype=torch.float64).reshape(1, -1)
        if width == 1 and self.values.shape[1] > 1:
            raise InputError(f"{name} has {self.values.shape[1]} entries, where one number or one curve is needed.")
        if width:
            self.values = torch.stack([per_asset(row, width, name) for row in self.values])
        self.steady = len(self.ends) == 1

    def require_until(self, maturity: float) -> None:
        if self.ends[-1] < maturity * (1 - 1e-9):
            raise InputError(
                f"The curve of {self.name} ends at t = {self.ends[-1]:g}, before the maturity of {maturity:g}. "
                "Add a value that holds up to the maturity, or move its last time there."
            )

    def shares(self, t: float, h: float) -> Tensor:
        """The share of the time from t to t + h for which each row holds: (k,)."""
        edges = np.concatenate([[-np.inf], self.ends[:-1], [np.inf]])
        spans = np.diff(edges.clip(t, t + h))
        if not spans.any():
            spans[np.searchsorted(self.ends[:-1], t)] = 1
        return torch.from_numpy(spans / spans.sum())

    def mean(self, t: float, h: float = 0.0) -> Tensor:
        """Over the time from t to t + h: (width,)."""
        return self.values[0] if self.steady else self.shares(t, h) @ self.values
