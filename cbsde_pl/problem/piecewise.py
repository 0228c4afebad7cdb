"""A term structure as the numerics use it."""

import copy
import math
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
            parts = [entry if isinstance(entry, Piecewise) else Piecewise(entry, name, 1) for entry in source]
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

    @classmethod
    def of(cls, ends: np.ndarray, values: np.ndarray, name: str) -> "Piecewise":
        """Of the width 1."""
        made = cls(0.0, name)
        made.ends, made.values, made.steady = ends, torch.tensor(values, dtype=torch.float64)[:, None], len(ends) == 1
        return made

    def column(self, i: int) -> "Piecewise":
        return Piecewise.of(self.ends, self.values[:, i].numpy(), self.name)

    def less(self, other: "Piecewise") -> "Piecewise":
        """The difference of two of the width 1, with the last value of each holding for ever."""
        ends = np.append(np.union1d(self.ends[:-1], other.ends[:-1]), np.inf)
        own, theirs = (part.values[:, 0].numpy()[np.searchsorted(part.ends[:-1], ends)] for part in (self, other))
        return Piecewise.of(ends, own - theirs, self.name)

    def discount(self, t: float) -> float:
        """Of one rate: what 1 at t is worth today."""
        return math.exp(-t * float(self.mean(0.0, t)))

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


def shifted_vols(source: Any, shift: Any, until: float | None, maturity: float) -> Any:
    """A volatility as a user gives it, with its implied volatilities raised by ``shift``, which may be (d,).

    They are raised at the ends of its pieces up to ``until`` and at that time, and stay as they are at later ends.
    The maturity counts as an end.
    """
    curve, shift = Piecewise(source, ""), torch.as_tensor(shift, dtype=torch.float64)
    last = maturity if until is None else min(until, maturity)
    times = np.union1d(curve.ends[curve.ends < maturity * (1 - 1e-9)], [last, maturity])
    squares = curve.times(curve)
    implied = torch.stack([squares.mean(0.0, t).sqrt() + shift * bool(t <= last * (1 + 1e-9)) for t in times])
    totals = implied**2 * torch.from_numpy(times)[:, None]
    if (implied <= 0).any() or (totals.diff(dim=0) <= 0).any():
        raise InputError(
            f"A shift of {shift.tolist()} leaves no positive volatility at some time. Give a smaller one, as a "
            "fraction such as -0.02 for two points."
        )
    if curve.steady and last == maturity:
        return implied[0]
    return Curve(times, Curve.from_implied_vols(times, implied).values).in_years()
