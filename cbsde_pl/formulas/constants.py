"""Numbers written as formulas."""

import contextlib
from collections.abc import Mapping
from typing import Any

from cbsde_pl.errors import InputError
from cbsde_pl.formulas.parser import Formula


def constant(value: Any, key: str, parameters: Mapping[str, Any]) -> Any:
    """A number or nested list in which any entry may be a formula without variables, such as `1/50` or `5%`."""
    if isinstance(value, list):
        return [constant(entry, key, parameters) for entry in value]
    if not isinstance(value, str):
        return value
    if value.strip().lstrip("+-.").lower() == "nan":
        raise InputError(f"{key} is NaN. Give a number.")
    with contextlib.suppress(ValueError):
        return float(value.lower().replace(".inf", "inf"))
    values = Formula(value, (), parameters, key).evaluate()[0].tolist()
    return values[0] if len(values) == 1 else values
