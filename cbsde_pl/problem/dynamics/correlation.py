"""Checking a correlation matrix, and factoring one that may be singular."""

from typing import Any

import torch
from torch import Tensor

from cbsde_pl.errors import InputError
from cbsde_pl.formulas.values import numbers

#: Up to so many assets, the nearest valid matrix is short enough to print.
_PRINTED = 30


def checked_correlation(correlation: Tensor, dim: int) -> Tensor:
    """A number or a matrix as a valid matrix (d, d)."""
    if correlation.abs().gt(1 + 1e-9).any():
        raise InputError("dynamics.correlation has an entry outside [-1, 1]. Give correlations, not covariances.")
    if correlation.ndim == 0:
        correlation = correlation.expand(dim, dim).clone().fill_diagonal_(1.0)
    if correlation.shape != (dim, dim):
        raise InputError(
            f"dynamics.correlation has shape {tuple(correlation.shape)}, but the dimension is {dim}. "
            f"Give one number or a {dim} × {dim} matrix."
        )
    if (correlation - correlation.T).abs().max() > 1e-6 or (correlation.diagonal() - 1).abs().max() > 1e-6:
        raise InputError("dynamics.correlation must be symmetric with ones on its diagonal.")
    smallest = torch.linalg.eigvalsh(correlation)[0].item()
    if smallest < -1e-10:
        remedy = f"Multiplying all correlations by {int(1e4 / (1 - smallest)) / 1e4} makes it valid."
        if dim <= _PRINTED:
            nearest = _nearest(correlation).round(decimals=6)
            change = (nearest - correlation).abs().max()
            remedy = f"The nearest valid one differs by at most {change:.2g}: {nearest.tolist()}"
        raise InputError(
            f"dynamics.correlation is not positive definite: its smallest eigenvalue is {smallest:.3g}. {remedy}"
        )
    return correlation


def _nearest(matrix: Tensor) -> Tensor:
    """By Higham's alternating projections. The eigenvalues stay far enough above 0 to survive rounding."""
    correction = torch.zeros_like(matrix)
    for _ in range(300):
        values, vectors = torch.linalg.eigh(matrix - correction)
        definite = (vectors * values.clamp_min(1e-6 * len(matrix))) @ vectors.T
        correction, matrix = definite - matrix + correction, definite.clone().fill_diagonal_(1.0)
    scale = definite.diagonal().sqrt()
    return (definite + definite.T) / 2 / scale / scale[:, None]


def lower_factor(covariance: Tensor) -> Tensor:
    """Cholesky's L (d, d), with a column of zeros for each asset that the ones before it determine."""
    factor, rest = torch.zeros_like(covariance), covariance.clone()
    for i in range(len(covariance)):
        if rest[i, i] > 1e-10 * covariance[i, i]:
            factor[i:, i] = column = rest[i:, i] / rest[i, i].sqrt()
            rest[i:, i:] -= column[:, None] * column
    return factor


def as_correlation(given: Any) -> Tensor | None:
    """None, one number or a matrix, checked as far as it can be before the dimension is known."""
    if given is None:
        return None
    correlation = numbers(given, "dynamics.correlation")
    checked_correlation(correlation, len(correlation) if correlation.ndim else 1)
    return correlation


def factored(correlation: Tensor, dim: int) -> tuple[Tensor, Tensor, bool]:
    """Its lower factor and that one's pseudo-inverse, each (d, d), and whether it has full rank."""
    factor = lower_factor(checked_correlation(correlation, dim))
    return factor, torch.linalg.pinv(factor), bool(factor.diagonal().all())
