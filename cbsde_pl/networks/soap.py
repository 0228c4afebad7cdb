"""SOAP (Vyas et al., arXiv 2409.11321): Adam in the eigenbasis of each weight matrix's gradient covariances."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

State = dict[str, Tensor]


class Soap(torch.optim.Optimizer):
    """Reaches a given regression error in far fewer steps than Adam, to which it reduces for vectors."""

    def __init__(self, parameters: Iterable[Any], lr: float, beta: float = 0.9, refresh: int = 30) -> None:
        super().__init__(parameters, {"lr": lr, "beta": beta, "refresh": refresh, "count": 0})
        self._stacks: dict[int, list[_Stack]] = {}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._stacks = {}

    def zero_grad(self, set_to_none: bool = True) -> None:
        """Without the profiler's hooks, which cost a twentieth of a step."""
        for parameter in (p for group in self.param_groups for p in group["params"] if p.grad is not None):
            parameter.grad = None if set_to_none else parameter.grad.zero_()

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = closure() if closure else None
        with torch.no_grad():
            for place, group in enumerate(self.param_groups):
                group["count"] += 1
                if place not in self._stacks:
                    self._stacks[place] = self._stacked(group["params"])
                for stack in self._stacks[place]:
                    stack.update(group)
        return loss

    def _stacked(self, parameters: Sequence[Tensor]) -> list["_Stack"]:
        """One stack for the vectors, and one for the matrices of each height."""
        kinds: dict[int, list[Tensor]] = {}
        for parameter in parameters:
            kinds.setdefault(len(parameter) if parameter.ndim == 2 else 0, []).append(parameter)
        return [_Stack(alike, [self.state[p] for p in alike]) for alike in kinds.values()]


class _Stack:
    """Parameters that step together, since the cost lies in the count of operations. Their ``states`` become views.

    Each is a matrix, or a vector as one row, padded with zeros to the widest: (k, rows, columns).
    """

    def __init__(self, parameters: Sequence[Tensor], states: Sequence[State]) -> None:
        self.parameters, self.states, self.rotated = list(parameters), states, parameters[0].ndim == 2
        self.fresh, rows = not any(states), len(parameters[0]) if self.rotated else 1
        columns = max(p.numel() // rows for p in parameters)
        self.gradient, self.momentum, self.variance = parameters[0].new_zeros(3, len(parameters), rows, columns)
        self.change = torch.zeros_like(self.gradient)
        self.gradients, self.changes = self._views(self.gradient), self._views(self.change)
        views = {"momentum": self._views(self.momentum), "variance": self._views(self.variance)}
        #: On the left and on the right: the running means of gradient·gradientᵀ, and their eigenvectors.
        self.sides = [self.change.new_zeros(2, len(parameters), n, n).unbind() for n in (rows, columns) * self.rotated]
        for axis, (side, pair) in enumerate(zip(("left", "right"), self.sides, strict=False)):
            for key, whole in zip((side, f"{side}_basis"), pair, strict=True):
                views[key] = [m[: p.shape[axis], : p.shape[axis]] for m, p in zip(whole, parameters, strict=True)]
        for k, state in enumerate(states):
            state.update({key: each[k].copy_(state[key]) if key in state else each[k] for key, each in views.items()})

    def _views(self, whole: Tensor) -> list[Tensor]:
        return [m[:, : p.numel() // len(m)].view_as(p) for m, p in zip(whole, self.parameters, strict=True)]

    def update(self, group: dict[str, Any]) -> None:
        beta, count, gradient = group["beta"], group["count"], self.gradient
        torch._foreach_copy_(self.gradients, [0 * p if p.grad is None else p.grad for p in self.parameters])
        momentum = self.momentum.lerp_(gradient, 1 - beta)
        if self.rotated:
            (rows, left), (columns, right) = self.sides
            rows.baddbmm_(gradient, gradient.mT, beta=0.98)
            columns.baddbmm_(gradient.mT, gradient, beta=0.98)
            if count % group["refresh"] == 0 or count in (2, 5, 10) or self.fresh:
                self._refresh()
            gradient, momentum = (left.mT.bmm(part).bmm(right) for part in (gradient, momentum))
        torch.div(momentum, self.variance.lerp_(gradient.square(), 0.01).sqrt().add_(1e-20), out=self.change)
        if self.rotated:
            torch.bmm(left.bmm(self.change.clamp_(-10, 10)), right.mT, out=self.change)
        rate = group["lr"] * (1 - 0.99**count) ** 0.5 / (1 - beta**count)
        torch._foreach_add_(self.parameters, self.changes, alpha=-rate)

    def _refresh(self) -> None:
        self.fresh = False
        for state in self.states:
            for side in ("left", "right"):
                scaled = (state[side].double() / state[side].trace()).nan_to_num(0.0, 0.0, 0.0)
                state[f"{side}_basis"].copy_(torch.linalg.eigh(scaled).eigenvectors)
