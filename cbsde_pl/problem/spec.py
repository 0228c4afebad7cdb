"""Making a problem from plain data, such as the ``problem`` section of a config."""

import inspect
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from cbsde_pl.config.keys import check_keys, squash
from cbsde_pl.config.loading import Config
from cbsde_pl.errors import InputError, nearest
from cbsde_pl.formulas.constants import constant
from cbsde_pl.formulas.values import file_path, per_asset, vector
from cbsde_pl.input_limits import MAX_DIMENSION
from cbsde_pl.problem.catalogue import CURVE_KEYS, FUNCTION_KEYS, PROBLEM_KEYS, TYPES
from cbsde_pl.problem.constraints.base import Constraint
from cbsde_pl.problem.constraints.binding import as_constraint
from cbsde_pl.problem.curve import Curve, names_a_table
from cbsde_pl.problem.description import stored_memory
from cbsde_pl.problem.dynamics.diffusion import Diffusion
from cbsde_pl.problem.dynamics.local_volatility import LocalVolatility
from cbsde_pl.problem.dynamics.with_memory import WithMemory
from cbsde_pl.problem.events.schedule import Calendar
from cbsde_pl.problem.imports import PYTHON, Imported, ImportedFunction, import_object, needs_code
from cbsde_pl.problem.problem import Problem
from cbsde_pl.torch_state import torch_defaults


class Builder:
    """Makes objects from descriptions. Numbers may use ``parameters`` and the dimension d.

    A file is looked for in ``folder``, and then in the working directory.
    """

    def __init__(self, parameters: Any, dim: int, key: str, allow_import: bool, folder: Path | None = None) -> None:
        self.allow_import, self.folder, self.calendar = allow_import, folder, Calendar(None, None)
        if not isinstance(parameters or {}, Mapping):
            raise InputError(f"{key}.parameters must map names to numbers, as in `strike: 100`.")
        self.parameters: dict[str, Any] = {}
        for name, value in (parameters or {}).items():
            value = constant(value, f"{key}.parameters.{name}", {"d": dim, **self.parameters})
            vector(value, f"{key}.parameters.{name}", infinite=True)
            self.parameters[str(name)] = value
        self._scope = {"d": dim, **self.parameters}

    def number(self, value: Any, key: str) -> Any:
        return constant(value, key, self._scope)

    def function(self, value: Any, key: str) -> Any:
        if not isinstance(value, str) or not needs_code(value):
            return value
        if value.startswith(PYTHON):
            raise InputError(
                f"{key} was a Python object, which a run directory does not store. "
                "To resume, call solve(problem, out=directory) again. For other commands, give --problem MODULE:NAME."
            )
        if not self.allow_import:
            raise InputError(f"{key} names the code {value}, which is not imported here.")
        return (ImportedFunction if callable(target := import_object(value, key)) else Imported)(value, target)

    def section(self, spec: Any, kind: str, key: str) -> Any:
        if kind == "constraint" and isinstance(spec, list):
            return [self.section(entry, kind, f"{key}[{i}]") for i, entry in enumerate(spec)]
        named = spec.get("type") if isinstance(spec, Mapping) else spec
        if kind in ("driver", "constraint") and (spec is None or (isinstance(named, str) and squash(named) == "none")):
            return None
        if not isinstance(spec, Mapping) and (kind == "driver" or (kind == "constraint" and needs_code(spec))):
            return self.function(spec, key)
        types = TYPES[kind]
        if not isinstance(spec, Mapping) or named is None:
            raise InputError(f"{key} must be a section with a `type`: {', '.join(types)}.")
        name = next((name for name in types if squash(name) == squash(named).replace("ized", "ised")), None)
        if name is None:
            raise InputError(f"Unknown {key}.type {named!r:.40}. {nearest(named, types)}")
        cls, keys = types[name]
        if "file" in spec and kind in ("curve", "table"):
            check_keys(spec, key, ("type", "file", "decimal", "encoding"))
            options = {name: spec.get(name) for name in ("decimal", "encoding")}
            return (Curve if kind == "curve" else LocalVolatility).from_csv(self.file(spec["file"], key), **options)
        arguments = inspect.signature(cls).parameters
        required = [k for k in keys if arguments[k].default is inspect.Parameter.empty]
        check_keys(spec, key, ("type", *keys), [k for k in required if k not in TYPES])
        return cls(
            **{k: self.entry(spec.get(k), k, f"{key}.{k}") for k in keys if k in required or spec.get(k) is not None}
        )

    def file(self, name: Any, key: str) -> Path:
        path = file_path(name, key)
        return self.folder / path if self.folder and (self.folder / path).is_file() else path

    def entry(self, value: Any, name: str, key: str) -> Any:
        if name == "events":
            if not isinstance(value or [], list):
                raise InputError(f"{key} must be a list, with a dash before each event.")
            return [self.section(event, "event", f"{key}[{i}]") for i, event in enumerate(value or [])]
        if name == "at":
            value = self.calendar.times(value, key)
        if name == "times" and isinstance(value, list):
            value = [self.calendar.time(entry, key) for entry in value]
        if name == "name" or (
            name == "at"
            and isinstance(value, str)
            and re.fullmatch(r"[^\W\d][\w -]*", value)
            and value not in self.parameters
        ):
            return value
        if name == "start" and squash(value) in ("true", "false", "yes", "no"):
            return squash(value) in ("true", "yes")
        if name in TYPES or name == "limits":
            return self.section(value, name if name in TYPES else "constraint", key)
        if name in (*CURVE_KEYS, "vol"):
            if isinstance(value, str) and names_a_table(value):
                value = {"file": value}
            if isinstance(value, Mapping):
                kind = "table" if name == "vol" else "curve"
                return self.section({"type": next(iter(TYPES[kind])), **value}, kind, key)
            if isinstance(value, list) and name != "vol":
                return [self.entry(entry, name, key) for entry in value]
        return self.function(value, key) if name in FUNCTION_KEYS else self.number(value, key)


