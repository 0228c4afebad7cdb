"""The forward process dX = b(t, X) dt + σ(t, X) dB. States x are (n, d) and t is a float."""

from typing import Self

import torch
from torch import Tensor

from cbsde_pl.errors import InputError
from cbsde_pl.formulas.user_function import Parameters


class Dynamics:
    """Subclasses give ``bind``, ``drift_at`` and ``vol_at``. The rest follows from those."""

    #: Whether ``step`` has the exact law for any step size.
    exact = False
    #: The state space, each (d,), once bound.
    floor: Tensor
    ceiling: Tensor

    def bind(self, x0: Tensor, parameters: Parameters) -> Self:
        """A checked copy for the dimension of ``x0`` (d,)."""
        raise NotImplementedError

    def drift_at(self, t: float, x: Tensor) -> Tensor:
        """b(t, x): (n, d)."""
        raise NotImplementedError

    def vol_at(self, t: float, x: Tensor) -> Tensor:
        """σ(t, x): (n, d) for a diagonal, or (n, d, d)."""
        raise NotImplementedError

    def step(self, t: float, x: Tensor, h: float, db: Tensor, drift: Tensor | None = None) -> Tensor:
        """The state at t + h, given the Brownian increments ``db`` (n, d). ``drift`` (n, d) replaces b(t, x)."""
        drift = self.drift_at(t, x) if drift is None else drift
        return self.confine(x + drift * h + self.noise(t, x, h, db))

    def noise(self, t: float, x: Tensor, h: float, db: Tensor) -> Tensor:
        """The part of a step that has mean zero: (n, d)."""
        return self.diffuse(t, x, db)

    def diffuse(self, t: float, x: Tensor, db: Tensor) -> Tensor:
        """σ·db: (n, d)."""
        vol = self.vol_at(t, x)
        return vol * db if vol.ndim == 2 else (vol * db[:, None]).sum(2)

    def confine(self, x: Tensor) -> Tensor:
        """The nearest points of the state space."""
        return x.clamp(self.floor.to(x), self.ceiling.to(x))

    def to_z(self, t: float, x: Tensor, delta: Tensor) -> Tensor:
        """σᵀ·delta: (n, d)."""
        vol = self.vol_at(t, x)
        return vol * delta if vol.ndim == 2 else (delta[:, None] @ vol)[:, 0]

    def to_delta(self, t: float, x: Tensor, z: Tensor) -> Tensor:
        """σ⁻ᵀ·z, the shares held: (n, d)."""
        vol = self.vol_at(t, x)
        if vol.ndim == 2:
            singular, delta = (vol == 0).any(), z / vol
        else:
            delta, info = torch.linalg.solve_ex(vol.mT, z[..., None])
            singular, delta = info.any(), delta[..., 0]
        if singular:
            raise InputError(
                f"dynamics.vol is singular at t = {t:.6g} for some states, so shares cannot be recovered from Z. "
                "Keep it invertible with a small floor, or bound the state with lower and upper."
            )
        return delta
