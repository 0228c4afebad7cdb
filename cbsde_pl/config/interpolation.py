"""``${a.b}`` in a config, resolved by OmegaConf once it is known to be harmless."""

import re
from collections.abc import Iterator
from typing import Any, cast

from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from cbsde_pl.errors import InputError
from cbsde_pl.input_limits import MAX_CONFIG_VALUES, MAX_INTERPOLATIONS

_REFERENCE = re.compile(r"\$\{\s*(\.*)(\w+(?:\.\w+|\[\d+\])*)\s*\}")
_Key = tuple[str, ...]


def _texts(tree: Any, key: _Key = ()) -> Iterator[tuple[_Key, str]]:
    if isinstance(tree, dict | list):
        for name, value in tree.items() if isinstance(tree, dict) else enumerate(tree):
            yield from _texts(value, (*key, str(name)))
    else:
        yield key, str(tree)


def resolve(tree: dict[str, Any]) -> dict[str, Any]:
    """A copy without references."""
    if not any("${" in text for _, text in _texts(tree)):
        return tree
    _Budget(tree).spend(tree, (), ())
    try:
        return cast(dict[str, Any], OmegaConf.to_container(OmegaConf.create(tree), resolve=True))
    except OmegaConfBaseException as error:
        raise InputError(f"A ${{...}} in the config cannot be resolved: {str(error).splitlines()[0]}") from None


class _Budget:
    """Walks the expansion that OmegaConf would make, and stops at the limits."""

    def __init__(self, tree: dict[str, Any]) -> None:
        self.tree, self.references, self.values = tree, 0, 0

    def spend(self, tree: Any, root: _Key, through: tuple[_Key, ...]) -> None:
        for key, text in _texts(tree, root):
            name = ".".join(key)
            self.values += 1 + len(text) // 32
            found = _REFERENCE.findall(text)
            if text.count("${") != len(found):
                raise InputError(
                    f"{name}: only references to other keys, such as ${{problem.maturity}}, may be interpolated. "
                    "Pass environment values on the command line as key=value."
                )
            self.references += len(found)
            if self.references > MAX_INTERPOLATIONS or self.values > MAX_CONFIG_VALUES or len(through) > 10:
                raise InputError(
                    f"{name}: interpolation goes past its limits of {MAX_INTERPOLATIONS:,} references, 10 levels and "
                    f"{MAX_CONFIG_VALUES:,} values. Use problem.parameters for repeated numbers."
                )
            if key in through:
                raise InputError(f"{name} refers to itself through interpolation. Give it a value.")
            for dots, path in found:
                target = (*(key[: -len(dots)] if dots else ()), *re.findall(r"\w+", path))
                self.spend(self._find(target, name), target, (*through, key))

    def _find(self, key: _Key, referrer: str) -> Any:
        node: Any = self.tree
        try:
            for part in key:
                node = node[int(part)] if isinstance(node, list) else node[part]
        except (LookupError, TypeError, ValueError):
            raise InputError(f"{referrer} refers to {'.'.join(key)}, which the config does not set.") from None
        return node
