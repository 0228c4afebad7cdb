"""An event's functions of (t, x), where they differ from one date to the next."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from cbsde_pl.formulas.scope import Scope
from cbsde_pl.formulas.user_function import function_of_time, keywords

Function = Callable[..., Tensor]


@dataclass(frozen=True)
class ByDate:
    """That of ``functions`` which has the time's ``place``."""

    functions: Sequence[Function]
    place: Callable[[float], int]

    def __call__(self, t: float, x: Tensor, **options: Any) -> Tensor:
        return self.functions[self.place(t)](t, x, **options)


@dataclass(frozen=True)
class Scaled:
    """``function`` times a ``factor`` of the time."""

    function: Function
    factor: Callable[[float], float]

    def __call__(self, t: float, x: Tensor, **options: Any) -> Tensor:
        return self.function(t, x, **options) * self.factor(t)


def with_values(source: Any, name: str, scope: Scope, values: Mapping[str, Any]) -> Function:
    """A formula sees ``values`` as parameters, and a callable gets those that it names, by keyword."""
    if callable(source) and (taken := keywords(source, tuple(values))):
        source = functools.partial(source, **{key: values[key] for key in taken})
    return function_of_time(source, name, scope.within({**scope, **values}))
