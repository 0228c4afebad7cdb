"""Refitting a network's output layer by ridge regression in float64."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

import torch
from torch import Tensor

from cbsde_pl.networks.base import Network
from cbsde_pl.networks.ramps import RampNetwork
from cbsde_pl.sampling.blocks import block_rows

Total = Callable[[Tensor], Tensor]

_RIDGES = (1.0, 1e-2, 1e-4, 1e-6, 1e-8, 1e-10)
_HIDDEN_RIDGE, _TURN_RIDGE = 1e-6, 1e-3
_PANEL = 128
_LARGEST_TURN = 0.2


@dataclass
class LeastSquares:
    """Corrects the weights of the last ``hidden`` layer, the ``splines`` or both, at x (n, d).

    ``total`` sums a tensor over the ranks. The ridge pulls the correction to 0, and its weight is chosen by two-fold
    cross-validation.
    """

    network: Network
    x: Tensor
    total: Total
    hidden: bool = True
    splines: bool = True
    #: Multiplies the weights of the points.
    emphasis: Tensor | float = 1.0

    @torch.no_grad()
    def fit(self, target: Tensor, turn: bool = False) -> None:
        """With ``turn`` the baskets take a Gauss-Newton step too: gradient descent stalls on them."""
        network, x = self.network, self.x
        self._weights = (network.coordinates.weights(x) * self.emphasis).sqrt()
        residual = self._residual(target)[:, None]
        turning = (
            cast(RampNetwork, network) if turn and self.splines and network.has_splines and network.span > 1 else None
        )
        self._count = sum(part.shape[1] for part in network.features(x[:1], self.hidden, self.splines))
        width = self._count + 2 + (turning.directions.numel() if turning else 0)
        moments, self._blocks = x.new_zeros(2, width, width), []
        for fold, rows in enumerate(torch.arange(len(x), device=x.device).tensor_split(2)):
            for block in rows.split(block_rows(1024, width, x.device)):
                features = network.features(x[block], self.hidden, self.splines)
                self._blocks.append(torch.cat([torch.ones_like(features[0][:, :1]), *features], dim=1))
                columns = [self._blocks[-1], *([turning.turning_slopes(x[block])] if turning else []), residual[block]]
                design = torch.cat([column.double() for column in columns], dim=1).mul_(self._weights[block, None])
                for start in range(0, width, _PANEL):  # the upper triangle only
                    moments[fold, start : start + _PANEL, start:].addmm_(
                        design[:, start : start + _PANEL].T, design[:, start:]
                    )
        moments = self.total(moments.triu() + moments.triu(1).mT)
        self._mass = moments[:, 0, 0].mean()
        moments /= self._mass
        ridge, error = self._cross_validate(moments)
        self._factor = self._factorise(moments.sum(0), ridge)
        correction = torch.cholesky_solve(moments.sum(0)[:-1, -1:], self._factor)[:, 0]
        self._apply(correction[: 1 + self._count])
        if turning:
            turns = correction[1 + self._count :].view_as(turning.directions)
            turning.directions.add_(turns * (_LARGEST_TURN / turns.norm(dim=1, keepdim=True)).clamp_max(1))
        network.error.copy_(max(error, 0.0) ** 0.5 * network.size)

    @torch.no_grad()
    def repeat(self, target: Tensor) -> None:
        """Fit a nearby target with the features and the factorisation of ``fit``, at a tenth of its cost."""
        parts = (self._residual(target) * self._weights.square()).split([len(block) for block in self._blocks])
        products = [part @ block.double() for part, block in zip(parts, self._blocks, strict=True)]
        right, size = self.total(torch.stack(products).sum(0)) / self._mass, 1 + self._count
        self._apply(torch.cholesky_solve(right[:, None], self._factor[:size, :size])[:, 0])

    def _residual(self, target: Tensor) -> Tensor:
        return (target - self.network.value(self.x)) / self.network.size

    def _apply(self, correction: Tensor) -> None:
        network = self.network
        network.offset += correction[0] * network.size
        network.correct(*correction[1:].to(network.head).tensor_split([network.width * self.hidden]))

    def _factorise(self, moment: Tensor, ridge: float) -> Tensor:
        gram = moment[:-1, :-1].clone()
        gram.diagonal()[1:] += ridge
        # Large weights on the hidden layer would magnify every later step of the optimiser.
        variance = moment[-1, -1] - moment[0, -1] ** 2 / moment[0, 0]
        gram.diagonal()[1 : 1 + self.network.width * self.hidden] += _HIDDEN_RIDGE + variance
        # A turn is linearised, which holds only while it is small.
        gram.diagonal()[1 + self._count :] += _TURN_RIDGE
        factor, failed = torch.linalg.cholesky_ex(gram)
        # NaN loses every comparison, so a ridge too small for the rounding is never chosen.
        return factor * math.nan if failed else factor

    def _cross_validate(self, moments: Tensor) -> tuple[float, float]:
        """The ridge, and its mean squared error on the fold that it did not see."""

        def loss(fitted: Tensor, other: Tensor, ridge: float) -> float:
            correction = torch.cholesky_solve(fitted[:-1, -1:], self._factorise(fitted, ridge))[:, 0]
            extended = torch.cat([correction, -correction.new_ones(1)])
            return float(extended @ other @ extended)

        least, best = math.inf, _RIDGES[0]
        for ridge in _RIDGES:
            error = (loss(moments[0], moments[1], ridge) + loss(moments[1], moments[0], ridge)) / 2
            if not error < 1.2 * least:
                break
            if error < 0.95 * least:  # a smaller ridge must earn the larger weights that it brings
                least, best = error, ridge
        return best, least
