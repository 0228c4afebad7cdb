"""Refitting a network's output layer by ridge regression in float64."""

from collections.abc import Callable

import torch
from torch import Tensor

from cbsde_pl.numerics.cloud import KINDS
from cbsde_pl.numerics.networks import Network

Total = Callable[[Tensor], Tensor]

_RIDGES = (1e-10, 1e-8, 1e-6, 1e-4, 1e-2, 1.0)


@torch.no_grad()
def refit(network: Network, x: Tensor, target: Tensor, total: Total) -> None:
    """Correct the output layer towards ``target`` (n,) at x (n, d). ``total`` sums a tensor over the ranks.

    The ridge pulls the correction to 0, and its weight is chosen by two-fold cross-validation.
    """
    weights = network.coordinates.weights(x).sqrt()[:, None]
    residual = ((target - network.value(x)) / network.size)[:, None]
    width = len(network.head) + 2
    moments = x.new_zeros(2, width, width)
    for fold, rows in enumerate(torch.arange(len(x), device=x.device).tensor_split(2)):
        for block in rows.split(2048):
            columns = [torch.ones_like(residual[block]), *network.parts(x[block]), residual[block]]
            design = torch.cat(columns, dim=1).mul_(weights[block])
            moments[fold].addmm_(design.T, design)
    moments = total(moments)
    moments /= moments[:, :1, :1].clone()

    def solve(moment: Tensor, ridge: float) -> Tensor:
        gram = moment[:-1, :-1].clone()
        gram.diagonal()[1:] += ridge
        return torch.cholesky_solve(moment[:-1, -1:], torch.linalg.cholesky_ex(gram).L)[:, 0]

    def loss(moment: Tensor, correction: Tensor) -> Tensor:
        extended = torch.cat([correction, -correction.new_ones(1)])
        return extended @ moment @ extended

    losses = torch.stack([sum(loss(moments[i], solve(moments[1 - i], r)) for i in (0, 1)) / 2 for r in _RIDGES])
    best = int(losses.nan_to_num(nan=torch.inf).argmin())
    correction = solve(moments.mean(0), _RIDGES[best] / 2)
    network.head += correction[1:].to(network.head)
    network.offset += correction[0] * network.size
    network.error.copy_(losses[best].clamp_min(0).sqrt() * network.size)


@torch.no_grad()
def centre(network: Network, x: Tensor, target: Tensor, total: Total) -> None:
    """Make the mean residual zero on the core points, so that no bias adds up from date to date."""
    residual = target[::KINDS] - network.value(x[::KINDS])
    sums = total(torch.stack([residual.sum(), residual.new_tensor(len(residual))]))
    network.offset += sums[0] / sums[1]
