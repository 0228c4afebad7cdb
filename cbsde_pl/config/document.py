"""YAML as a tree of mappings, lists and strings, within stated limits.

Scalars stay text until their key's type is known. YAML's own guesses would read `010` as 8 and `1:30` as 90.
"""

import itertools
import re
from pathlib import Path
from typing import Any

import yaml

from cbsde_pl.errors import InputError
from cbsde_pl.input_limits import MAX_CONFIG_BYTES, MAX_CONFIG_DEPTH, MAX_CONFIG_VALUES
from cbsde_pl.text import GUESS, encoding_of

_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_NULLS = ("", "~", "null", "Null", "NULL")
#: What word processors put in, and the marks that some editors leave.
_TYPOGRAPHY = str.maketrans("\u00a0\u202f“”‘’", "  \"\"''", "\ufeff\u200b\x1a")
_TOO_DEEP = f"nested more than {MAX_CONFIG_DEPTH} levels deep, which is the limit"
_COMMA = "looks like a decimal comma. Write decimals with a point, and put a space after every comma of a list"


def read_document(path: Path) -> dict[str, Any]:
    encoding = encoding_of(path)
    if path.stat().st_size > MAX_CONFIG_BYTES:
        raise InputError(f"{path} is larger than the limit for a config, {MAX_CONFIG_BYTES // 2**20} MB.")
    text = path.read_text(encoding, errors="replace")
    if encoding == GUESS:
        # In another code page these bytes are parts of letters, and must not open a quotation.
        text = re.sub("[“”‘’]", "?", text)
    tree = parse(re.sub(r"^```\w*$", "", text, flags=re.MULTILINE), str(path))
    if not isinstance(tree, dict):
        raise InputError(f"{path} does not hold `key: value` lines. For an example, run: cbsde configs digital")
    return tree


def parse(text: str, source: str) -> Any:
    try:
        return _Reader(text.translate(_TYPOGRAPHY), source).document()
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        place = f", line {mark.line + 1}, column {mark.column + 1}" if mark else ""
        cause = str(getattr(error, "problem", None) or getattr(error, "reason", "unreadable"))
        if "nesting" in cause:
            raise InputError(f"{source}{place}: {_TOO_DEEP}.") from None
        raise InputError(
            f"{source}{place}: not valid YAML ({cause}). Indent with spaces and not tabs, put a space after each "
            "colon, and quote a formula that starts with [ or stands inside { }."
        ) from None


class _Reader:
    def __init__(self, text: str, source: str) -> None:
        self.events, self.source = yaml.parse(text, _LOADER), source
        self.count = 0
        #: name -> (value, number of values in it)
        self.anchors: dict[str, tuple[Any, int]] = {}

    def document(self) -> Any:
        found = []
        for event in self.events:
            if isinstance(event, yaml.NodeEvent) and (tree := self.node(event, 0)) is not None:
                found.append(tree)
        if len(found) > 1:
            raise InputError(f"{self.source} holds several documents. Remove the `---` between them.")
        return found[0] if found else None

    def refuse(self, event: Any, cause: str) -> InputError:
        return InputError(f"{self.source}, line {event.start_mark.line + 1}: {cause}.")

    def node(self, event: Any, depth: int) -> Any:
        if depth > MAX_CONFIG_DEPTH:
            raise self.refuse(event, _TOO_DEEP)
        if getattr(event, "tag", None) and not re.fullmatch(r"tag:yaml.org,2002:(str|int|float|bool)", event.tag):
            raise self.refuse(event, f"the tag {event.tag!r:.60} is not supported. Name code as module:function")
        before, size = self.count, 1
        value: Any
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                raise self.refuse(event, f"*{event.anchor} refers to no earlier, complete &{event.anchor}")
            value, size = self.anchors[event.anchor]
            if depth + _depth(value) > MAX_CONFIG_DEPTH:
                raise self.refuse(event, _TOO_DEEP)
        elif isinstance(event, yaml.ScalarEvent):
            value = None if not event.style and event.value in _NULLS else event.value.strip()
        else:
            value = (self.sequence if isinstance(event, yaml.SequenceStartEvent) else self.mapping)(depth + 1)
        self.count += size
        if self.count > MAX_CONFIG_VALUES:
            raise self.refuse(event, f"more than {MAX_CONFIG_VALUES:,} values, which is the limit")
        if event.anchor:
            self.anchors[event.anchor] = (value, self.count - before)
        return value

    def sequence(self, depth: int) -> list[Any]:
        values, events = [], list[Any]()
        while not isinstance(event := next(self.events), yaml.SequenceEndEvent):
            values.append(self.node(event, depth))
            events.append(event)
        # [0,2, 0,3] is two numbers to one reader and four to another.
        pairs = [(a, b) for a, b in itertools.pairwise(events) if hasattr(a, "value") and hasattr(b, "value")]
        tight = [(a, b) for a, b in pairs if b.start_mark.index - a.end_mark.index == 1]
        spaced = any(
            b.start_mark.index - a.end_mark.index > 1 and a.end_mark.line == b.start_mark.line for a, b in pairs
        )
        for a, b in tight:
            if a.value.lstrip("-").isdigit() and b.value.isdigit() and (spaced or re.match(r"0\d", b.value)):
                raise self.refuse(a, f"{a.value},{b.value} {_COMMA}")
        return values

    def mapping(self, depth: int) -> dict[str, Any]:
        values: dict[str, Any] = {}
        inherited: dict[str, Any] = {}
        while not isinstance(event := next(self.events), yaml.MappingEndEvent):
            key, value = self.node(event, depth), self.node(next(self.events), depth)
            if not isinstance(key, str):
                raise self.refuse(event, "a key must be a word")
            if key[:1].isdigit() and value is None:
                raise self.refuse(event, f",{key} {_COMMA}")
            if key in values:
                raise self.refuse(event, f"the key {key} is given twice. Remove one")
            if key == "<<" and isinstance(value, dict):
                inherited |= value
            else:
                values[key] = value
        return inherited | values


def _depth(value: Any) -> int:
    if not isinstance(value, dict | list):
        return 0
    return 1 + max(map(_depth, value.values() if isinstance(value, dict) else value), default=0)
