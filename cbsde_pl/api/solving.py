"""``solve``: survey the problem, run the induction, check the result and store it."""

import contextlib
import dataclasses
import os
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from cbsde_pl import __version__
from cbsde_pl.analysis.check import Simulation, is_convex, summarise
from cbsde_pl.api.session import Out, session, settings_from
from cbsde_pl.errors import AccuracyWarning, InputError, RunDirectoryError
from cbsde_pl.problem.problem import Model, Problem
from cbsde_pl.problem.spec import describe
from cbsde_pl.settings import Settings
from cbsde_pl.solution.directory import FORMAT_VERSION, NewerFormatError, RunDirectory
from cbsde_pl.solution.identity import fingerprint
from cbsde_pl.solution.solution import Solution
from cbsde_pl.solution.surface import Surface, evaluate
from cbsde_pl.training.induction import Induction, count_stages
from cbsde_pl.training.plan import check_paths, complete
from cbsde_pl.training.stages import Workshop
from cbsde_pl.training.survey import Survey, survey


def solve(
    problem: Problem,
    dates: int | Sequence[float] | None = None,
    substeps: int | None = None,
    seed: int | None = None,
    out: str | os.PathLike[str] | None = None,
    *,
    settings: Mapping[str, Any] | None = None,
    progress: bool = True,
) -> Solution:
    """Price and hedge a claim.

    Args:
        problem: what to solve.
        dates: the number of equal intervals between constraint dates (20 by default), or the dates themselves.
            0 and T are always dates.
        substeps: DBDP steps between two dates. By default, as many as the problem needs, and at least 20 in all.
        seed: of every random draw, 0 by default.
        out: a run directory to write, or to continue. With None nothing is written.
        settings: any other config keys, nested or dotted, such as ``{"optim.budget": 2}``.
        progress: show progress on standard error.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"solve needs a Problem, not {problem!r:.80}.")
    named = {"time.dates": dates, "time.substeps": substeps, "seed": seed}
    return run(problem, settings_from(settings, named), out, progress)


def run(problem: Problem, settings: Settings, out: Out, progress: bool, description: str = "") -> Solution:
    """``solve`` from checked settings."""
    began, model = time.monotonic(), problem._model
    config = {"description": description, "problem": describe(problem), **dataclasses.asdict(settings)}
    with session(settings, out, model.dim) as opened:
        team, directory = opened.team, opened.directory
        finished = team.lead(lambda: _finished(directory, config, problem)) if directory else None
        if finished:
            surface, result = Surface.from_record(finished[0]), finished[1]
        else:
            with _collected() as notes:
                settings = complete(settings, model.dim)
                with team.together():
                    found = survey(model, settings, team.device)
                stages = count_stages(model, settings, found) + settings.check.enabled
                fitter = opened.begin(config, fingerprint(problem) if directory else {}, stages, progress)
                shop = Workshop(settings, found.cloud, fitter, found.size, found.directions)
                induction = Induction(model, found, shop)
                surface = induction.run()
                result = _conclude(model, surface, found, shop)
            seconds = shop.stored_seconds + time.monotonic() - began
            result |= {"seconds": seconds, "warnings": notes, "stages": induction.figures}
            if directory:
                team.lead(lambda: directory.finish(surface.record(), result))
    for note in result.get("warnings", []) if team.rank == 0 else []:
        warnings.warn(note, AccuracyWarning, stacklevel=3)
    return Solution(surface.to("cpu"), config, result, problem, model.constraint, directory.path if directory else None)


def _finished(directory: RunDirectory, config: dict[str, Any], problem: Problem) -> tuple[Any, Any] | None:
    """The stored networks and result, if the directory holds this very run, finished."""
    if not directory.started:
        return None
    directory.require_same(config, fingerprint(problem))
    try:
        return directory.read_finished() if directory.finished else None
    except NewerFormatError:
        raise
    except RunDirectoryError as error:
        warnings.warn(f"{error} Rebuilding it from the checkpoints.", stacklevel=2)
        return None


@contextlib.contextmanager
def _collected() -> Iterator[list[str]]:
    """Hold back accuracy warnings, so that they are stored with the result before a filter can make errors of them."""
    notes: list[str] = []
    show = warnings.showwarning

    def hold(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
        if issubclass(category, AccuracyWarning):
            notes.append(str(message))
        else:
            show(message, category, *place, **more)

    with warnings.catch_warnings():
        warnings.simplefilter("always", AccuracyWarning)
        warnings.showwarning = hold
        yield notes


def _conclude(model: Model, surface: Surface, found: Survey, shop: Workshop) -> dict[str, Any]:
    settings, team = shop.settings, shop.team
    value, delta = evaluate(surface.blend(0.0), model.x0.to(team.device)[None])
    delta = delta if model.constraint is None else model.constraint.project(delta)
    result = {
        "format_version": FORMAT_VERSION,
        "version": __version__,
        "price": float(value),
        "delta": delta[0].tolist(),
    }
    if not settings.check.enabled:
        return result | {"lower_bound": None, "lower_bound_stderr": None}
    shop.monitor.begin("error check")
    began = time.monotonic()
    searched = frozenset(index for index in surface.grid.dates[:-1] if surface.lifted(index))
    simulation = Simulation(model, surface, found.terminal, settings.search.effort, searched, team.poll)
    paths = settings.check.paths or check_paths(len(searched), len(surface.grid.dates))
    sums = simulation.sums(-(-paths // team.size), shop.stream("check", own=True))
    figures = summarise(team.total(sums), float(value), shop.size, is_convex(model, surface), settings.check.tolerance)
    if warning := figures.pop("warning"):
        warnings.warn(warning, AccuracyWarning, stacklevel=2)
    return result | figures | {"check_seconds": time.monotonic() - began}
