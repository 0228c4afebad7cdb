"""Solving once or several times: for a continuous constraint, and until the error is within a tolerance."""

import copy
import dataclasses
import itertools
import math
import time
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch

from cbsde_pl.analysis.walk import binding_dates
from cbsde_pl.error_bar.check import corrected, error_parts, price_scale
from cbsde_pl.error_bar.estimator import Estimate, Estimator
from cbsde_pl.error_bar.forward import ForwardSimulation
from cbsde_pl.errors import AccuracyWarning, InputError
from cbsde_pl.grid.breaks import breaks_of
from cbsde_pl.grid.claim import happen
from cbsde_pl.networks.surface import Surface
from cbsde_pl.problem.problem import Model
from cbsde_pl.sampling.random import Stream
from cbsde_pl.sampling.time_grid import make_grid
from cbsde_pl.sampling.watching import watch_of
from cbsde_pl.scheme.discretisation import Discretisation, discretise
from cbsde_pl.scheme.hyperparameters import check_paths
from cbsde_pl.settings import CONTINUOUS, Settings, TimeSettings
from cbsde_pl.storage.directory import Rules
from cbsde_pl.training.context import TrainingContext
from cbsde_pl.training.fitting import Fitter
from cbsde_pl.training.induction import Induction, work_of

#: Under a tolerance, at most so many solves follow the first. Each doubles the work on one part of the error.
MOST_REFINEMENTS = 3
#: The check draws paths until its noise is this share of the price, as far as its time allows.
_NOISE = 3e-4
#: It takes up to so many times that long while the noise is much of the tolerance.
_MORE_PATHS = 8
#: A continuous constraint is extrapolated from so many dates, a half and a quarter of them.
_DATES = 20
#: The same for events that happen always, unless time.dates is a count.
_WATCHED_DATES = 96
#: Where the bridge watches the barriers, this share of them will do.
_BRIDGED_SHARE = 0.5
#: Nothing is extrapolated then, if the facelifts at those dates add less than this share of the price.
_SMALL_LIFTS = 1.5e-3
#: If the gap closed only as the root of the dates' spacing, the error would be this multiple of the last change.
_SLOW_CONVERGENCE = 2.5
#: If that is above this share of the price, twice the dates are solved for too.
_DATES_ERROR = 1e-3


@dataclass(frozen=True)
class Attempt:
    """One induction with its check. ``price`` may differ from ``backward``, which is what its networks give."""

    settings: Settings
    context: TrainingContext
    surface: Surface
    stages: dict[str, dict[str, float]]
    backward: float
    price: float
    estimate: Estimate | None = None
    parts: dict[str, float] = field(default_factory=dict)
    extrapolation: float = 0.0

    @property
    def error(self) -> float:
        return sum(self.parts.values())


def is_continuous(model: Model, settings: Settings) -> bool:
    """Whether the price is extrapolated from several counts of dates."""
    return settings.time.dates == CONTINUOUS or model.always


def _always_chosen(model: Model) -> bool:
    return any(event.always and event.is_choice for event in model.events)


def _with_dates(settings: Settings, dates: Any, factor: int = 1) -> Settings:
    substeps = settings.time.substeps
    return dataclasses.replace(settings, time=TimeSettings(dates, substeps and substeps * factor))


