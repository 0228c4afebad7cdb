"""A user's function, whether callable, formula or constant, behind one checked interface."""

import copy
import inspect
import math
import re
from collections.abc import Callable
from typing import Any, Literal, Self

import numpy as np
import torch
from torch import Tensor

from cbsde_pl.errors import CbsdeError, InputError, NotFiniteError
from cbsde_pl.formulas.parser import Formula
from cbsde_pl.formulas.scope import Parameters, Scope
from cbsde_pl.formulas.values import number

Shape = Literal["scalar", "vector", "vol"]

_EXPECTED = {"scalar": "(n,)", "vector": "(n, d)", "vol": "(n, d) for a diagonal, or (n, d, d)"}

# A callable may close over float32 or CPU tensors, or be written in NumPy. The convention that worked is tried first.
_CONVENTIONS: tuple[Callable[[Tensor], Any], ...] = (
    lambda a: a,
    lambda a: a.float(),
    lambda a: a.cpu().double(),
    lambda a: a.cpu().float(),
    lambda a: a.detach().cpu().numpy(),
)


class UserFunction:
    """Calls ``source`` on ``arguments`` (a subset of t, x, y, z), and checks its result's shape and values.

    ``source`` is a callable, a formula, a number or, for a vector or a matrix, a list of formulas and numbers.
    """

    #: What the result is multiplied by, as a payoff that is paid later is.
    factor = 1.0

    def __init__(
        self, source: Any, name: str, arguments: str, shape: Shape, parameters: Parameters, *, infinite: bool = False
    ) -> None:
        self.name, self.arguments, self.shape, self.infinite = name, arguments, shape, infinite
        self.conventions = list(range(len(_CONVENTIONS)))
        self.memory = parameters.memory if isinstance(parameters, Scope) else ()
        #: Whether the callable has been seen to compute in float32.
        self.single_precision = False
        self.is_callable = callable(source)
        #: The arguments that the result may depend on.
        self.uses = set(arguments) if self.is_callable else set[str]()
        #: The memory that a callable takes, by keyword.
        self._keywords = keywords(source, self.memory) if self.is_callable else ()
        self.source = source if self.is_callable else self._compile(source, parameters, depth=0)

    def __call__(self, *values: Any, check: bool = True) -> Tensor:
        """The result in the dtype and on the device of x. ``check=False`` lets NaN and infinities through."""
        named = dict(zip(self.arguments, values, strict=True))
        if self.memory:
            assets = named["x"].shape[1] - len(self.memory)
            named |= zip(self.memory, named["x"][:, assets:].unbind(1), strict=True)
            named |= {key: named[key][:, :assets] for key in "xz" if key in named}
        x = named["x"]
        result = self._run(named, x) if self.is_callable else self._evaluate(self.source, named)
        result = self._shaped(result, x)
        if check and not math.isfinite(result.detach().sum()):
            self._refuse_non_finite(result, named)
        return result if self.factor == 1 else result * self.factor

    def scaled(self, factor: float) -> Self:
        function = copy.copy(self)
        function.factor *= factor
        return function

    @property
    def formulas(self) -> list[Formula]:
        """Itself, if it is one formula."""
        return [self.source] if isinstance(self.source, Formula) else []

    def _compile(self, source: Any, parameters: Parameters, depth: int) -> Any:
        if isinstance(source, Tensor | np.ndarray):
            source = source.tolist()
        if isinstance(source, list | tuple) and depth < {"scalar": 0, "vector": 1, "vol": 2}[self.shape]:
            return [self._compile(entry, parameters, depth + 1) for entry in source]
        if isinstance(source, str):
            formula = Formula(source, variables=(*self.arguments, *self.memory), parameters=parameters, name=self.name)
            self.uses |= formula.names & set(self.arguments) | ({"x"} if formula.names & {*self.memory} else set())
            return formula
        if isinstance(source, int | float | np.number) and not isinstance(source, bool):
            return number(source, self.name)
        raise InputError(f"{self.name} must be a function of ({self._signature}) or a formula, not {source!r:.80}.")

    @property
    def _signature(self) -> str:
        return ", ".join(self.arguments)

    def _evaluate(self, source: Any, named: dict[str, Any], entry: bool = False) -> Tensor:
        x = named["x"]
        n, dim = x.shape
        if isinstance(source, list):
            parts = [self._evaluate(part, named, entry=True) for part in source]
            if len(parts) != dim or len({part.shape for part in parts}) != 1:
                raise InputError(f"{self.name} must list one entry or one full row for each of the {dim} assets.")
            return torch.stack(parts, dim=1)
        result = source.evaluate(**named) if isinstance(source, Formula) else x.new_full((n, 1), source)
        if self.shape != "scalar" and not entry:
            return result.expand(n, dim)
        if result.shape[1] != 1:
            raise InputError(
                f"{self.name}: the formula {source.text!r:.80} gives one value per asset, where one in all is needed. "
                "Wrap it in mean(), sum(), max() or min(), or pick an asset with x[0]."
            )
        return result[:, 0]

    def _run(self, named: dict[str, Any], x: Tensor) -> Tensor:
        values = [named[key] for key in self.arguments]
        failure: Exception | None = None
        for index in self.conventions:
            convention = _CONVENTIONS[index]
            try:
                # Copies, because a function that works in place would otherwise corrupt the samples.
                raw = self.source(
                    *(convention(v.clone()) if isinstance(v, Tensor) else v for v in values),
                    **{key: convention(named[key].clone()) for key in self._keywords},
                )
                result = torch.as_tensor(raw, dtype=x.dtype, device=x.device)
            except CbsdeError:
                raise
            except Exception as error:
                if _out_of_memory(error):  # which says nothing about the convention
                    raise
                failure = failure or error
            else:
                self.conventions = [index, *(other for other in self.conventions if other != index)]
                self.single_precision |= "float32" in str(getattr(raw, "dtype", ""))
                wants_grad = any(isinstance(v, Tensor) and v.requires_grad for v in values)
                return result if wants_grad else result.detach()
        raise InputError(
            f"{self.name}({self._signature}) failed on x of shape {tuple(x.shape)} with "
            f"{type(failure).__name__}: {failure}. It must take a batch of tensors and return {_EXPECTED[self.shape]}."
        ) from failure

    def _shaped(self, result: Tensor, x: Tensor) -> Tensor:
        n, dim = x.shape
        allowed: list[tuple[int, ...]] = [(n,)] if self.shape == "scalar" else [(n, dim)]
        allowed += [(n, dim, dim)] if self.shape == "vol" else []
        if result.shape in allowed:
            return result
        if self.shape == "scalar" and result.shape == (n, 1):
            return result[:, 0]
        # A constant is unambiguous for a coefficient. From a payoff it is a sum taken over the whole batch.
        if result.ndim == 0 and self.arguments != "x" and (self.shape != "scalar" or result == 0):
            return result.expand(allowed[0])
        raise InputError(
            f"{self.name} returned shape {tuple(result.shape)} for x of shape (n, d) = {(n, dim)}. "
            f"It must return {_EXPECTED[self.shape]}: one result for each row of x."
        )

    def _refuse_non_finite(self, result: Tensor, named: dict[str, Any]) -> None:
        bad = result.isnan() if self.infinite else ~result.isfinite()
        # Inputs that are not finite are a fault of training, which reports them itself.
        rows = bad.reshape(len(bad), -1).any(1)
        for value in named.values():
            if isinstance(value, Tensor):
                rows &= value.reshape(len(value), -1).isfinite().all(1)
        if not rows.any():
            return
        row = int(rows.nonzero()[0])
        place = ", ".join(f"{key} = {_short(v[row] if isinstance(v, Tensor) else v)}" for key, v in named.items())
        raise NotFiniteError(
            f"{self.name} returned NaN or an infinity at {place}. It must be finite on the whole state space: "
            "guard it with a clamp, or bound the state with Diffusion's lower and upper."
        )


