"""The commands that train: ``train`` and ``facelift``."""

import secrets
import time
from argparse import Namespace
from pathlib import Path

from cbsde_pl.cli.printing import is_leader, show, show_table
from cbsde_pl.cli.resuming import LOGS, resumable
from cbsde_pl.config.loading import Config
from cbsde_pl.errors import InputError
from cbsde_pl.problem.facelift_problem import FaceliftProblem
from cbsde_pl.problem.problem import problem_from
from cbsde_pl.report.summary import result_lines
from cbsde_pl.report.understood import recall, understood_lines
from cbsde_pl.storage.directory import RunDirectory
from cbsde_pl.storage.files import write_bytes, write_json

# Lightning takes seconds to import, so each command first checks its input and only then imports the solver.


def _new_directory(name: str) -> Path:
    return LOGS / f"{name}_{time.strftime('%Y%m%d_%H%M%S')}_{secrets.token_hex(2)}"


def train_command(arguments: Namespace) -> None:
    manifest = {}
    if arguments.resume:
        if arguments.config:
            raise InputError("--resume takes the config from the run. Drop CONFIG, or use --out in place of --resume.")
        manifest = RunDirectory(arguments.resume).manifest()
        config = Config(manifest["config"], arguments.resume)
    else:
        config = Config.read(arguments.config or "ladder_1d")
    config = config.overridden(arguments.overrides)
    problem, settings = problem_from(config), config.settings()
    recall(problem, manifest.get("understood"))
    from cbsde_pl.api.running import run_solver

    path = Path(arguments.resume or arguments.out or _new_directory(config.name)).expanduser()
    with resumable(path, ["train", "--resume", str(path)]):
        run = run_solver(problem, settings, path, progress=True, description=config.description)
    understood = understood_lines(problem)
    lines = [*result_lines(run.result), *understood, ("time", f"{run.result['seconds']:.1f} s"), ("run", str(path))]
    show({**run.result, "understood": dict(understood), "directory": str(path)}, lines, arguments.json)


def facelift_command(arguments: Namespace) -> None:
    source = arguments.config or "facelift_ladder"
    config = Config.read(source, "facelift").overridden(arguments.overrides)
    task, settings = FaceliftProblem.from_config(config), config.settings("function")
    from cbsde_pl.api.facelifting import fit_rounds
    from cbsde_pl.report.facelift_figure import draw, errors_by_round

    path = Path(arguments.out or _new_directory(config.name)).expanduser()
    with resumable(path, ["facelift", source, *arguments.overrides, "--out", str(path)]):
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
