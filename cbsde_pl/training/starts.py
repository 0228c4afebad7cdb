"""The first weights of a network, from the course that those of like stages have taken."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from cbsde_pl.networks.base import Network
from cbsde_pl.networks.least_squares import LeastSquares, Total

#: The networks of the last stage that was like this one, and of the one before it.
Trend = Sequence[Network]

#: The shares of a trend's last change that are tried again, and the points that choose among them.
_CARRIED, _POINTS = (0.5, 1.0), 1024


@torch.no_grad()
def take_best_start(network: Network, trends: Sequence[Trend], x: Tensor, target: Tensor, total: Total) -> None:
    """Give ``network`` the weights whose last hidden layer explains ``target`` (n,) at x (n, d) best."""
    starts = list(_starts(network, trends)) if network.uses_hidden else []
    if len(starts) < 2:
        return

    def take(weights: list[Tensor]) -> None:
        for own, given in zip(_weights(network), weights, strict=True):
            own.copy_(given)

    def error(weights: list[Tensor]) -> float:
        take(weights)
        LeastSquares(network, x[:_POINTS], total, splines=False).fit(target[:_POINTS])
        return float(network.error)

    take(min(starts, key=error))


def _starts(network: Network, trends: Sequence[Trend]) -> Iterator[list[Tensor]]:
    own = [weight.clone() for weight in _weights(network)]
    yield own
    for trend in dict.fromkeys(tuple(trend) for trend in trends):
        like = [_weights(other) for other in trend if other.arguments == network.arguments and other.uses_hidden]
        if like and not all(map(torch.equal, own, like[0])):
            yield like[0]
        for share in _CARRIED if len(like) == 2 else ():
            yield [before.lerp(last, 1 + share) for last, before in zip(*like, strict=True)]


def _weights(network: Network) -> list[Tensor]:
    return [*network.parameters(), network.offset, network.tilt]
