"""Solving once or several times: for a continuous constraint, and until the error is within a tolerance."""

import copy
import dataclasses
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field

from cbsde_pl.analysis.walk import binding_dates
from cbsde_pl.error_bar.check import corrected, error_parts, price_scale
from cbsde_pl.error_bar.estimator import Estimate, Estimator
from cbsde_pl.error_bar.forward import ForwardSimulation
from cbsde_pl.errors import InputError
from cbsde_pl.networks.surface import Surface
from cbsde_pl.problem.problem import Model
from cbsde_pl.scheme.discretisation import Discretisation
from cbsde_pl.scheme.hyperparameters import check_paths
from cbsde_pl.settings import CONTINUOUS, Settings, TimeSettings
from cbsde_pl.training.context import TrainingContext
from cbsde_pl.training.fitting import Fitter
from cbsde_pl.training.induction import Induction, count_stages

#: Under a tolerance, at most so many solves follow the first. Each doubles the work on one part of the error.
MOST_REFINEMENTS = 3
#: The check draws paths until its noise is this share of the price, as far as its time allows.
_NOISE = 3e-4
#: It takes up to so many times that long while the noise is much of the tolerance.
_MORE_PATHS = 8
#: A continuous constraint is extrapolated from so many dates, a half and a quarter of them.
_DATES = 20
#: The same for events that happen always, unless time.dates is another count than its default or 1, which adds none.
_WATCHED_DATES, _UNSET = 96, (1, TimeSettings().dates)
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


def first_settings(model: Model, settings: Settings) -> Settings:
    """Those of the first induction."""
    if settings.tolerance and not settings.check.enabled:
        raise InputError("tolerance needs the error bar, which check.enabled=false turns off. Drop one of the two.")
    if model.always:
        asked = settings.time.dates
        dates = -(-asked // 4) * 4 if isinstance(asked, int) and asked not in _UNSET else _WATCHED_DATES
        return dataclasses.replace(settings, time=dataclasses.replace(settings.time, dates=dates))
    if settings.time.dates != CONTINUOUS:
        return settings
    if not settings.facelift.inner:
        raise InputError("time.dates=continuous needs a facelift at every date. Drop facelift.inner=false.")
    return dataclasses.replace(settings, time=dataclasses.replace(settings.time, dates=_DATES))


@dataclass
class Refinement:
    """``discretised`` gives the discretisation for some settings. The price is corrected only if ``may_correct``."""

    model: Model
    settings: Settings
    fitter: Fitter
    discretised: Callable[[Settings], Discretisation]
    may_correct: bool
    attempts: int = 0
    stored_seconds: float = 0.0
    check_seconds: float = 0.0

    @property
    def continuous(self) -> bool:
        return is_continuous(self.model, self.settings)

    def run(self) -> Attempt:
        best = latest = self._solve(first_settings(self.model, self.settings))
        for _ in range(MOST_REFINEMENTS if self.settings.tolerance else 0):
            if best.error <= (self.settings.tolerance or 0) * price_scale(self.model, best.surface, best.price):
                break
            latest = self._solve(_refined(latest))
            best = min(best, latest, key=lambda attempt: attempt.error)
        return best

    def _solve(self, settings: Settings) -> Attempt:
        fine = self._attempt(settings)
        if not self.continuous:
            return fine
        if not self.model.always and not any(map(fine.surface.lifted, fine.surface.grid.dates[:-1])):
            return dataclasses.replace(fine, parts=fine.parts and fine.parts | {"dates": 0.0})
        middle, coarse = (self._attempt(_with_fewer_dates(settings, factor)) for factor in (2, 4))
        found = _extrapolated(fine, middle, coarse)
        if found.parts.get("dates", 0.0) <= _DATES_ERROR * price_scale(self.model, fine.surface, found.price):
            return found
        more = TimeSettings(2 * settings.time.dates, settings.time.substeps)
        return _extrapolated(self._attempt(dataclasses.replace(settings, time=more)), fine, middle)

    def _attempt(self, settings: Settings) -> Attempt:
        found = self.discretised(settings)
        model = found.model
        self.attempts += 1
        suffix = f"-{self.attempts}" * (self.attempts > 1)
        self.fitter.monitor.expect(count_stages(model, settings, found) + settings.check.enabled)
        context = TrainingContext(
            settings,
            found.distribution,
            self.fitter,
            found.size,
            found.directions,
            suffix,
            len(found.grid.events),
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
        price = corrected(attempt.price, estimate) if self.may_correct else attempt.price
        deferred = max(figures.get("deferred", 0.0) for figures in attempt.stages.values())
        context.monitor.end(stored=False)
        self.check_seconds += time.monotonic() - began
        parts = error_parts(price, attempt.price, estimate, deferred)
        return dataclasses.replace(attempt, price=price, estimate=estimate, parts=parts)


def extrapolation(fine: float, middle: float, coarse: float, noise: float = 0.0) -> tuple[float, float]:
    """What to add to the first of three prices whose dates' spacing doubles, to first order in it, and the error.

    Only what stands out from the ``noise`` of the extrapolation's change is a sign of slow convergence.
    """
    change = abs(2 * fine - 3 * middle + coarse)
    return fine - middle, max(_SLOW_CONVERGENCE * (change - 2 * noise), change / 2)


def _extrapolated(fine: Attempt, middle: Attempt, coarse: Attempt) -> Attempt:
    weighted = zip((2, 3, 1), (fine, middle, coarse), strict=True)
    noise = math.hypot(*(weight * each.estimate.stderr for weight, each in weighted if each.estimate))
    step, error = extrapolation(fine.price, middle.price, coarse.price, noise)
    parts = {name: math.hypot(2 * part, middle.parts[name]) for name, part in fine.parts.items()}
    parts = parts and parts | {"dates": error}
    return dataclasses.replace(fine, price=fine.price + step, parts=parts, extrapolation=step)


def _with_fewer_dates(settings: Settings, factor: int) -> Settings:
    dates, substeps = settings.time.dates // factor, settings.time.substeps
    return dataclasses.replace(settings, time=TimeSettings(dates, substeps and substeps * factor))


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
