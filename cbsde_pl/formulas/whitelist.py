"""The whitelist: all that a formula can call."""

import functools
import keyword
from collections.abc import Callable

import torch
from torch import Tensor

Function = Callable[..., Tensor]


def _extreme(over_assets: Function, pairwise: Function) -> Function:
    return lambda *a: over_assets(a[0], dim=1, keepdim=True) if len(a) == 1 else functools.reduce(pairwise, a)


def _sum(a: Tensor) -> Tensor:
    # Twice as fast as torch.sum over a short axis.
    return (a @ a.new_ones(a.shape[1]))[:, None]


OPERATORS: dict[str, Function] = {
    "+": torch.add,
    "-": torch.sub,
    "*": torch.mul,
    "/": torch.div,
    "<": torch.lt,
    "<=": torch.le,
    ">": torch.gt,
    ">=": torch.ge,
    "==": torch.eq,
    "!=": torch.ne,
    "and": torch.logical_and,
    "&": torch.logical_and,
    "or": torch.logical_or,
    "|": torch.logical_or,
}

_UNARY: dict[str, Function] = {
    "pos": torch.relu,
    "abs": torch.abs,
    "sign": torch.sign,
    "floor": torch.floor,
    "ceil": torch.ceil,
    "sqrt": torch.sqrt,
    "exp": torch.exp,
    "log": torch.log,
    "ln": torch.log,
    "sin": torch.sin,
    "cos": torch.cos,
    "tan": torch.tan,
    "atan": torch.atan,
    "sinh": torch.sinh,
    "cosh": torch.cosh,
    "tanh": torch.tanh,
    "erf": torch.erf,
    "ncdf": torch.special.ndtr,
    "sigmoid": torch.sigmoid,
    "softplus": lambda a: torch.logaddexp(a, a.new_zeros(())),
    "sum": _sum,
    "mean": lambda a: _sum(a) / a.shape[1],
    "prod": lambda a: a.prod(1, keepdim=True),
    "norm": lambda a: a.norm(dim=1, keepdim=True),
}

#: name -> (function, fewest arguments, most arguments)
FUNCTIONS: dict[str, tuple[Function, int, int]] = {
    **{name: (function, 1, 1) for name, function in _UNARY.items()},
    "max": (_extreme(torch.amax, torch.maximum), 1, 10_000),
    "min": (_extreme(torch.amin, torch.minimum), 1, 10_000),
    "pow": (torch.pow, 2, 2),
    "dot": (lambda a, b: _sum(a * b), 2, 2),
    "clip": (torch.clamp, 3, 3),
    "clamp": (torch.clamp, 3, 3),
    "where": (lambda condition, a, b: torch.where(condition != 0, a, b), 3, 3),
}


def is_free_name(name: object) -> bool:
    """Whether it is a word that means nothing in a formula yet."""
    taken = ("t", "x", "y", "z", "d", "e", "pi", "inf", *FUNCTIONS)
    return isinstance(name, str) and name.isidentifier() and name not in taken and not keyword.iskeyword(name)
