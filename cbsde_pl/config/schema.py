"""From a mapping of keys, as people type them, to typed and checked settings."""

import dataclasses
import math
import numbers
import typing
from collections.abc import Iterator, Mapping
from typing import Any, cast

from omegaconf import OmegaConf
from torch import Tensor

from cbsde_pl.config.keys import squash
from cbsde_pl.errors import InputError, nearest
from cbsde_pl.formulas.calendar import Calendar
from cbsde_pl.formulas.constants import constant
from cbsde_pl.formulas.scope import Scope
from cbsde_pl.formulas.times import is_dated, listed_times, read_times
from cbsde_pl.formulas.values import vector
from cbsde_pl.input_limits import MAX_DATES
from cbsde_pl.settings import CONTINUOUS, PRESETS, Settings, fields

_BOOLEANS = {"true": True, "yes": True, "on": True, "1": True, "false": False, "no": False, "off": False, "0": False}
_PRECISIONS = {"32": "32-true", "64": "64-true", "bf16": "bf16-mixed", "16": "16-mixed"}


def flatten(mapping: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in mapping.items():
        if isinstance(value, Mapping):
            yield from flatten(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


class DatedSettings(dict[str, Any]):
    """A problem's settings. Its calendar reads the dates in them, and in those that override them."""

    def __init__(self, given: Mapping[str, Any], calendar: Calendar) -> None:
        super().__init__(given)
        self.calendar = calendar


def make_settings(given: Mapping[str, Any], calendar: Calendar | None = None) -> Settings:
    """Defaults, then the preset, then ``given``, which may be nested or have dotted keys."""
    known, values = dict(fields()), {}
    for key, value in flatten(given):
        below = [name for name in known if name.startswith(f"{key}.")]
        if below and value is not None:
            raise InputError(f"{key} is a section, not a value. Set one of: {', '.join(below)}.")
        if key not in known and not below:
            alike = [name for name in known if name.endswith(f".{key}")]
            hint = f"Did you mean {alike[0]}?" if alike else nearest(key, [*known, "problem", "description"])
            raise InputError(f"Unknown key {key}. {hint}")
        if not below:
            values[key] = (
                _dates(value, calendar or Calendar()) if key == "time.dates" else _convert(key, value, known[key])
            )
    config = OmegaConf.merge(OmegaConf.structured(Settings), PRESETS[str(values.get("preset", "default"))])
    for key, value in values.items():
        OmegaConf.update(config, key, value, merge=False)
    settings = cast(Settings, OmegaConf.to_object(config))
    settings.time.given = "time.dates" in values
    return settings


def merged_settings(*layers: Any, named: Mapping[str, Any] | None = None) -> Settings:
    """Each mapping overrides the ones before it, and the ``named`` arguments that are not None override all."""
    given: dict[str, Any] = {}
    for layer in layers:
        if not isinstance(layer or {}, Mapping):
            raise InputError("settings must map config keys to values, such as {'optim.budget': 2}.")
        given.update(flatten(layer or {}))
    calendar = next((layer.calendar for layer in layers if isinstance(layer, DatedSettings)), None)
    return make_settings(given | {key: value for key, value in (named or {}).items() if value is not None}, calendar)


def _dates(value: Any, calendar: Calendar) -> int | str | list[float]:
    if isinstance(value, str) and squash(value) in (CONTINUOUS, "always"):
        return CONTINUOUS
    value = value.tolist() if isinstance(value, Tensor) else value
    value = listed_times(read_times(value, "time.dates", Scope({}, calendar=calendar)), "time.dates")
    if isinstance(value, list):
        if any(map(is_dated, value)):  # two dates may share a time, and past ones bind no more
            times = [calendar.time(when, "time.dates") for when in value if not calendar.is_past(when)]
            value = list(dict.fromkeys(times)) or [0.0]
        return vector(value, "time.dates").tolist()
    count = _number("time.dates", value, int)
    if not 1 <= count <= MAX_DATES:
        raise InputError(
            f"time.dates is {count}. Give a count from 1 to the limit of {MAX_DATES:,}, or a list of dates."
        )
    return int(count)


def _convert(key: str, value: Any, field: dataclasses.Field[Any]) -> Any:
    kinds, rules = typing.get_args(field.type) or (field.type,), field.metadata
    if type(None) in kinds and (value is None or (isinstance(value, str) and squash(value) in ("auto", "none"))):
        return None
    if value is None:
        raise InputError(f"{key} has no value. Give one, such as {field.default}, or leave the key out.")
    if kinds[0] is bool:
        if squash(value) not in _BOOLEANS:
            raise InputError(f"{key} must be true or false, not {value!r:.40}.")
        return _BOOLEANS[squash(value)]
    if kinds[0] is str:
        word = _PRECISIONS.get(str(value), value) if key == "trainer.precision" else value
        for choice in rules["choices"]:
            if squash(choice) == squash(word):
                return choice
        raise InputError(f"{key} cannot be {value!r:.40}. Use one of: {', '.join(rules['choices'])}.")
    result = _number(key, value, kinds[0])
    if result <= rules.get("above", -math.inf):
        raise InputError(f"{key} is {result}. It must be above {rules['above']}.")
    if result < rules.get("min", -math.inf):
        raise InputError(f"{key} is {result}. It must be at least {rules['min']}.")
    if result > rules.get("max", math.inf):
        raise InputError(f"{key} is {result}. The limit is {rules['max']:,}.")
    return result


def _number(key: str, value: Any, kind: Any) -> Any:
    exact = isinstance(value, str) and value.isascii() and value.isdigit() and len(value) < 30
    result = int(value) if exact else constant(value, key, {})
    if isinstance(result, bool) or not isinstance(result, numbers.Real) or not -1e300 < cast(float, result) < 1e300:
        raise InputError(f"{key} must be a finite number, not {value!r:.40}.")
    if kind is int and result % 1:
        raise InputError(f"{key} must be a whole number, not {value!r:.40}.")
    return kind(result)
