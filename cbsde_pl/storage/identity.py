"""What makes two runs the same run: the problem, by its description and its values, and the settings that matter."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import torch

from cbsde_pl.problem.imports import PYTHON
from cbsde_pl.problem.problem import Problem, model_of, probe
from cbsde_pl.surfaces.stored import FITTED, same_fit

#: A run may be continued with other values of these.
FREE_KEYS = (
    "check",
    "description",
    "grid",
    "trainer.accelerator",
    "trainer.devices",
    "trainer.num_nodes",
    "trainer.strategy",
    "trainer.threads",
    "trainer.checkpoint_seconds",
)
_BLOCKS = 32


def fingerprint(problem: Problem) -> dict[str, list[float]]:
    """For each function of the problem, a digest of its values on fixed points."""
    sums: dict[str, list[float]] = {}
    for when in (0.03, 0.37, 0.71, 0.98):
        for name, values in probe(model_of(problem), 2048, when).items():
            sums.setdefault(name, []).extend(digest(values))
    return sums


def digest(values: torch.Tensor) -> list[float]:
    """Weighted sums of blocks of ``values`` (2048, ...), each followed by the sum of its terms' sizes."""
    weights = torch.rand(values.shape, dtype=torch.float64, generator=torch.Generator().manual_seed(1))
    blocks = (values.cpu() * (0.5 + weights)).reshape(_BLOCKS, -1)
    return torch.stack([blocks.sum(1), blocks.abs().sum(1)], dim=1).flatten().tolist()


def changed_functions(stored: Mapping[str, list[float]], given: Mapping[str, list[float]]) -> list[str]:
    def same(a: list[float], b: list[float]) -> bool:
        # Loose enough for float32 functions on another processor.
        return len(a) == len(b) and all(abs(a[i] - b[i]) <= 1e-6 * a[i | 1] for i in range(len(a)))

    return [
        f"{name}: gives other values on fixed probe points"
        for name in sorted({*stored, *given})
        if not same(stored.get(name, []), given.get(name, []))
    ]


def changed_keys(stored: Any, given: Any, key: str = "") -> Iterator[str]:
    """A line for each key that differs. Python callables are left to the fingerprint."""
    if key in FREE_KEYS or any(isinstance(side, str) and side.startswith(PYTHON) for side in (stored, given)):
        return
    if isinstance(stored, Mapping) and isinstance(given, Mapping) and stored.get("type") == given.get("type") == FITTED:
        if not same_fit(stored, given):
            yield f"{key}: has other quotes, or was fitted at another spot or rate, or by another release"
    elif isinstance(stored, Mapping) and isinstance(given, Mapping):
        # A setting that the stored run did not know yet was, in effect, at its default.
        for name in {**stored, **given} if key.startswith("problem") else stored:
            yield from changed_keys(stored.get(name), given.get(name), f"{key}.{name}".lstrip("."))
    elif (
        isinstance(stored, list)
        and isinstance(given, list)
        and len(stored) == len(given)
        and any(isinstance(entry, Mapping | str) for entry in stored)
    ):
        for i, pair in enumerate(zip(stored, given, strict=True)):
            yield from changed_keys(*pair, f"{key}[{i}]")
    elif stored != given and not _close(stored, given):
        yield f"{key}: stored {stored!r:.60}, given {given!r:.60}"


def _close(a: Any, b: Any) -> bool:
    return isinstance(a, float) and isinstance(b, float) and math.isclose(a, b, rel_tol=1e-14)
