"""A run from start to end: discretise the problem, run the induction, check the result and store it."""

import contextlib
import dataclasses
import os
import time
import warnings
from collections.abc import Iterator
from typing import Any

from cbsde_pl import __version__
from cbsde_pl.analysis.run import Run
from cbsde_pl.api.refinement import MOST_REFINEMENTS, Attempt, Refinement, may_correct, resolve_dates
from cbsde_pl.api.session import Out, session
from cbsde_pl.config.schema import merged_settings
from cbsde_pl.error_bar.check import check_figures, price_scale, too_large
from cbsde_pl.error_bar.convexity import is_convex
from cbsde_pl.error_bar.delta_error import NestedSimulation
from cbsde_pl.errors import AccuracyWarning, RunDirectoryError
from cbsde_pl.networks.composite import Composite
from cbsde_pl.networks.perceptron import Perceptron
from cbsde_pl.networks.surface import Surface, evaluate
from cbsde_pl.problem.constraints.base import allowed
from cbsde_pl.problem.description import describe
from cbsde_pl.problem.problem import Model, Problem, model_of
from cbsde_pl.report.market import fit_error
from cbsde_pl.report.understood import understood_lines
from cbsde_pl.sampling.distribution import TrainingDistribution
from cbsde_pl.sampling.random import Stream
from cbsde_pl.sampling.time_grid import TimeGrid
from cbsde_pl.settings import Settings
from cbsde_pl.storage.directory import FORMAT_VERSION, NewerFormatError, Rules, RunDirectory
from cbsde_pl.storage.identity import fingerprint
from cbsde_pl.torch_state import torch_defaults
from cbsde_pl.training.fitting import Fitter
from cbsde_pl.training.observers import Observers


@torch_defaults()
def run_solver(
    problem: Problem,
    settings: Settings,
    out: Out,
    progress: bool,
    description: str = "",
    observers: Observers | None = None,
) -> Run:
    """``solve`` from checked settings."""
    began, model = time.monotonic(), model_of(problem)
    with session(settings, out) as opened:
        ranks, directory = opened.ranks, opened.directory
        rules = ranks.on_rank_zero(lambda: directory.rules) if directory else Rules()
        given, settings = settings, resolve_dates(model, settings, rules.rounded)
        config: dict[str, Any] = {"description": description, "problem": describe(problem)}
        config |= dataclasses.asdict(given if rules.rounded else settings)
        finished = ranks.on_rank_zero(lambda: _finished(directory, config, problem)) if directory else None
        if finished:
            surface, result = Surface.from_record(finished[0], model, config["facelift"]), finished[1]
        else:
            with _collected() as notes:
                refinement = None if ends_at_once(model) else Refinement(model, settings, ranks.device, rules)
                fitter = opened.begin(config, fingerprint(problem) if directory else {}, 0, progress, observers)
                if (understood := dict(understood_lines(problem))) and directory:
                    ranks.on_rank_zero(lambda: directory.note_understood(understood))
                surface, result = _solved(refinement, fitter) if refinement else _ended(model, settings)
            seconds = (refinement.stored_seconds if refinement else 0.0) + time.monotonic() - began
            notes = list(dict.fromkeys([*model.cautions(), *notes]))
            result |= {"seconds": seconds, "warnings": notes, "understood": understood} | fit_error(problem)
            if directory:
                ranks.on_rank_zero(lambda: directory.finish(surface.record(), result))
    for note in result.get("warnings", []) if ranks.rank == 0 else []:
        warnings.warn(note, AccuracyWarning, stacklevel=4)
    path = directory.path if directory else None
    return Run(surface.to("cpu"), config, result, problem, model.constraint, path)


def solve_unconstrained(run: Run, progress: bool) -> Run:
    """The run's problem without its limit, on one processor, in the run's folder `unconstrained` if it has one."""
    stored = {key: value for key, value in run.config.items() if key not in ("problem", "description", "trainer")}
    settings, out = merged_settings(stored), None
    if not may_correct(settings):  # the paper's method would take hours over what is only a comparison here
        settings = merged_settings({"seed": settings.seed, "time.dates": settings.time.dates})
    if run.directory:
        free = RunDirectory(run.directory / "unconstrained")
        out = free.path if os.access(run.directory, os.W_OK) else None
        if RunDirectory(run.directory).rules.rounded and not (out and free.rules.rounded):
            settings = resolve_dates(model_of(run.stated), settings, rounded=True)
    return run_solver(dataclasses.replace(run.stated, constraint=None), settings, out, progress)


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


def ends_at_once(model: Model) -> bool:
    return bool(model.opening.ends) and not any(event.is_choice for event in model.events_at(0.0))


def _ended(model: Model, settings: Settings) -> tuple[Surface, dict[str, Any]]:
    """Nothing is left after t = 0, so the networks are 0, and every state but x0 lies outside their region."""
    frame = TrainingDistribution(model, settings.sampling.spread, Stream("survey")).coordinates(0.0)
    nothing = Perceptron(frame, 1, "silu").successor(frame, model.x0[None]).requires_grad_(False)
    grid = TimeGrid((0.0, model.maturity), (0, 1), events=(0,))
    surface = Surface(grid, {0: nothing}, {0: Composite(nothing, model.events_at(0.0), 0.0), 1: nothing})
    result = _first_figures(model, surface)
    result |= {"backward_price": result["price"], "extrapolation": 0.0, "solves": 0, "stages": {}}
    return surface, result | {"error": 0.0, "lower_bound": None, "lower_bound_stderr": None}


def _first_figures(model: Model, surface: Surface) -> dict[str, Any]:
    x0 = model.x0.to(surface.final.size.device)[None]
    value, gradient = evaluate(surface.blend(0.0), x0)
    delta = allowed(model.constraint, x0, value, gradient)[0, : model.noises].tolist()
    return {"format_version": FORMAT_VERSION, "version": __version__, "price": float(value), "delta": delta}


def _solved(refinement: Refinement, fitter: Fitter) -> tuple[Surface, dict[str, Any]]:
    attempt = refinement.run(fitter)
    return attempt.surface, _conclude(refinement, attempt) | {"stages": attempt.stages}


def _conclude(refinement: Refinement, attempt: Attempt) -> dict[str, Any]:
    settings, surface, context = refinement.settings, attempt.surface, attempt.context
    model, began = surface.grid.bound(refinement.model), time.monotonic()
    surface.shift_start(attempt.price - attempt.backward)
    result = _first_figures(model, surface)
    result |= {
        "backward_price": attempt.backward,
        "extrapolation": attempt.extrapolation,
        "solves": refinement.attempts,
    }
    if attempt.estimate is None:
        return result | {"error": None, "lower_bound": None, "lower_bound_stderr": None}
    result |= check_figures(attempt.estimate, attempt.parts, is_convex(model, surface))
    result["continuous_gap"] = 0.0 if refinement.continuous else attempt.estimate.continuous_gap
    scale = price_scale(model, surface, attempt.price)
    inaccurate = too_large(attempt.price, attempt.parts, scale, settings.tolerance or settings.check.tolerance)
    if inaccurate and settings.tolerance:
        inaccurate += f" The solver stopped at its cap of {MOST_REFINEMENTS} refinements."
    nested = NestedSimulation(model, surface, context.ranks.sum, context.ranks.size)
    result["delta_errors"], poor_hedge = nested.errors(context.stream("delta error", own=True))
    for warning in filter(None, (inaccurate, poor_hedge)):
        warnings.warn(warning, AccuracyWarning, stacklevel=2)
    return result | {"check_seconds": refinement.check_seconds + time.monotonic() - began}
