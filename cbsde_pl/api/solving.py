"""``solve``: discretise the problem, run the induction, check the result and store it."""

import contextlib
import dataclasses
import os
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pytorch_lightning as pl
from pytorch_lightning.loggers import Logger

from cbsde_pl import __version__
from cbsde_pl.analysis.check import Simulation, is_convex, summarise
from cbsde_pl.analysis.delta_error import NestedSimulation
from cbsde_pl.analysis.run import Run
from cbsde_pl.api.session import Out, session
from cbsde_pl.api.solution import Solution
from cbsde_pl.config.schema import merged_settings
from cbsde_pl.errors import AccuracyWarning, RunDirectoryError
from cbsde_pl.networks.surface import Surface, evaluate
from cbsde_pl.problem.problem import Model, Problem, model_of
from cbsde_pl.problem.spec import describe
from cbsde_pl.scheme.discretisation import Discretisation, discretise
from cbsde_pl.scheme.hyperparameters import check_paths
from cbsde_pl.settings import Settings
from cbsde_pl.storage.directory import FORMAT_VERSION, NewerFormatError, RunDirectory
from cbsde_pl.storage.identity import fingerprint
from cbsde_pl.torch_state import torch_defaults
from cbsde_pl.training.context import TrainingContext
from cbsde_pl.training.induction import Induction, count_stages
from cbsde_pl.training.observers import Observers


def solve(
    problem: Problem,
    dates: int | Sequence[float] | None = None,
    substeps: int | None = None,
    seed: int | None = None,
    out: str | os.PathLike[str] | None = None,
    *,
    settings: Mapping[str, Any] | None = None,
    progress: bool = True,
    callbacks: pl.Callback | Sequence[pl.Callback] | None = None,
    logger: Logger | Sequence[Logger] | None = None,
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
        callbacks: Lightning callbacks, given to the Trainer of every stage.
        logger: Lightning loggers, which get the fits of all stages end to end.
    """
    model_of(problem)
    observers = Observers.of(callbacks, logger)
    named = {"time.dates": dates, "time.substeps": substeps, "seed": seed}
    return run_solver(problem, merged_settings(problem.settings, settings, named=named), out, progress, "", observers)


@torch_defaults()
def run_solver(
    problem: Problem,
    settings: Settings,
    out: Out,
    progress: bool,
    description: str = "",
    observers: Observers | None = None,
) -> Solution:
    """``solve`` from checked settings."""
    began, model = time.monotonic(), model_of(problem)
    config = {"description": description, "problem": describe(problem), **dataclasses.asdict(settings)}
    with session(settings, out) as opened:
        ranks, directory = opened.ranks, opened.directory
        finished = ranks.on_rank_zero(lambda: _finished(directory, config, problem)) if directory else None
        if finished:
            surface, result = Surface.from_record(finished[0]), finished[1]
        else:
            with _collected() as notes:
                graded = ranks.on_rank_zero(lambda: directory.graded) if directory else True
                with ranks.shared_errors():
                    found = discretise(model, settings, ranks.device, graded)
                stages = count_stages(model, settings, found) + settings.check.enabled
                fitter = opened.begin(config, fingerprint(problem) if directory else {}, stages, progress, observers)
                context = TrainingContext(settings, found.distribution, fitter, found.size, found.directions)
                induction = Induction(model, found, context)
                surface = induction.run()
                result = _conclude(model, surface, found, context)
            seconds = context.stored_seconds + time.monotonic() - began
            result |= {"seconds": seconds, "warnings": notes, "stages": induction.figures}
            if directory:
                ranks.on_rank_zero(lambda: directory.finish(surface.record(), result))
    for note in result.get("warnings", []) if ranks.rank == 0 else []:
        warnings.warn(note, AccuracyWarning, stacklevel=4)
    path = directory.path if directory else None
    return Solution(Run(surface.to("cpu"), config, result, problem, model.constraint, path))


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


def _conclude(model: Model, surface: Surface, found: Discretisation, context: TrainingContext) -> dict[str, Any]:
    settings, ranks = context.settings, context.ranks
    value, delta = evaluate(surface.blend(0.0), model.x0.to(ranks.device)[None])
    delta = delta if model.constraint is None else model.constraint.project(delta)
    result = {
        "format_version": FORMAT_VERSION,
        "version": __version__,
        "price": float(value),
        "delta": delta[0].tolist(),
    }
    if not settings.check.enabled:
        return result | {"lower_bound": None, "lower_bound_stderr": None}
    context.monitor.begin("error check")
    began = time.monotonic()
    searched = frozenset(index for index in surface.grid.dates[:-1] if surface.lifted(index))
    simulation = Simulation(model, surface, found.terminal, settings.search.effort, searched, ranks.check_interrupts)
    paths = settings.check.paths or check_paths(len(searched), len(surface.grid.dates))
    sums = simulation.sums(-(-paths // ranks.size), context.stream("check", own=True))
    figures = summarise(
        ranks.sum(sums), float(value), context.size, is_convex(model, surface), settings.check.tolerance
    )
    nested = NestedSimulation(model, surface, ranks.sum, ranks.size)
    figures["delta_errors"], poor_hedge = nested.errors(context.stream("delta error", own=True))
    for warning in filter(None, (figures.pop("warning"), poor_hedge)):
        warnings.warn(warning, AccuracyWarning, stacklevel=2)
    return result | figures | {"check_seconds": time.monotonic() - began}