def dimension(value: Any, key: str) -> int:
    dim = constant(value, key, {})
    if isinstance(dim, bool) or not isinstance(dim, int | float) or not 1 <= dim <= MAX_DIMENSION or dim != int(dim):
        raise InputError(f"{key} is {value!r:.40}. The dimension must be a whole number from 1 to {MAX_DIMENSION}.")
    return int(dim)


@torch_defaults()
def problem_from(config: Config) -> Problem:
    """The config's problem, with any code that it names imported."""
    spec, settings = config.split("problem")
    with config.importing():
        return build_problem(spec, allow_import=True, settings=settings, folder=config.folder)


def imported_problem(config: Config, reference: str) -> Problem:
    """The Problem object at `module:name`."""
    with config.importing():
        problem = import_object(reference, "--problem")
    if not isinstance(problem, Problem):
        raise InputError(f"--problem {reference} is a {type(problem).__name__}. Name a Problem object.")
    return problem


def build_problem(
    spec: Any, allow_import: bool = False, settings: Mapping[str, Any] | None = None, folder: Path | None = None
) -> Problem:
    """The problem that ``spec`` describes."""
    check_keys(
        spec,
        "problem",
        (*PROBLEM_KEYS, "events", "valuation_date", "day_count"),
        ("x0", "maturity", "dynamics", "payoff"),
    )
    for name in ("driver", "constraint"):
        if name not in spec:
            raise InputError(f"problem.{name} is missing. If there is none, write `{name}: none`.")
    listed = len(spec["x0"]) if isinstance(spec["x0"], list) else 1
    dim = dimension(listed if spec.get("dim") is None else spec["dim"], "problem.dim")
    builder = Builder(spec.get("parameters"), dim, "problem", allow_import, folder)
    builder.calendar = Calendar(spec.get("valuation_date"), spec.get("day_count"))
    spec = {**spec, "maturity": builder.calendar.maturity(spec["maturity"])}
    read = ("dim", "parameters", "valuation_date", "day_count")
    entries = {name: builder.entry(spec[name], name, f"problem.{name}") for name in spec if name not in read}
    x0 = vector(entries["x0"], "problem.x0")
    if spec.get("dim") is not None and len(x0) not in (1, dim):
        raise InputError(f"problem.x0 has {len(x0)} entries, but problem.dim is {dim}. Make them agree.")
    entries["x0"] = x0 if spec.get("dim") is None else per_asset(x0, dim, "problem.x0")
    return Problem(**entries, parameters=builder.parameters, settings=settings or {})


def build_constraint(spec: Mapping[str, Any]) -> Constraint | None:
    """The checked constraint of a problem whose other parts may need code."""
    source = Builder({}, 1, "problem", allow_import=False).section(spec["constraint"], "constraint", "constraint")
    traded = spec["dynamics"].get("traded") if spec["dynamics"]["type"] != "heston" else [0]
    x0 = torch.ones(spec["dim"], dtype=torch.float64)
    dynamics = WithMemory(Diffusion(0, "x", traded=traded).bind(x0, {}), len(stored_memory(spec)))
    return as_constraint(source, len(dynamics.floor), dynamics)
