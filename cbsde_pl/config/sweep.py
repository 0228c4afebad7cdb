"""A sweep: one config over lists of values and seeds."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

from cbsde_pl.config.catalogue import locate
from cbsde_pl.config.document import parse, read_document
from cbsde_pl.config.keys import check_keys
from cbsde_pl.config.loading import Config, split_override
from cbsde_pl.config.schema import flatten
from cbsde_pl.errors import InputError
from cbsde_pl.formulas.constants import constant
from cbsde_pl.formulas.values import vector
from cbsde_pl.input_limits import MAX_SWEEP_RUNS

_COLUMNS = ("exact", "paper")


@dataclass(frozen=True)
class Cell:
    """One row of the table: the varied values, a config for each seed, and known prices by column."""

    values: dict[str, Any]
    configs: dict[str, Config]
    known: dict[str, float]


def read_sweep(source: str, overrides: list[str], vary: list[str], seeds: list[str] | None) -> tuple[str, list[Cell]]:
    """The name and the cells of a sweep file, or of a config with ``vary`` entries such as ``time.dates=[10, 20]``."""
    path = locate(source, "sweep", "train")
    tree = read_document(path)
    if "problem" in tree:
        base, tree = Config(tree, path.stem, path.parent), {}
    else:
        check_keys(
            tree, "sweep", ("description", "config", "vary", "seeds", "set", "set_if_penalty", *_COLUMNS), ["config"]
        )
        beside = path.parent / str(tree["config"])
        base = Config.read(str(beside if beside.is_file() else tree["config"]))
    changes = [split_override(text) for text in overrides]
    base = base.updated([*_section(tree, "set").items(), *changes])
    if base.settings().facelift.method == "penalty":
        base = base.updated([*_section(tree, "set_if_penalty").items(), *changes])
    lists = _section(tree, "vary") | dict(_list(text) for text in vary)
    lists = {key: values for key, values in lists.items() if key not in dict(changes)}
    seeds = seeds or lists.pop("seed", None) or tree.get("seeds") or [str(base.tree.get("seed", 0))]
    for key, values in {**lists, "seeds": seeds}.items():
        if not isinstance(values, list) or not values or len(set(map(str, values))) < len(values):
            raise InputError(f"The sweep's {key} must be a list of different values, such as [1, 2, 3].")
    count = math.prod(map(len, lists.values()))
    if count * len(seeds) > MAX_SWEEP_RUNS:
        raise InputError(f"The sweep has {count * len(seeds):,} runs. The limit is {MAX_SWEEP_RUNS:,}.")
    # Known prices belong to the file's own problems.
    unchanged = not vary and not any(key.startswith(("problem", "time.dates")) for key, _ in changes)
    known = {
        name: vector(constant(tree[name], name, {}), name).tolist() for name in _COLUMNS if unchanged and name in tree
    }
    if any(len(prices) != count for prices in known.values()):
        raise InputError(f"The sweep's exact and paper must each list {count} prices, the last key varying fastest.")
    cells = []
    for index, combination in enumerate(itertools.product(*lists.values())):
        values = dict(zip(lists, combination, strict=True))
        configs = {str(seed): base.updated([*values.items(), ("seed", seed)]) for seed in seeds}
        cells.append(Cell(values, configs, {name: prices[index] for name, prices in known.items()}))
    return path.stem, cells


def _section(tree: dict[str, Any], name: str) -> dict[str, Any]:
    if not isinstance(tree.get(name) or {}, dict):
        raise InputError(f"The sweep's {name} must map config keys to values.")
    return dict(flatten(tree.get(name) or {}))


def _list(text: str) -> tuple[str, Any]:
    key, values = split_override(text)
    return key, parse(f"[{values}]", key) if isinstance(values, str) else values
