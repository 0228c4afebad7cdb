"""The modules that configs name: which source a price was made with, and importing them afresh after an edit."""

import hashlib
import importlib
import sys
import sysconfig
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from cbsde_pl.config.loading import Config
from cbsde_pl.problem.description import describe
from cbsde_pl.problem.imports import code_in
from cbsde_pl.problem.problem import Problem, problem_from
from cbsde_pl.storage.identity import changed_functions, fingerprint

#: The digest that each module's file had when a config first led to it.
_SEEN: dict[str, str] = {}
#: For each module that a config named, the user's modules that were imported with it.
_BROUGHT: dict[str, set[str]] = {}


@dataclass(frozen=True)
class Code:
    """A problem's Python code: digests of its modules, and its values, which show a change in its data too."""

    sources: dict[str, str]
    values: dict[str, list[float]]

    def differences(self, other: "Code") -> list[str]:
        edited = [name for name, digest in self.sources.items() if other.sources.get(name, digest) != digest]
        return [f"{name}: has another source" for name in edited] + changed_functions(self.values, other.values)


def problem_and_code(config: Config) -> tuple[Problem, Code | None]:
    """The config's problem, and its code unless it is made of formulas."""
    before = set(sys.modules)
    try:
        problem = problem_from(config)
    finally:
        # A module that fails leaves the ones that it has imported.
        brought = set(filter(_is_own, set(sys.modules) - before))
        _note(brought)
    named = {reference.partition(":")[0] for reference in code_in(describe(problem))}
    _note(named)
    for name in named:
        _BROUGHT.setdefault(name, {name}).update(brought)
    sources = {module: _SEEN[module] for name in sorted(named) for module in sorted(_BROUGHT[name])}
    return problem, Code(sources, fingerprint(problem)) if named else None


def forget_edited() -> None:
    """If any module was edited since it was imported, have them all imported again."""
    if any(_digest(name) != digest for name, digest in _SEEN.items()):
        forget()


def forget(more: Iterable[str] = ()) -> None:
    """Have the modules seen so far, and ``more``, imported again. Installed libraries do not survive that, and stay."""
    for name in filter(_is_own, {*_SEEN, *more}):
        del sys.modules[name]
    for name in _SEEN.keys() - sys.modules.keys():
        del _SEEN[name]
    _BROUGHT.clear()
    importlib.invalidate_caches()


def _note(names: Iterable[str]) -> None:
    _SEEN.update({name: _digest(name) for name in names if name not in _SEEN})


def _file(name: str) -> Path | None:
    # Not by getattr, which a lazy module answers by importing.
    file = getattr(sys.modules.get(name), "__dict__", {}).get("__file__")
    return Path(file) if isinstance(file, str) and file.endswith(".py") and Path(file).is_file() else None


def _is_own(name: str) -> bool:
    file = _file(name)
    return bool(file and name != "__main__" and not any(map(file.is_relative_to, _libraries())))


def _libraries() -> list[Path]:
    """Where installed packages lie, this one included."""
    packages = [Path(folder) for folder in sys.path if Path(folder).name in ("site-packages", "dist-packages")]
    return [*packages, Path(sysconfig.get_path("stdlib")), Path(__file__).parents[1]]


def _digest(name: str) -> str:
    file = _file(name)
    source = file.read_bytes().replace(b"\r\n", b"\n") if file else b""
    return hashlib.blake2b(source, digest_size=8).hexdigest()
