"""Python objects that a config names as `module:name`."""

import pkgutil
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from cbsde_pl.errors import InputError

#: Stands in a description for a Python object that has no importable name.
PYTHON = "<python"
_IMPORT = re.compile(r"\s*([^\W\d][\w.]*):([^\W\d][\w.]*)\s*")


def code_in(spec: Any) -> set[str]:
    """The Python objects that a description names."""
    if isinstance(spec, Mapping | list):
        return set().union(*map(code_in, spec.values() if isinstance(spec, Mapping) else spec))
    return {spec.strip()} if isinstance(spec, str) and (spec.startswith(PYTHON) or _IMPORT.fullmatch(spec)) else set()


def needs_code(spec: Any) -> bool:
    return bool(code_in(spec))


@dataclass(frozen=True)
class Imported:
    """An object that a config named as `module:name`. It keeps that name for the run's description."""

    reference: str
    target: Any

    def __getattr__(self, name: str) -> Any:
        if name == "target":
            raise AttributeError(name)
        return getattr(self.target, name)


class ImportedFunction(Imported):
    def __call__(self, *arguments: Any, **memory: Any) -> Any:
        return self.target(*arguments, **memory)

    @property
    def __wrapped__(self) -> Any:
        return self.target


def import_object(reference: str, key: str) -> Any:
    """What `module:name` names. A class is instantiated."""
    try:
        target = pkgutil.resolve_name(reference.strip())
        return target() if isinstance(target, type) else target
    except Exception as error:
        raise InputError(
            f"{key}: cannot import {reference} ({type(error).__name__}: {error}). "
            "Put the module in the working directory, beside the config, or on PYTHONPATH."
        ) from None
