"""Making the parts of a problem from plain data, such as the ``problem`` section of a config."""

import inspect
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

from cbsde_pl.config.catalogue import made_up_quotes
from cbsde_pl.config.keys import check_keys, squash
from cbsde_pl.config.loading import Config
from cbsde_pl.errors import InputError, nearest
from cbsde_pl.formulas.calendar import Calendar
from cbsde_pl.formulas.constants import constant
from cbsde_pl.formulas.scope import Scope
from cbsde_pl.formulas.times import read_time, read_times
from cbsde_pl.formulas.values import file_path, per_asset, vector
from cbsde_pl.input_limits import MAX_DIMENSION, MAX_LIMITS, MAX_PARAMETERS
from cbsde_pl.problem.catalogue import CURVE_KEYS, FUNCTION_KEYS, PROBLEM_KEYS, QUOTED_CURVES, TYPES
from cbsde_pl.problem.curve import Curve, names_a_table
from cbsde_pl.problem.dating import dated_parameter
from cbsde_pl.problem.dynamics.dividends import NO_YIELD, Dividends
from cbsde_pl.problem.dynamics.vol_table import VolTable
from cbsde_pl.problem.events.schedule import SCHEDULE_KEYS, Schedule, is_word
from cbsde_pl.problem.events.term_sheet import require_few
from cbsde_pl.problem.imports import PYTHON, Imported, ImportedFunction, import_object, needs_code
from cbsde_pl.problem.trade_terms import TRADE_KEYS, few_trades
from cbsde_pl.problem.vol_surface import VolSurface
from cbsde_pl.surfaces.stored import FITTED, from_data
from cbsde_pl.torch_state import torch_defaults

Made = TypeVar("Made")
_TABLES: dict[str, Any] = {"curve": Curve, "table": VolTable, "cash_dividends": Dividends}
_QUOTES, _FILE_OPTIONS = ("expiries", "strikes", "vols"), ("valuation_date", "decimal", "encoding")
_CALENDAR_KEYS = ("valuation_date", "day_count", "calendar")


