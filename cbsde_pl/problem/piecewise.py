"""A term structure as the numerics use it."""

import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cbsde_pl.errors import InputError
from cbsde_pl.formulas.values import per_asset
from cbsde_pl.problem.curve import Curve


class Piecewise:
    """Any term structure in one form: ``values`` (k, width), of which row i holds up to ``ends[i]``."""

    ends: np.ndarray
    values: Tensor

    def __init__(self, source: Any, name: str, width: int | None = None) -> None:
        self.name = name
        if isinstance(source, list):
            parts = [Piecewise(entry, name, 1) for entry in source]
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

    def times(self, other: "Piecewise") -> "Piecewise":
        """The product of the two, at each time."""
        product = copy.copy(self)
        product.ends, product.steady = np.union1d(self.ends, other.ends), self.steady and other.steady
        product.values = torch.stack([self.mean(t) * other.mean(t) for t in np.nan_to_num(product.ends)])
        return product

    def mean(self, t: float, h: float = 0.0) -> Tensor:
        """Over the time from t to t + h: (width,)."""
        return self.values[0] if self.steady else self.shares(t, h) @ self.values
