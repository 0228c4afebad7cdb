"""Refitting a network's output layer by ridge regression in float64."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from cbsde_pl.networks.perceptron import Network
from cbsde_pl.networks.ramps import RampNetwork
from cbsde_pl.sampling.blocks import block_rows

Total = Callable[[Tensor], Tensor]

_RIDGES = (1.0, 1e-2, 1e-4, 1e-6, 1e-8, 1e-10)
_HIDDEN_RIDGE, _TURN_RIDGE = 1e-6, 1e-3
_PANEL = 256
_LARGEST_TURN = 0.2


@torch.no_grad()
def refit(network: Network, x: Tensor, target: Tensor, total: Total, turn: bool = False) -> None:
    """Correct the output layer towards ``target`` (n,) at x (n, d). ``total`` sums a tensor over the ranks.

    The ridge pulls the correction to 0, and its weight is chosen by two-fold cross-validation. With ``turn`` the
    ramps' directions take a Gauss-Newton step too: gradient descent stalls on them, as the two must move together.
    """
    weights = network.coordinates.weights(x).sqrt()[:, None]
    residual = ((target - network.value(x)) / network.size)[:, None]
    turning = network if turn and isinstance(network, RampNetwork) and network.dim > 1 else None
    width = len(network.head) + 2 + (turning.directions.numel() if turning else 0)
    moments = x.new_zeros(2, width, width)
    for fold, rows in enumerate(torch.arange(len(x), device=x.device).tensor_split(2)):
        for block in rows.split(block_rows(2048, width, x.device)):
            columns = [torch.ones_like(residual[block]), *network.parts(x[block])]
            columns += [turning.turning_slopes(x[block])] if turning else []
            design = torch.cat([column.double() for column in (*columns, residual[block])], dim=1).mul_(weights[block])
            for start in range(0, width, _PANEL):  # the upper triangle only
                moments[fold, start : start + _PANEL, start:] += design[:, start : start + _PANEL].T @ design[:, start:]
    moments = total(moments.triu() + moments.triu(1).mT)
    moments /= moments[:, 0, 0].mean()

    def solve(moment: Tensor, ridge: float) -> Tensor:
        gram = moment[:-1, :-1].clone()
        gram.diagonal()[1:] += ridge
        # Large weights on the hidden layer would magnify every later step of the optimiser.
        gram.diagonal()[1 : 1 + len(network.second)] += _HIDDEN_RIDGE
        # A turn is linearised, which holds only while it is small.
        gram.diagonal()[1 + len(network.head) :] += _TURN_RIDGE
        factor, failed = torch.linalg.cholesky_ex(gram)
        # NaN loses every comparison below, so a ridge too small for the rounding is never chosen.
        return torch.cholesky_solve(moment[:-1, -1:], factor)[:, 0] * (math.nan if failed else 1.0)

    def loss(moment: Tensor, correction: Tensor) -> Tensor:
        extended = torch.cat([correction, -correction.new_ones(1)])
        return extended @ moment @ extended

    least, best = math.inf, _RIDGES[0]
    for ridge in _RIDGES:
        error = sum(float(loss(moments[i], solve(moments[1 - i], ridge))) for i in (0, 1)) / 2
        if not error < 1.2 * least:
            break
        if error < 0.95 * least:  # a smaller ridge must earn the larger weights that it brings
            least, best = error, ridge
    correction = solve(moments.sum(0), best)
    head, turns = correction[1:].to(network.head).tensor_split([len(network.head)])
    network.head.add_(head)
    if turning:
        turns = turns.view_as(turning.directions)
        turning.directions.add_(turns * (_LARGEST_TURN / turns.norm(dim=1, keepdim=True)).clamp_max(1))
    network.offset += correction[0] * network.size
    network.error.copy_(max(least, 0.0) ** 0.5 * network.size)
