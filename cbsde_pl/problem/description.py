"""A problem as plain data, from which the builder makes it again."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import Tensor

from cbsde_pl.config.keys import squash
from cbsde_pl.formulas.values import plain
from cbsde_pl.problem.catalogue import LATER_KEYS, PROBLEM_KEYS, TYPES
from cbsde_pl.problem.events.base import Event
from cbsde_pl.problem.events.schedule import Times
from cbsde_pl.problem.imports import PYTHON, Imported
from cbsde_pl.problem.pillars import Pillars
from cbsde_pl.problem.problem import Problem, model_of


def describe(problem: Problem) -> dict[str, Any]:
    """Plain data from which ``build_problem`` makes the same problem, unless it has Python objects."""
    model = model_of(problem)
    spec = {
        "dim": problem.dim,
        "x0": plain(model.x0[: problem.dim]),
        **{name: describe_value(getattr(problem, name)) for name in PROBLEM_KEYS[2:]},
        **({"events": describe_value(model.term_sheet[: len(problem.events)])} if problem.events else {}),
    }
    # Times say all, unless a formula names a date or events must wait their turn.
    if model.reading.dates or len(model.term_sheet) > len(problem.events):
        calendar = model.reading.calendar
        spec |= {"valuation_date": str(calendar.start), "day_count": calendar.day_count}
        spec["parameters"] |= {name: str(day) for name, v in problem.parameters.items() if (day := calendar.day(v))}
        for event, entry in zip(problem.events, spec.get("events", ()), strict=True):
            if isinstance(event.at, Times):
                entry["at"] = [str(day) if day else t for t, day in zip(event.at, event.at.days, strict=True)]
    return spec


def describe_value(value: Any) -> Any:
    for types in TYPES.values():
        for name, (cls, keys) in types.items():
            if type(value) is cls:
                entries = {key: describe_value(getattr(value, key)) for key in keys}
                if isinstance(value, Event) and not (isinstance(value.at, str) or np.ndim(value.at) == 0):
                    entries["at"] = list(value.times)
                if isinstance(value, Pillars):  # a list of equal values is still one for each time
                    entries = {key: getattr(value, key).tolist() for key in keys}
                    entries |= {"unit": "years"} if value.needs_unit else {}
                return {
                    "type": name,
                    **{key: v for key, v in entries.items() if key not in LATER_KEYS or v not in (0, None)},
                }
    if isinstance(value, Imported):
        return value.reference
    if isinstance(value, Tensor) and value.ndim == 1:
        return plain(value)
    if isinstance(value, Tensor | np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return {str(key): describe_value(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [describe_value(entry) for entry in value]
    if isinstance(value, int | float):
        return float(value)
    if value is None or isinstance(value, str):
        return value
    return f"{PYTHON} {getattr(value, '__name__', type(value).__name__).strip('<>')}>"


def stored_memory(spec: Mapping[str, Any]) -> dict[str, float]:
    """The memory's names and starts, from a description."""
    return {event["name"]: event["start"] for event in spec.get("events", []) if event["type"] in ("fix", "knock_in")}


def stored_barriers(spec: Mapping[str, Any]) -> list[int]:
    """The places among a description's events of the barriers that are watched always."""
    events = enumerate(spec.get("events", []))
    return [
        i for i, event in events if event["type"] in ("knock_out", "knock_in") and squash(str(event["at"])) == "always"
    ]