class Builder:
    """Makes objects from descriptions. Numbers may use ``parameters`` and the dimension d.

    A file is looked for in ``folder``, and then in the working directory.
    """

    def __init__(
        self,
        parameters: Any,
        dim: int,
        key: str,
        allow_import: bool,
        folder: Path | None = None,
        calendar: Calendar | None = None,
    ) -> None:
        self.allow_import, self.folder = allow_import, folder
        if not isinstance(parameters or {}, Mapping):
            raise InputError(f"{key}.parameters must map names to numbers, as in `strike: 100`.")
        _require_at_most(parameters or {}, MAX_PARAMETERS, f"{key}.parameters")
        self.parameters: dict[str, Any] = {}
        #: For times, which may be dates.
        self._times = Scope({"d": dim}, calendar=calendar)
        for name, value in (parameters or {}).items():
            place = f"{key}.parameters.{name}"
            value = constant(dated_parameter(value, self._times.calendar, place), place, self._times)
            vector(value, place, infinite=True)
            self.parameters[str(name)] = self._times[str(name)] = value
        self._scope = dict(self._times)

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
            _require_at_most(spec, MAX_LIMITS, key)
            return [self.section(entry, kind, f"{key}[{i}]") for i, entry in enumerate(spec)]
        named = spec.get("type") if isinstance(spec, Mapping) else spec
        if kind in ("driver", "constraint") and (spec is None or (isinstance(named, str) and squash(named) == "none")):
            return None
        if not isinstance(spec, Mapping) and (kind == "driver" or (kind == "constraint" and needs_code(spec))):
            return self.function(spec, key)
        types = TYPES[kind]
        if kind in _TABLES and spec.get("unit") is not None:
            if squash(spec["unit"]) != "years":
                raise InputError(f"{key}.unit can only be years. Write other times as tenors, such as 30D or 6M.")
            table = self.section({name: entry for name, entry in spec.items() if name != "unit"}, kind, key)
            table.has_unit = True
            return table
        if kind == "curve" and (quoted := _quoted(named)):
            return self.quoted_curve(spec, quoted, key)
        if not isinstance(spec, Mapping) or named is None:
            raise InputError(f"{key} must be a section with a `type`: {', '.join(types)}.")
        name = next((name for name in types if squash(name) == squash(named).replace("ized", "ised")), None)
        if name is None:
            known = [*types, *(QUOTED_CURVES if kind == "curve" else ())]
            raise InputError(f"Unknown {key}.type {named!r:.40}. {nearest(named, known)}")
        cls, keys = types[name]
        if "file" in spec and kind in _TABLES:
            check_keys(spec, key, ("type", "file", "decimal", "encoding"))
            options = {name: spec.get(name) for name in ("decimal", "encoding")}
            return _TABLES[kind].from_csv(self.file(spec["file"], key), **options)
        arguments = inspect.signature(cls).parameters
        required = [k for k in keys if arguments[k].default is inspect.Parameter.empty]
        check_keys(spec, key, ("type", *keys), [k for k in required if k not in TYPES])
        return cls(
            **{k: self.entry(spec.get(k), k, f"{key}.{k}") for k in keys if k in required or spec.get(k) is not None}
        )

    def quoted_curve(self, spec: Mapping[str, Any], name: str, key: str) -> Curve:
        kind, quotes = QUOTED_CURVES[name]
        if "file" in spec:
            check_keys(spec, key, ("type", "file", "decimal", "encoding"))
            return Curve._from_file(self.file(spec["file"], key), spec.get("decimal"), spec.get("encoding"), kind)
        quotes = "values" if "values" in spec else quotes
        check_keys(spec, key, ("type", "times", quotes), ("times", quotes))
        return Curve._quoted(kind, *(self.entry(spec[k], k, f"{key}.{k}") for k in ("times", quotes)))

    def surface(self, spec: Any, key: str) -> Any:
        """One asset's: a file, three lists, a stored fit, or a volatility without a smile."""
        spec = {"file": spec} if isinstance(spec, str) and names_a_table(spec) else spec
        if not isinstance(spec, Mapping):
            return self.number(spec, key)
        if (named := squash(spec.get("type") or "curve" * ("times" in spec) or "surface")) == squash(FITTED):
            return from_data(spec, key)
        if named not in ("surface", "volsurface"):
            return self.entry(spec, "sigma", key)
        if "file" in spec:
            check_keys(spec, key, ("type", "file", *_FILE_OPTIONS))
            return VolSurface.from_csv(self.file(spec["file"], key), **{name: spec.get(name) for name in _FILE_OPTIONS})
        check_keys(spec, key, ("type", *_QUOTES), _QUOTES)
        return VolSurface(*(spec[name] for name in _QUOTES))

    def of_an_asset(self, spec: Any, kind: str, key: str) -> Any:
        """A section that needs no `type`, or none."""
        if spec is None or squash(spec) == "none":
            return None
        (name, (_, keys)), *_ = TYPES[kind].items()
        spec = {"file": spec} if kind in _TABLES and isinstance(spec, str) and names_a_table(spec) else spec
        if not isinstance(spec, Mapping):
            raise InputError(f"{key} must be a section with {', '.join(keys)}, not {spec!r:.40}.")
        return self.section({"type": name, **spec}, kind, key)

    def at(self, value: Any, key: str) -> Any:
        if isinstance(value, Mapping):
            check_keys(value, key, SCHEDULE_KEYS, ["every"])
            ends = (read_time(value.get(name), f"{key}.{name}", self._times) for name in ("start", "end"))
            return Schedule(value["every"], next(ends), next(ends), value.get("roll"), value.get("end_of_month", False))
        return value if is_word(value, key) and value not in self.parameters else read_times(value, key, self._times)

    def file(self, name: Any, key: str) -> Path:
        path = file_path(name, key)
        if self.folder and (self.folder / path).is_file():
            return self.folder / path
        # A copy of a shipped config finds the shipped quotes.
        return made_up_quotes().get(path.as_posix(), path) if not path.exists() else path

    def entry(self, value: Any, name: str, key: str) -> Any:
        if name == "events":
            if not isinstance(value or [], list):
                raise InputError(f"{key} must be a list, with a dash before each event.")
            require_few(value or [])
            return [self.section(event, "event", f"{key}[{i}]") for i, event in enumerate(value or [])]
        if name == "at":
            return self.at(value, key)
        if name in ("times", "maturity", "paid"):
            return read_times(value, key, self._times)
        if name in ("name", "names") or (name == "values" and isinstance(value, Mapping)):
            return value
        if name == "lag":
            return self.parameters.get(value, value) if isinstance(value, str) else value
        if name == "start" and squash(value) in ("true", "false", "yes", "no"):
            return squash(value) in ("true", "yes")
        if name in ("cash_dividends", "quanto"):
            if isinstance(value, list):
                _require_at_most(value, MAX_DIMENSION, key)
                return [self.of_an_asset(entry, name, f"{key}[{i}]") for i, entry in enumerate(value)]
            return self.of_an_asset(value, name, key)
        if name == "surface" and isinstance(value, list):
            _require_at_most(value, MAX_DIMENSION, key)
            return [self.surface(entry, f"{key}[{i}]") for i, entry in enumerate(value)]
        if name == "surface":
            return self.surface(value, key)
        if name == "amounts" and "%" in str(value):
            raise InputError(f"{key} has a percent sign. {NO_YIELD}")
        if name in TYPES or name == "limits":
            return self.section(value, name if name in TYPES else "constraint", key)
        if name in (*CURVE_KEYS, "vol"):
            if isinstance(value, str) and names_a_table(value):
                value = {"file": value}
            if isinstance(value, Mapping):
                kind = "table" if name == "vol" else "curve"
                return self.section({"type": next(iter(TYPES[kind])), **value}, kind, key)
            if isinstance(value, list) and name != "vol":
                _require_at_most(value, MAX_DIMENSION, key)
                return [self.entry(entry, name, key) for entry in value]
        return self.function(value, key) if name in FUNCTION_KEYS else self.number(value, key)


