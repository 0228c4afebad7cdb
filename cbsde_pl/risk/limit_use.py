"""How much of its limit a hedge takes."""

from collections.abc import Sequence

import torch
from torch import Tensor

from cbsde_pl.problem.problem import Model

_HALVINGS = 24


def _padded(model: Model, market: Sequence[float], memory: Tensor) -> Tensor:
    return torch.cat([model.x0.new_tensor(market), memory])[None]


def limit_use(model: Model, x: Sequence[float], price: float, delta: Sequence[float]) -> float | None:
    """The least share of the limit that would still allow these holdings, which is 1 where it binds."""
    if (limit := model.constraint) is None:
        return None
    memory = model.x0[model.noises :]
    held = _padded(model, delta, 0 * memory) * limit.per_share(_padded(model, x, memory), memory.new_tensor([price]))
    low, high = 0.0, 1.0
    for _ in range(_HALVINGS):
        scaled = held / (share := (low + high) / 2)
        low, high = (low, share) if (limit.project(scaled) - scaled).norm() <= 1e-7 * scaled.norm() else (share, high)
    return round(high, 6)
