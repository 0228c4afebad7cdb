"""Importance sampling of the Brownian motion, for a claim that pays in the tail."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from cbsde_pl.sampling.random import Stream

_PILOT_PATHS, _MOST_DIRECTIONS = 8192, 4
#: A direction is widened if the claim's variance lies this far out along it, in mean square. A call's lies at about 5.
_FAR_OUT, _WIDEST = 5.0, 30.0


@dataclass(frozen=True)
class Mixture:
    """Every second path has a random drift, of variance ``extra`` (k,) along each of ``directions`` (k, d).

    Time is a share of T, so that the motion w ends with unit variance. No path weighs more than 2.
    """

    directions: Tensor
    extra: Tensor

    @classmethod
    def towards(cls, claim: Callable[[Tensor], Tensor], dim: int, stream: Stream) -> Self:
        """By the cross-entropy method. ``claim`` maps ends of w (n, d) to values (n,)."""
        axes = torch.eye(dim, dtype=torch.float64, device=stream.device)
        mixture = cls(axes, torch.full_like(axes[0], min(4.0, 8 / dim)))
        for _ in range(2):
            w = mixture.ends(_PILOT_PATHS, stream)
            weight, value = mixture.weight(w, 1.0), claim(w)
            mass = weight * (value - (weight * value).sum() / weight.sum()).square()
            moments, vectors = torch.linalg.eigh(((w.T * mass) @ w / mass.sum()).nan_to_num(0.0, 0.0, 0.0))
            moments, vectors = moments[-_MOST_DIRECTIONS:], vectors.T[-_MOST_DIRECTIONS:]
            mixture = cls(vectors[moments > _FAR_OUT], moments[moments > _FAR_OUT].clamp_max(_WIDEST) - 1)
            if not len(mixture.extra):
                break
        return mixture

    def ends(self, count: int, stream: Stream) -> Tensor:
        """Scrambled Sobol points of w at T, for an even ``count``: (count, d)."""
        plain, wide = (torch.special.ndtri(stream.sobol(count // 2, self.directions.shape[1])) for _ in range(2))
        wide = wide + (wide @ self.directions.T * ((1 + self.extra).sqrt() - 1)) @ self.directions
        return torch.stack([plain, wide], dim=1).flatten(0, 1)

    def weight(self, w: Tensor, share: float) -> Tensor:
        """The likelihood ratio (n,) of paths that have reached w (n, d) at that share of T."""
        spread = 1 + self.extra * share
        log_ratio = ((w @ self.directions.T).square() * self.extra / spread - spread.log()).sum(1) / 2
        return 2 * torch.sigmoid(-log_ratio)


def bridge_step(w: Tensor, end: Tensor, share: float, later: float, stream: Stream) -> Tensor:
    """w (n, d) at a later share of T, on its way to ``end``."""
    part = (later - share) / (1 - share)
    return torch.lerp(w, end, part) + stream.normal(*w.shape) * math.sqrt(max(0.0, (later - share) * (1 - part)))