def resolve_dates(model: Model, settings: Settings, rounded: bool) -> Settings:
    """Beside an event that happens always, the default dates leave the choice to the solver. So does 1, adding none.

    A run that was begun before format 3 has ``rounded`` a count up to a multiple of 4, and ignored 20 and any list.
    """
    dates = settings.time.dates
    if not model.always:
        return settings
    if dates == 1 or not settings.time.given or (rounded and (dates == 20 or not isinstance(dates, int))):
        return _with_dates(settings, CONTINUOUS)
    return _with_dates(settings, -(-dates // 4) * 4) if rounded else settings


def first_settings(model: Model, settings: Settings, bridged: bool = False) -> Settings:
    """Those of the first induction."""
    dates = settings.time.dates
    if settings.tolerance and not settings.check.enabled:
        raise InputError("tolerance needs the error bar, which check.enabled=false turns off. Drop one of the two.")
    if not is_continuous(model, settings):
        return settings
    if not (model.always or settings.facelift.inner):
        raise InputError("time.dates=continuous needs a facelift at every date. Drop facelift.inner=false.")
    if not isinstance(dates, int):
        watched = (
            max(4, int(_WATCHED_DATES * _BRIDGED_SHARE)) if bridged and not _always_chosen(model) else _WATCHED_DATES
        )
        return _with_dates(settings, watched if model.always else _DATES)
    if dates < 4:
        message = f"time.dates={dates} is too few for an event that happens always, so {2 * dates} are taken."
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    return _with_dates(settings, dates if dates >= 4 else 2 * dates)


def switching_times(model: Model) -> list[float]:
    """Where an event that happens always changes with t. Each time lies a hair to the side on which it does more."""
    events = [event for event in model.events if event.always and not event.steady]
    if not events:
        return []
    x, hair = model.x0.repeat(1024, 1), 1e-9 * model.maturity
    x = model.dynamics.displace(0.0, x, 2 * Stream("switches").normal(*x.shape) * model.maturity**0.5)

    def effect(t: float) -> float:
        found = [(event, *happen(event, t, x)) for event in events]
        sizes = (e.chooser * cash if e.is_choice else ends | (u != x).any(1) for e, cash, ends, u in found)
        return sum(float(size.sum()) for size in sizes)

    return [max(t - hair, t + hair, key=effect) for t in breaks_of(model, x).times]


def with_listed_dates(model: Model, given: Settings, chosen: Settings, switches: Sequence[float] = ()) -> Settings:
    """Beside an event that happens always, its ``switches`` and a ``given`` list join each ``chosen`` count."""
    dates, maturity = given.time.dates if model.always and isinstance(given.time.dates, list) else [], model.maturity
    if not (dates or switches):
        return chosen
    listed = make_grid(maturity, dates, 1, maturity, switches).times
    return _with_dates(chosen, list(make_grid(maturity, chosen.time.dates, 1, maturity, listed).times))


def may_correct(settings: Settings) -> bool:
    """Whoever asks for a part of the paper's method gets that method's own price."""
    facelift = settings.facelift
    papers = facelift.method == "penalty" or settings.dbdp.scheme == "euler" or facelift.truncate or facelift.lipschitz
    return not papers


class Refinement:
    """Making one refuses a claim with no price, so that nothing is written for it."""

    def __init__(self, model: Model, settings: Settings, device: torch.device, rules: Rules) -> None:
        self.model, self.settings, self.device, self.rules = model, settings, device, rules
        # The paper's step knows no bridge, and nor did a run that was begun before format 3.
        self.bridged = not rules.rounded and settings.dbdp.scheme == "trapezoid" and watch_of(model) is not None
        self.switches = [] if rules.rounded else switching_times(model)
        self.continuous, self.first = is_continuous(model, settings), first_settings(model, settings, self.bridged)
        self.attempts, self.stored_seconds, self.check_seconds = 0, 0.0, 0.0
        self._found = self._discretised(self.first)

    def run(self, fitter: Fitter) -> Attempt:
        self.fitter = fitter
        best = latest = self._solve(self.first)
        for _ in range(MOST_REFINEMENTS if self.settings.tolerance else 0):
            if best.error <= (self.settings.tolerance or 0) * price_scale(self.model, best.surface, best.price):
                break
            latest = self._solve(_refined(latest))
            best = min(best, latest, key=lambda attempt: attempt.error)
        return best

    def _discretised(self, settings: Settings) -> Discretisation:
        settings = with_listed_dates(self.model, self.settings, settings, self.switches)
        return discretise(self.model, settings, self.device, self.rules.graded, self.bridged)

    def _solve(self, settings: Settings) -> Attempt:
        certain = _always_chosen(self.model) or (self.model.always and not self.bridged)
        fine = self._attempt(settings, 0.8 if certain else 0.3 * self.continuous)
        if not self.continuous:
            return fine
        if not self.model.always and not any(map(fine.surface.lifted, fine.surface.grid.dates[:-1])):
            return dataclasses.replace(fine, parts=fine.parts and fine.parts | {"dates": 0.0})
        if self.bridged and not _always_chosen(self.model):
            lifts = fine.estimate.means["between"] if fine.estimate else math.inf if self.model.constraint else 0.0
            if lifts <= _SMALL_LIFTS * price_scale(self.model, fine.surface, fine.price):
                return dataclasses.replace(fine, parts=fine.parts and fine.parts | {"dates": abs(lifts)})
        dates = settings.time.dates
        middle, coarse = (
            self._attempt(_with_dates(settings, dates // factor, factor), 0.6 * (factor == 2)) for factor in (2, 4)
        )
        found = _extrapolated(fine, middle, coarse)
        enough = found.parts.get("dates", 0.0) <= _DATES_ERROR * price_scale(self.model, fine.surface, found.price)
        if enough or (isinstance(self.settings.time.dates, int) and not self.rules.rounded):  # a given count stands
            return found
        return _extrapolated(self._attempt(_with_dates(settings, 2 * dates)), fine, middle)

    def _attempt(self, settings: Settings, repeats: float = 0.0) -> Attempt:
        """``repeats`` times its work is expected to follow it."""
        found = self._found if settings.time == self.first.time else self._discretised(settings)
        model = found.model
        self.attempts += 1
        suffix = f"-{self.attempts}" * (self.attempts > 1)
        self.fitter.monitor.plan(work_of(model, settings, found), settings.check.enabled, repeats)
        context = TrainingContext(
            settings,
            found.distribution,
            self.fitter,
            found.size,
            found.directions,
            suffix,
            flat_share=0.3 if model.driver.has_running_part else 0.01,
        )
        induction = Induction(model, found, context)
        surface = induction.run()
        self.stored_seconds += context.stored_seconds
        price = float(surface.after[0].value(model.x0.to(context.ranks.device)[None]))
        attempt = Attempt(settings, context, surface, induction.figures, price, price)
        return self._checked(attempt, found) if settings.check.enabled else attempt

    def _checked(self, attempt: Attempt, found: Discretisation) -> Attempt:
        settings, context, surface, began = attempt.settings, attempt.context, attempt.surface, time.monotonic()
        context.monitor.begin("error check")
        searched = binding_dates(found.model, surface, settings.facelift.inner)
        simulation = ForwardSimulation(
            found.model,
            surface,
            found.terminal,
            settings.search.effort,
            searched,
            context.stream("check", own=True),
            context.ranks.check_interrupts,
        )
        searching, scale = 2 * len(searched) > len(surface.grid.dates), price_scale(self.model, surface, attempt.price)
        least, most = check_paths(settings, surface.final.span, searching, not simulation.whole)
        estimator = Estimator(simulation, context.ranks.sum, context.ranks.size)
        estimator.estimate(least, most, _NOISE * scale)
        # Being accurate comes before being quick.
        needed = (settings.tolerance or settings.check.tolerance / 2) * scale / 2
        estimate = estimator.estimate(least, most * (1 if settings.check.paths else _MORE_PATHS), needed)
        context.fitter.require_finite("error check", not math.isfinite(estimate.value + estimate.stderr))
        price = corrected(attempt.price, estimate) if self.rules.graded and may_correct(settings) else attempt.price
        deferred = max(figures.get("deferred", 0.0) for figures in attempt.stages.values())
        context.monitor.end(stored=False)
        self.check_seconds += time.monotonic() - began
        parts = error_parts(price, attempt.price, estimate, deferred)
        return dataclasses.replace(attempt, price=price, estimate=estimate, parts=parts)


def extrapolation(
    fine: float, middle: float, coarse: float, noise: float = 0.0, counts: Sequence[int] = (4, 2, 1)
) -> tuple[float, float]:
    """What to add to the first of three prices on ``counts`` of dates, to first order in their spacing, and the error.

    Only what stands out from the ``noise`` of the extrapolation's change is a sign of slow convergence.
    """
    a, b = (fewer / (more - fewer) for more, fewer in itertools.pairwise(counts))
    change = abs((1 + a) * fine - (1 + a + b) * middle + b * coarse)
    return a * (fine - middle), max(_SLOW_CONVERGENCE * (change - 2 * noise), change / 2)


def _extrapolated(fine: Attempt, middle: Attempt, coarse: Attempt) -> Attempt:
    weighted = zip((2, 3, 1), (fine, middle, coarse), strict=True)
    noise = math.hypot(*(weight * each.estimate.stderr for weight, each in weighted if each.estimate))
    counts = [each.settings.time.dates for each in (fine, middle, coarse)]
    step, error = extrapolation(fine.price, middle.price, coarse.price, noise, counts)
    parts = {name: math.hypot(2 * part, middle.parts[name]) for name, part in fine.parts.items()}
    parts = parts and parts | {"dates": error}
    return dataclasses.replace(fine, price=fine.price + step, parts=parts, extrapolation=step)


def _refined(attempt: Attempt) -> Settings:
    """Twice the work on the largest part of the error."""
    settings, grid = copy.deepcopy(attempt.settings), attempt.surface.grid
    part = max(attempt.parts, key=attempt.parts.__getitem__)
    if part == "dates":
        settings.time.dates *= 2
    elif part == "time_steps":
        settings.time.substeps = 2 * math.ceil((len(grid.listed) - 1) / (len(grid.dates) - 1))
    elif part == "search":
        settings.search.effort *= 2
    else:
        settings.optim.budget *= 2
        settings.sampling.points = 2 * attempt.context.hyperparameters.points
    return settings
