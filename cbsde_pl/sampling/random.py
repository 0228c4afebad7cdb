"""Private random streams. Each is keyed by what it is for, so no draw depends on the draws before it."""

import hashlib

import torch
from torch import Tensor


class Stream:
    """Random float64 numbers for a key such as (seed, stage, purpose, rank). The same on every device."""

    def __init__(self, *key: object, device: torch.device | str = "cpu") -> None:
        self.key, self.device = key, device
        # torch's CPU generator reads 32 bits of a seed.
        self.seed = int.from_bytes(hashlib.blake2b(repr(key).encode(), digest_size=4).digest())
        self._generator = torch.Generator().manual_seed(self.seed)

    def branch(self, *key: object) -> "Stream":
        """An independent stream, which does not depend on what this one has drawn."""
        return Stream(*self.key, *key, device=self.device)

    def normal(self, *shape: int) -> Tensor:
        # Drawn in float32, which is four times as fast.
        return torch.randn(shape, generator=self._generator, device="cpu", dtype=torch.float32).to(
            self.device, torch.float64
        )

    def uniform(self, *shape: int) -> Tensor:
        return torch.rand(shape, generator=self._generator, device="cpu", dtype=torch.float64).to(self.device)

    def integers(self, high: int, *shape: int) -> Tensor:
        return torch.randint(high, shape, generator=self._generator, device="cpu").to(self.device)

    def permutation(self, count: int) -> Tensor:
        return torch.randperm(count, generator=self._generator, device="cpu").to(self.device)

    def systematic(self, chance: Tensor, count: int) -> Tensor:
        """Indices (count,) in proportion to ``chance`` (n,), evenly spaced along its shuffled running sum."""
        order = self.permutation(len(chance))  # every eighth Sobol point lies in the same eighth of the cube
        levels = (torch.arange(count, device=chance.device) + self.uniform(1)) / count * chance.sum()
        return order[torch.searchsorted(chance[order].cumsum(0), levels).clamp_max(len(chance) - 1)]

    def sobol(self, count: int, dim: int) -> Tensor:
        """Scrambled Sobol points strictly inside the unit cube: (count, dim)."""
        engine = torch.quasirandom.SobolEngine(dim, scramble=True, seed=int(self.integers(2**31, 1)))
        points = engine.draw(count, dtype=torch.float64)
        points[:1] = points[:1].float()  # torch rounds this one to its default dtype, which must not matter
        return points.clamp(2.0**-31, 1 - 2.0**-31).to(self.device)
