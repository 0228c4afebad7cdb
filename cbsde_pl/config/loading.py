"""A config file and ``key=value`` overrides, as a tree of keys."""

import contextlib
import copy
import sys
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cbsde_pl.config.catalogue import locate
from cbsde_pl.config.document import parse, read_document
from cbsde_pl.config.interpolation import resolve
from cbsde_pl.config.keys import squash
from cbsde_pl.config.schema import make_settings
from cbsde_pl.errors import InputError, nearest
from cbsde_pl.formulas.calendar import Calendar
from cbsde_pl.input_limits import MAX_CONFIG_DEPTH
from cbsde_pl.settings import Settings


@dataclass(frozen=True)
class Config:
    """A tree of keys. ``folder`` is where the modules that it names are looked for, after the working directory."""

    tree: dict[str, Any]
    name: str
    folder: Path | None = None

    @classmethod
    def read(cls, config: str, kind: str = "train") -> "Config":
        path = locate(config, kind)
        return cls(read_document(path), path.stem, path.parent)

    def overridden(self, overrides: Iterable[str]) -> "Config":
        """With each ``key=value`` applied."""
        return self.updated(split_override(text) for text in overrides)

    def updated(self, changes: Iterable[tuple[str, Any]]) -> "Config":
        tree = copy.deepcopy(self.tree)
        # A change of type comes first, since it drops the old type's keys.
        for key, value in sorted(changes, key=lambda change: not change[0].endswith(".type")):
            _assign(tree, key, value)
        return Config(tree, self.name, self.folder)

    @property
    def description(self) -> str:
        return str(self.tree.get("description") or "")

    def settings(self, section: str = "problem") -> Settings:
        """All that stands beside ``section``, checked."""
        spec, given = self.split(section)
        keys = spec if isinstance(spec, dict) else {}
        return make_settings(
            given, Calendar.of(keys.get("valuation_date"), keys.get("day_count"), keys.get("calendar"))
        )

    def split(self, section: str) -> tuple[Any, dict[str, Any]]:
        """``section``, and the settings as they were given."""
        tree = dict(resolve(self.tree))
        tree.pop("description", None)
        spec = tree.pop(section, None)
        if spec is None:
            other = {"problem": "train", "function": "facelift", "vary": "sweep"}
            hints = [f"It is one for `cbsde {command}`." for key, command in other.items() if tree.get(key)]
            hint = hints[0] if hints else f"Its keys are {', '.join(tree)}. `cbsde configs` shows examples."
            raise InputError(f"The config {self.name} has no `{section}` section. {hint}")
        return spec, tree

    @contextlib.contextmanager
    def importing(self) -> Iterator[None]:
        """Within this, the modules that the config names can be imported."""
        before = list(sys.path)
        sys.path[:0] = [str(folder) for folder in (Path.cwd(), self.folder) if folder]
        try:
            yield
        finally:
            sys.path[:] = before


def split_override(text: str) -> tuple[str, Any]:
    key, equals, value = (part.strip() for part in text.partition("="))
    if not equals or not key:
        raise InputError(f"{text!r:.60} is not an override. Write key=value, as in time.dates=40.")
    # Anything else is a number, a word or a formula, in which YAML's punctuation means nothing.
    structured = value[:1] + value[-1:] in ("[]", "{}", '""', "''") or value in ("", "~", "null")
    return key.lstrip("+"), parse(value, key) if structured else value


def _assign(tree: dict[str, Any], key: str, value: Any) -> None:
    *path, last = key.split(".")
    if len(path) > MAX_CONFIG_DEPTH:
        raise InputError(f"The key {key:.60} is nested deeper than the limit of {MAX_CONFIG_DEPTH}.")
    tree.pop(key, None)
    node = tree
    for part in path:
        if isinstance(node.get(part), list):
            raise InputError(f"{key}: {part} is a list. Give the whole of it, as in {part}=[1, 2].")
        # A copy, because YAML aliases share one mapping.
        node[part] = dict(node[part]) if isinstance(node.get(part), dict) else {}
        node = node[part]
    if path[1:] == ["parameters"] and node and last not in node:
        raise InputError(f"Unknown key {key}. {nearest(last, node)} A new parameter belongs in the config file.")
    if last == "type" and squash(node.get("type")) != squash(value):
        node.clear()
    node[last] = value