def _out_of_memory(error: Exception) -> bool:
    # torch's CPU allocator raises a plain RuntimeError.
    said = re.search("out of memory|can't allocate memory", str(error))
    return isinstance(error, MemoryError | torch.OutOfMemoryError) or bool(said)


def _signature(function: Callable[..., Any]) -> list[inspect.Parameter]:
    try:
        return list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return []


def keywords(function: Callable[..., Any], names: tuple[str, ...]) -> tuple[str, ...]:
    """Those of ``names`` that a callable takes."""
    taken = _signature(function)
    return tuple(name for name in names if any(p.name == name or p.kind is p.VAR_KEYWORD for p in taken))


def function_of_time(source: Any, name: str, parameters: Parameters) -> Callable[..., Tensor]:
    """(t, x) -> (n,), from a formula, a number, or a callable of (t, x) or of x alone."""
    if callable(source) and takes_one_argument(source, parameters):
        function = UserFunction(source, name, "x", "scalar", parameters)
        return lambda t, x, **options: function(x, **options)
    return UserFunction(source, name, "tx", "scalar", parameters)


def takes_one_argument(function: Callable[..., Any], scope: Parameters) -> bool:
    """Whether a callable needs exactly one positional argument beside the memory."""
    parameters = [p for p in _signature(function) if p.name not in getattr(scope, "memory", ())]
    return sum(p.default is p.empty and p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD) for p in parameters) == 1


def _short(value: Any) -> str:
    array = value.detach().cpu().numpy() if isinstance(value, Tensor) else np.asarray(value)
    return np.array2string(array, precision=5, threshold=8, separator=", ")
