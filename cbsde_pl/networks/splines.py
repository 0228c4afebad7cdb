"""Cubic splines as sums of ramps: smooth steps from 0 to 1, each three knot spacings wide."""

import functools
import math

import numpy as np
import torch
from scipy.interpolate import BSpline
from torch import Tensor, nn

#: Knots lie on a lattice of this many cells for each ramp, so that a point's polynomial is found without a search.
_CELLS = 6


class Ramps(nn.Module):
    """``count`` ramps over a range of normalised coordinates. Beyond it they are flat."""

    #: The range's start, and lattice cells in a unit.
    start: Tensor
    density: Tensor
    #: As lattice indices: (count + 3,).
    knots: Tensor

    def __init__(self, count: int) -> None:
        super().__init__()
        self.count, self.cells = count, _CELLS * (count + 2)
        self.register_buffer("start", torch.tensor(0.0, dtype=torch.float32))
        self.register_buffer("density", torch.tensor(1.0, dtype=torch.float32))
        self.register_buffer("knots", torch.arange(count + 3) * _CELLS)

    def place(self, values: Tensor) -> None:
        """Space the knots by the square root of the smoothed density of ``values`` (n,)."""
        ordered = np.sort(values.cpu().numpy())
        margin = 0.3 + (ordered[-1] - ordered[0]) / (self.count + 2)
        low, high = ordered[len(ordered) // 2000] - margin, ordered[-1 - len(ordered) // 2000] + margin
        counts, edges = np.histogram(ordered, 512, (low, high))
        density = np.sqrt(np.exp(-(((edges[1:, None] - edges[1:]) / 0.7) ** 2) / 2) @ counts)
        mass = np.concatenate([[0], np.cumsum(density + 0.1 * density.mean())])
        shares = np.interp(np.linspace(0, mass[-1], self.count + 3), mass, np.linspace(0, 1, 513))
        # One cell at least between two knots.
        knots = np.round(shares * (self.cells - self.count - 2)) + np.arange(self.count + 3)
        self.knots.copy_(torch.from_numpy(knots))
        self.start.fill_(low)
        self.density.fill_(self.cells / (high - low))

    def forward(self, lines: Tensor, weights: Tensor) -> Tensor:
        """The sum of one spline for each column of ``lines`` (n, k), with ``weights`` (k, count): (n,)."""
        cell, within = self._locate(lines)
        cell = cell + torch.arange(len(weights), device=cell.device, dtype=cell.dtype) * (self.cells + 1)
        if columns := not cell.is_contiguous():  # the lookups follow the order in memory
            cell, within = cell.T, within.T
        terms, cubics = _bands(tuple(self.knots.tolist()), weights.dtype, weights.device)
        both = torch.cat([weights, nn.functional.pad(weights.cumsum(1), (1, 0))], dim=1)
        tables = (cubics * both.gather(1, terms.expand(len(both), -1)).view(len(both), 4, -1)).sum(2).flatten(1)
        rows = [table.index_select(0, cell.flatten()).view_as(within) for table in tables]
        return _horner(rows, within).sum(0 if columns else 1)

    def basis(self, lines: Tensor) -> Tensor:
        """Every ramp along every line: (n, k) -> (n, k·count)."""
        cell, within = self._locate(lines.contiguous())
        tables = _polynomials(tuple(self.knots.tolist()), lines.dtype, lines.device)
        rows = [table.index_select(0, cell.flatten()) for table in tables]
        return _horner(rows, within.reshape(-1, 1)).view(len(lines), -1)

    def _locate(self, lines: Tensor) -> tuple[Tensor, Tensor]:
        position = ((lines - self.start) * self.density).clamp(0, self.cells)
        cell = position.detach().nan_to_num().floor()
        return cell.int(), position - cell


def _horner(coefficients: list[Tensor], x: Tensor) -> Tensor:
    return functools.reduce(lambda total, coefficient: torch.addcmul(coefficient, total, x), coefficients)


@functools.lru_cache(maxsize=8)
def _polynomials(knots: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """Each ramp's cubic on each cell, highest power first: (4, cells + 1, count)."""
    count, cells = len(knots) - 3, np.arange(knots[-1] + 1)
    padded = np.array([*range(-3, 0), *knots, *range(knots[-1] + 1, knots[-1] + 5)], dtype=float)
    # A ramp is the sum of all B-splines from one on.
    ramps = BSpline(padded, (np.arange(count + 6)[:, None] >= np.arange(count) + 3).astype(float), 3)
    table = np.stack([ramps(cells, power) / math.factorial(power) for power in (3, 2, 1, 0)])
    with torch.inference_mode(False):
        return torch.from_numpy(np.where(np.abs(table) < 1e-13, 0, table)).to(device, dtype)


@functools.lru_cache(maxsize=8)
def _bands(knots: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    """A spline has four terms on each cell: the three ramps that rise there, and the sum of those that have risen.

    Their places among the weights followed by their running sums (4·(cells + 1),), and their cubics
    (4, 1, 4, cells + 1).
    """
    count, cells = len(knots) - 3, np.arange(knots[-1] + 1)
    risen = (np.searchsorted(knots, cells, side="right") - 3).clip(0)
    rising = risen + np.arange(3)[:, None]
    inside, cubics = rising.clip(max=count - 1), np.zeros((4, 1, 4, len(cells)))
    table = _polynomials(knots, torch.float64, torch.device("cpu")).numpy()
    cubics[:, 0, :3] = table[:, cells, inside] * (rising < count)
    cubics[-1, 0, -1] = 1
    with torch.inference_mode(False):
        terms = torch.from_numpy(np.append(inside, count + risen)).to(device)
        return terms, torch.from_numpy(cubics).to(device, dtype)
