"""SOAP (Vyas et al., arXiv 2409.11321): Adam in the eigenbasis of each weight matrix's gradient covariances."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor


class Soap(torch.optim.Optimizer):
    """Reaches a given regression error in far fewer steps than Adam, to which it reduces for vectors."""

    def __init__(self, parameters: Iterable[Any], lr: float, beta: float = 0.9, refresh: int = 30) -> None:
        super().__init__(parameters, {"lr": lr, "beta": beta, "refresh": refresh, "count": 0})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = closure() if closure else None
        with torch.no_grad():
            for group in self.param_groups:
                group["count"] += 1
                for parameter in group["params"]:
                    if parameter.grad is not None:
                        self._update(parameter, parameter.grad, group)
        return loss

    def _update(self, parameter: Tensor, gradient: Tensor, group: dict[str, Any]) -> None:
        state, beta, count = self.state[parameter], group["beta"], group["count"]
        if not state:
            state.update(momentum=torch.zeros_like(gradient), variance=torch.zeros_like(gradient))
        momentum = state["momentum"].lerp_(gradient, 1 - beta)
        rotated = gradient.ndim == 2
        if rotated:
            left = _basis(state, "left", gradient, count, group)
            right = _basis(state, "right", gradient.T, count, group)
            gradient, momentum = left.T @ gradient @ right, left.T @ momentum @ right
        variance = state["variance"].lerp_(gradient.square(), 0.01)
        update = momentum / variance.sqrt().add_(1e-20)
        if rotated:
            update = left @ update.clamp_(-10, 10) @ right.T
        parameter.add_(update, alpha=-group["lr"] * (1 - 0.99**count) ** 0.5 / (1 - beta**count))


def _basis(state: dict[str, Tensor], side: str, gradient: Tensor, count: int, group: dict[str, Any]) -> Tensor:
    """Eigenvectors of a running mean of gradient·gradientᵀ, recomputed now and then."""
    if side not in state:
        state[side] = gradient.new_zeros(len(gradient), len(gradient))
    covariance = state[side].addmm_(gradient, gradient.T, beta=0.98)
    if count % group["refresh"] == 0 or count in (2, 5, 10) or f"{side}_basis" not in state:
        scaled = (covariance.double() / covariance.trace()).nan_to_num(0.0, 0.0, 0.0)
        state[f"{side}_basis"] = torch.linalg.eigh(scaled).eigenvectors.to(gradient).contiguous()
    return state[f"{side}_basis"]