def _quoted(named: Any) -> str | None:
    """The type of a quoted curve that a word spells, in the singular too."""
    word = squash(named).removeprefix("from").replace("volatilities", "vols").replace("volatility", "vol")
    return next((name for name in QUOTED_CURVES if squash(name) in (word, f"{word}s")), None)


def _require_at_most(entries: Any, limit: int, key: str) -> None:
    if len(entries) > limit:
        raise InputError(f"{key} has {len(entries):,} entries, and the limit is {limit:,}.")


def dimension(value: Any, key: str) -> int:
    dim = constant(value, key, {})
    if isinstance(dim, bool) or not isinstance(dim, int | float) or not 1 <= dim <= MAX_DIMENSION or dim != int(dim):
        raise InputError(f"{key} is {value!r:.40}. The dimension must be a whole number from 1 to {MAX_DIMENSION}.")
    return int(dim)


def from_config(make: Callable[..., Made], config: Config) -> Made:
    """``make`` of the arguments of the config's problem, with any code that it names imported."""
    spec, settings = config.split("problem")
    with torch_defaults(), config.importing():
        return make(**problem_arguments(spec, True, config.folder), settings=settings)


def problem_arguments(spec: Any, allow_import: bool, folder: Path | None) -> dict[str, Any]:
    """Those of the Problem that ``spec`` describes."""
    is_book = isinstance(spec, Mapping) and bool(spec.get("trades"))
    check_keys(
        spec,
        "problem",
        (*PROBLEM_KEYS, "events", "paid", "lag", *_CALENDAR_KEYS, "names", "quantity", "trades"),
        ("x0", "dynamics") if is_book else ("x0", "maturity", "dynamics", "payoff"),
    )
    for name in ("driver", "constraint"):
        if name not in spec:
            raise InputError(f"problem.{name} is missing. If there is none, write `{name}: none`.")
    listed = len(spec["x0"]) if isinstance(spec["x0"], list) else 1
    dim = dimension(listed if spec.get("dim") is None else spec["dim"], "problem.dim")
    dating = {name: spec.get(name) for name in _CALENDAR_KEYS}
    builder = Builder(spec.get("parameters"), dim, "problem", allow_import, folder, Calendar.of(**dating))
    read = ("dim", "parameters", "trades", *_CALENDAR_KEYS)
    entries = {name: builder.entry(spec[name], name, f"problem.{name}") for name in spec if name not in read}
    x0 = vector(entries["x0"], "problem.x0")
    if spec.get("dim") is not None and len(x0) not in (1, dim):
        raise InputError(f"problem.x0 has {len(x0)} entries, but problem.dim is {dim}. Make them agree.")
    entries["x0"] = x0 if spec.get("dim") is None else per_asset(x0, dim, "problem.x0")
    if is_book:
        trades = [
            _trade(terms, spec, dim, builder, f"problem.trades[{i}]")
            for i, terms in enumerate(few_trades(spec["trades"]))
        ]
        entries = {"maturity": None, "payoff": 0.0, **entries, "trades": trades}
    return entries | dating | {"parameters": builder.parameters}


def _trade(terms: Any, book: Mapping[str, Any], dim: int, outer: Builder, key: str) -> dict[str, Any]:
    """It sees the book's parameters, and its own."""
    check_keys(terms, key, TRADE_KEYS, ["payoff"])
    if not isinstance(own := terms.get("parameters") or {}, Mapping):
        raise InputError(f"{key}.parameters must map names to numbers, as in `strike: 100`.")
    dating = {name: terms.get(name, book.get(name)) for name in _CALENDAR_KEYS}
    builder = Builder({**outer.parameters, **own}, dim, key, outer.allow_import, outer.folder, Calendar.of(**dating))
    entries = {
        name: builder.entry(terms[name], name, f"{key}.{name}") for name in {*terms} - {"parameters", "calendar"}
    }
    return {**terms, **entries, "parameters": {name: builder.parameters[str(name)] for name in own}}
