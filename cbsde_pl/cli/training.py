"""The commands that train: ``train``, ``facelift`` and ``sweep``."""

import contextlib
import hashlib
import re
import secrets
import shlex
import shutil
import sys
import time
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

from cbsde_pl.cli.printing import is_leader, show, show_table
from cbsde_pl.config.loading import Config
from cbsde_pl.config.sweep import read_sweep
from cbsde_pl.errors import InputError, StorageError
from cbsde_pl.problem.facelift_problem import FaceliftProblem
from cbsde_pl.problem.spec import problem_from
from cbsde_pl.report.summary import result_lines
from cbsde_pl.storage.directory import RunDirectory
from cbsde_pl.storage.files import write_bytes, write_json
from cbsde_pl.tables.sweep import save_table, table_row

# Lightning takes seconds to import, so each command first checks its input and only then imports the solver.

_LOGS = Path("lightning_logs")


def _new_directory(name: str) -> Path:
    return _LOGS / f"{name}_{time.strftime('%Y%m%d_%H%M%S')}_{secrets.token_hex(2)}"


@contextlib.contextmanager
def _resumable(path: Path, command: list[str]) -> Iterator[None]:
    """Say how to go on if the work in ``path`` is cut short."""
    try:
        yield
    except (KeyboardInterrupt, SystemExit, StorageError):
        if is_leader() and (any(path.glob("run.json")) or any(path.glob("*/run.json"))):
            print(f"Stopped. To continue: {shlex.join([*_program(), *command])}", file=sys.stderr)
        raise


def _program() -> list[str]:
    """`cbsde`, by a path that works even where its environment is not activated."""
    script = Path(sys.executable).with_name("cbsde")
    found = shutil.which("cbsde")
    if found and script.exists() and script.samefile(found):
        return ["cbsde"]
    return [str(script)] if script.exists() else [sys.executable, "-m", "cbsde_pl"]


def train_command(arguments: Namespace) -> None:
    if arguments.resume:
        if arguments.config:
            raise InputError("--resume takes the config from the run. Drop CONFIG, or use --out in place of --resume.")
        config = Config(RunDirectory(arguments.resume).manifest()["config"], arguments.resume)
    else:
        config = Config.read(arguments.config or "ladder_1d")
    config = config.overridden(arguments.overrides)
    problem, settings = problem_from(config), config.settings()
    from cbsde_pl.api.solving import run_solver

    path = Path(arguments.resume or arguments.out or _new_directory(config.name)).expanduser()
    with _resumable(path, ["train", "--resume", str(path)]):
        solution = run_solver(problem, settings, path, progress=True, description=config.description)
    lines = [*result_lines(solution.result), ("time", f"{solution.result['seconds']:.1f} s"), ("run", str(path))]
    show({**solution.result, "directory": str(path)}, lines, arguments.json)


def facelift_command(arguments: Namespace) -> None:
    source = arguments.config or "facelift_ladder"
    config = Config.read(source, "facelift").overridden(arguments.overrides)
    task, settings = FaceliftProblem.from_config(config), config.settings("function")
    from cbsde_pl.api.facelifting import fit_rounds
    from cbsde_pl.report.facelift_figure import draw, errors_by_round

    path = Path(arguments.out or _new_directory(config.name)).expanduser()
    with _resumable(path, ["facelift", source, *arguments.overrides, "--out", str(path)]):
        networks, _ = fit_rounds(task, settings, path, progress=True)
    if not is_leader():
        return
    rounds = errors_by_round(task, networks)
    write_bytes(path / "facelift.png", draw(task, networks, rounds))
    data = {"method": settings.facelift.method, "rounds": rounds, "figure": str(path / "facelift.png")}
    write_json(path / "facelift.json", {**data, "figure": "facelift.png"})
    if not arguments.json:
        show_table(rounds)
    show(data, [("figure", str(path / "facelift.png"))], arguments.json)


def sweep_command(arguments: Namespace) -> None:
    if arguments.config is None:
        raise InputError("cbsde sweep needs a sweep or a config. `cbsde configs` lists the shipped ones.")
    # --seeds takes every word after it, overrides included.
    overrides = arguments.overrides + [word for word in arguments.seeds or [] if "=" in word]
    seeds = arguments.seeds and re.findall(
        r"[^\s,\[\]]+", " ".join(word for word in arguments.seeds if "=" not in word)
    )
    name, cells = read_sweep(arguments.config, overrides, arguments.vary, seeds)
    runs = [
        {seed: (problem_from(config), config.settings()) for seed, config in cell.configs.items()} for cell in cells
    ]
    from cbsde_pl.api.solving import run_solver

    folder, rows = Path(arguments.out or _LOGS / f"sweep_{name}").expanduser(), []
    with _resumable(folder, sys.argv[1:]):
        for number, (cell, problems) in enumerate(zip(cells, runs, strict=True), start=1):
            results = []
            for seed, (problem, settings) in problems.items():
                path = folder / _run_name({**cell.values, "seed": seed})
                if is_leader():
                    print(f"cell {number} of {len(cells)}: {path.name}", file=sys.stderr)
                results.append(run_solver(problem, settings, path, True, cell.configs[seed].description).result)
            rows.append(table_row(cell.values, cell.known, results))
            if is_leader():
                save_table(rows, folder)
    if not arguments.json:
        show_table([{key.rpartition(".")[2]: value for key, value in row.items()} for row in rows])
    show(rows, [("table", str(folder / "table.csv"))], arguments.json)


def _run_name(values: dict[str, object]) -> str:
    """Readable, and unique by a digest."""
    readable = re.sub(r"[^\w.=,-]", "_", ",".join(f"{key.rpartition('.')[2]}={v}" for key, v in values.items()))
    return f"{readable[:80]}_{hashlib.blake2b(repr(sorted(values.items())).encode(), digest_size=3).hexdigest()}"
