"""A function to facelift on a box."""

from typing import Any

from cbsde_pl.config.keys import check_keys
from cbsde_pl.config.loading import Config
from cbsde_pl.errors import InputError
from cbsde_pl.formulas.scope import Parameters
from cbsde_pl.formulas.user_function import UserFunction
from cbsde_pl.formulas.values import per_asset, vector
from cbsde_pl.input_limits import MAX_DIMENSION
from cbsde_pl.problem.builder import Builder, dimension
from cbsde_pl.problem.constraints.binding import as_constraint
from cbsde_pl.problem.description import describe_value

_KEYS = ("dim", "parameters", "formula", "constraint", "lower", "upper")


class FaceliftProblem:
    def __init__(
        self, function: Any, constraint: Any, lower: Any, upper: Any, parameters: Parameters | None = None, dim: int = 1
    ) -> None:
        lower, upper = vector(lower, "lower"), vector(upper, "upper")
        dim = max(dim, len(lower), len(upper))
        if dim > MAX_DIMENSION:
            raise InputError(f"The box has {dim} axes. The limit on the dimension is {MAX_DIMENSION}.")
        self.lower, self.upper = per_asset(lower, dim, "lower"), per_asset(upper, dim, "upper")
        if (self.lower >= self.upper).any():
            raise InputError("The box is empty. Give lower < upper on every axis.")
        checked = as_constraint(constraint, dim)
        if checked is None:
            raise InputError("A facelift needs a constraint, such as Box(-1, 1).")
        if checked.logarithmic and (self.lower <= 0).any():
            raise InputError("Cash and Leverage need positive prices. Give a box with lower > 0.")
        self.function, self.constraint = UserFunction(function, "function", "x", "scalar", parameters or {}), checked
        self.function(((self.lower + self.upper) / 2).repeat(dim + 2, 1))
        self._given = (dim, parameters or {}, function, constraint, lower, upper)

    def describe(self) -> dict[str, Any]:
        return {key: describe_value(value) for key, value in zip(_KEYS, self._given, strict=True)}

    @classmethod
    def from_config(cls, config: Config) -> "FaceliftProblem":
        """From the ``function`` section."""
        spec = config.split("function")[0]
        check_keys(spec, "function", _KEYS, _KEYS[2:])
        dim = dimension(spec.get("dim", 1), "function.dim")
        builder = Builder(spec.get("parameters"), dim, "function", allow_import=True)
        with config.importing():
            return cls(
                builder.function(spec["formula"], "function.formula"),
                builder.section(spec["constraint"], "constraint", "function.constraint"),
                builder.number(spec["lower"], "function.lower"),
                builder.number(spec["upper"], "function.upper"),
                builder.parameters,
                dim,
            )
