"""The names of keys, as people type them."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

from cbsde_pl.errors import InputError, nearest


def squash(word: Any) -> str:
    """A name without case and separators, so that `Black-Scholes` is `black_scholes`."""
    return re.sub(r"[\s_-]", "", str(word)).lower()


def check_keys(section: Any, key: str, known: Iterable[str], required: Iterable[str] = ()) -> None:
    known = list(known)
    if not isinstance(section, Mapping):
        raise InputError(f"{key} must be a section with the keys {', '.join(known)}, not {section!r:.60}.")
    for name in section:
        if name not in known:
            raise InputError(f"Unknown key {key}.{name}. {nearest(name, known)}")
    for name in required:
        if section.get(name) is None:
            raise InputError(f"{key}.{name} is missing. Give it a value.")
