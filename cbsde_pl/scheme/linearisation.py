"""Derivatives of the reduced driver in y and in the hedge."""

import torch
from torch import Tensor

from cbsde_pl.problem.drivers.base import Driver


def linearise(driver: Driver, t: float, x: Tensor, y: Tensor, delta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The reduced driver (n,), its slope in y (n,), which is a rate, and its slope in delta (n, d), a drift of X."""
    with torch.inference_mode(False), torch.enable_grad():
        inputs = (y.clone().requires_grad_(), delta.clone().requires_grad_())
        value = driver.reduced(t, x, *inputs)
        slopes = torch.autograd.grad(value.sum(), inputs, materialize_grads=True) if value.requires_grad else None
    value = value.detach()
    dy = 1e-4 * y.abs().mean().clamp_min(1e-12)
    ddelta = 1e-4 * delta.abs().mean(0).clamp_min(1e-12)
    if slopes is not None:
        rate, drift = (slope.nan_to_num(0.0, 0.0, 0.0) for slope in slopes)
        # A driver that leaves torch for part of its work has wrong derivatives, without saying so.
        change = driver.reduced(t, x, y + dy, delta + ddelta) - value
        allowed = 0.05 * (rate.abs() * dy + drift.abs() @ ddelta) + 1e-6 * value.abs()
        if ((change - rate * dy - drift @ ddelta).abs() <= allowed).double().mean() > 0.5:
            return value, rate, drift
    rate = (driver.reduced(t, x, y + dy, delta) - value) / dy
    drift = torch.stack([driver.reduced(t, x, y, delta + axis) - value for axis in ddelta.diag()], dim=1) / ddelta
    return value, rate, drift
