"""A price from several grids: extrapolated, with an error bar, and refined until that is small or the work is spent."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from cbsde_pl.errors import UnsuitableError, no_finite_price
from cbsde_pl.grid.equation import has_exact_flow
from cbsde_pl.grid.induction import AS_STATED, Figures, Induction, Resolution, Variant
from cbsde_pl.grid.memory import Range
from cbsde_pl.grid.survey import MOST_COORDINATES, Survey
from cbsde_pl.grid.timetable import Timetable
from cbsde_pl.problem.problem import Model
from cbsde_pl.settings import Settings

#: Each cell is split into so many. Three in a row give a price and its error.
_REFINEMENTS = (2, 3, 4, 6, 8, 12, 16, 24, 32)
#: By the number of continuous coordinates: the cells along an axis, the relative error that is aimed for, and the work
#: that may be spent on that, in about the nanoseconds of one core.
_CELLS, _AIM, _WORK = {1: 100, 2: 36, 3: 18}, {1: 5e-5, 2: 1e-4, 3: 3e-4}, {1: 6e8, 2: 8e9, 3: 2e10}
_FEWEST_CELLS = {1: 30, 2: 18, 3: 9}
#: What three grids may hide, as a share of a figure. A tolerance asks for less.
_LEAST_ERROR = 2e-5
#: A tolerance allows so many times the work, and so does a problem that needs it for the coarsest grids.
_MORE_WORK = 20
#: Variants that are solved together may take the work of so many prices.
_VARIANTS = 4
_SLOW_ORDER = 1.0
_BYTES_PER_NODE = 400


class Ladder(NamedTuple):
    """The grids of one estimate: three ``refinements`` of ``cells``. Steps grow as the refinement to a ``power``."""

    cells: int
    refinements: tuple[int, ...]
    power: int

    def rung(self, refinement: int) -> Resolution:
        return Resolution(self.cells, refinement, refinement**self.power)

    def resolutions(self) -> list[Resolution]:
        return [self.rung(refinement) for refinement in self.refinements]


class Estimate(NamedTuple):
    """Of numbers of any shape, with the parts of their error."""

    value: np.ndarray
    parts: dict[str, np.ndarray]

    @property
    def error(self) -> np.ndarray:
        return np.sum(list(self.parts.values()), axis=0)


#: Is told of the work that was done since the last call, and of that which was added to what is planned.
Progress = Callable[[float, float], None]


class Grids:
    """All the grids of one problem, each solved when it is first needed."""

    def __init__(self, model: Model, settings: Settings, progress: Progress = lambda done, planned: None) -> None:
        self.survey, self.settings, self.progress = Survey(model), settings, progress
        self.timetable = Timetable(self.survey, settings.time.dates, settings.facelift.inner)
        self._solved: dict[tuple[Resolution, Variant], Figures] = {}
        survey, driver = self.survey, model.driver
        mixes = any(axes and i < j for (i, j), axes in survey.depends.items())
        exact = [has_exact_flow(survey, axis) for axis in range(model.noises)]
        #: Whether the time steps have an error.
        self._stepped = self.timetable.continuous or (
            mixes or not all(exact) or not driver.affine or driver.has_running_part or survey.breaks.market_varies
        )
        self._exact_axes = sum(exact)
        self._step_work = sum(5 if flow else 60 for flow in exact) + 15 * mixes + 80 * (not driver.affine)
        # A count with many values is as much work as a coordinate.
        self._budget = _WORK[min(survey.coordinates + (survey.memory.states > 8), MOST_COORDINATES)]
        power = 2 if self.timetable.continuous else int(self._stepped)
        self.ladder = Ladder(_CELLS[survey.coordinates], _REFINEMENTS[:3], power)
        # Dates so close that each takes one step leave little error in time, and finer cells are worth more.
        dense = sum(stretch.steps for stretch in self.timetable.stretches) < 1.1 * len(self.timetable.stretches)
        if power == 1 and dense and not self._affordable(self.ladder, 2 * self._budget):
            self.ladder = self.ladder._replace(power=0)
        self.ladder = self._thinned(self.ladder, self._budget)
        if not self._affordable(self.ladder, _MORE_WORK * self._budget):
            finest = self.ladder.resolutions()[-1]
            raise UnsuitableError(
                f"it needs {self.nodes(finest):,} nodes for {self.steps(finest):,} steps, which is too much work or "
                f"more than grid.memory, {settings.grid.memory:g} GB"
            )

    def _thinned(self, ladder: Ladder, budget: float) -> Ladder:
        while ladder.cells > _FEWEST_CELLS[self.survey.coordinates] and not self._affordable(ladder, budget):
            ladder = ladder._replace(cells=int(ladder.cells * 0.95))
        return ladder

    def ladder_for(self, count: int) -> Ladder:
        """For so many variants of the problem, which share a few prices' work. At the least it has two coarse grids."""
        budget = _VARIANTS * self._budget / count
        if self._affordable(self.ladder, budget):
            return self.ladder
        ladder = self._thinned(self.ladder._replace(refinements=_REFINEMENTS[:3]), budget)
        return ladder if self._affordable(ladder, budget) else ladder._replace(refinements=(1, 2))

    def nodes(self, resolution: Resolution, law: Sequence[np.ndarray | Range] | None = None) -> int:
        """About how many there are: under one law of the memory, or at most."""
        if law is None:
            return max(self.nodes(resolution, law) for law in self.survey.memory.laws)
        along = resolution.cells * resolution.refinement + 3
        return along**self.survey.model.noises * math.prod(along if isinstance(m, Range) else len(m) for m in law)

    def steps(self, resolution: Resolution) -> int:
        return sum(stretch.steps for stretch in self.timetable.stretches) * resolution.pace

    def _work(self, resolution: Resolution) -> float:
        survey, laws = self.survey, self.survey.memory.laws
        nodes = np.mean([self.nodes(resolution, law) for law in laws[:: 1 + len(laws) // 16]])
        steps = self.steps(resolution) if self._stepped else len(self.timetable.stretches)
        lookups = len(survey.memory.continuous)
        date = survey.splits * (
            25 + 100 * survey.oblique + (80 * 3**lookups if survey.memory.extrapolates else 30 * lookups)
        )
        work = (nodes + 500) * (steps * self._step_work + (1 + len(survey.model.event_times)) * date)
        if survey.coordinates > 1 or not has_exact_flow(survey, 0):
            # Each piece of a market that changes with time has exponentials of its own, for a step and for its half.
            exponentials = (
                2 * len(survey.breaks.times) * self._exact_axes * (resolution.cells * resolution.refinement) ** 3
            )
            return float(work + exponentials)
        # Along one long axis a dense exponential is itself the work: to make for each length of step, and to apply.
        along = len(survey.nodes(0, resolution.cells, resolution.refinement, resolution.narrow)[0])
        lengths = len({round((stretch.end - stretch.start) / stretch.steps, 9) for stretch in self.timetable.stretches})
        return float(work + nodes * steps * along / 10 + lengths * along**3)

    @property
    def coarsest(self) -> Resolution:
        return self.ladder.rung(_REFINEMENTS[0])

    def _checks(self, ladder: Ladder) -> list[Resolution]:
        """The coarsest grid as it is, narrower, and with twice the steps if the ladder does not refine those."""
        coarse = ladder.resolutions()[0]
        quicker = coarse._replace(pace=2) if self._stepped and not ladder.power else coarse
        return [coarse, coarse._replace(narrow=True), quicker]

    def _affordable(self, ladder: Ladder, budget: float) -> bool:
        fits = (
            _BYTES_PER_NODE * self.survey.splits * self.nodes(ladder.resolutions()[-1])
            <= self.settings.grid.memory * 1e9
        )
        return fits and sum(map(self._work, {*ladder.resolutions(), *self._checks(ladder)})) <= budget

    def solve(self, resolutions: Sequence[Resolution], variant: Variant) -> list[Figures]:
        missing = [each for each in dict.fromkeys(resolutions) if (each, variant) not in self._solved]
        self.progress(0.0, sum(map(self._work, missing)))
        for resolution in missing:
            each = self._work(resolution) / self.steps(resolution)
            induction = Induction(self.survey, self.timetable, resolution, variant)
            induction.tick = lambda steps, each=each: self.progress(steps * each, 0.0)  # type: ignore[misc]
            with np.errstate(over="ignore", invalid="ignore"):
                self._solved[resolution, variant] = induction.run()
        return [self._solved[resolution, variant] for resolution in resolutions]

    def estimate(self, figure: Callable[[Sequence[Resolution]], list[np.ndarray]], ladder: Ladder) -> Estimate:
        """Of what ``figure`` gives for each of some resolutions. Its error is of second order in cells and steps."""
        *values, coarse, narrow, quicker = figure([*ladder.resolutions(), *self._checks(ladder)])
        squares = [refinement**2 for refinement in ladder.refinements]
        rough, fine = (
            values[k + 1] + (values[k + 1] - values[k]) * squares[k] / (squares[k + 1] - squares[k]) for k in (0, 1)
        )
        stepping, least = (quicker - coarse) * 4 / 3, min(_LEAST_ERROR, (self.settings.tolerance or 1) / 4)
        # Where the grids close in much more slowly than at second order, more is left than the extrapolations show.
        gaps, changes = np.diff(np.array(ladder.refinements) ** -_SLOW_ORDER), np.diff(values, axis=0)
        slow = changes[0] * changes[1] * gaps[0] < changes[0] ** 2 * gaps[1]
        # Jumps that fall between nodes make them irregular instead.
        caution = 3.0 if self.survey.oblique else np.where(slow, 7.0, 1.5)
        parts = {
            # The two extrapolations can agree by chance, so a share of what was extrapolated counts too.
            "grid": caution * np.abs(fine - rough) + 0.15 * np.abs(fine - values[2]) + least * np.abs(fine),
            "time_steps": np.abs(stepping),
            "reach": np.abs(narrow - coarse),
        }
        return Estimate(fine + stepping, parts)

    def of(self, name: str, ladder: Ladder | None = None, variant: Variant = AS_STATED) -> Estimate:
        """One of the ``Figures``."""
        return self.estimate(
            lambda resolutions: [np.asarray(getattr(found, name)) for found in self.solve(resolutions, variant)],
            ladder or self.ladder,
        )

    def hedge(self) -> Estimate:
        """Today's delta, within the limit."""
        model, found = self.survey.model, self.of("delta")
        held = model.within_limit(
            model.x0[: model.noises].tolist(), float(self.of("price").value), found.value.tolist()
        )
        return Estimate(np.array(held), found.parts)

    def rough_price(self) -> float:
        """From the two coarsest grids, which is enough to compare claims that are much alike."""
        few, more = _REFINEMENTS[:2]
        coarse, fine = self.solve([self.ladder.rung(few), self.ladder.rung(more)], AS_STATED)
        return (more**2 * fine.price - few**2 * coarse.price) / (more**2 - few**2)

    def scale(self, price: float) -> float:
        """What an error is measured against. If a claim pays with both signs, its price may be a small difference."""
        return max(abs(price), self.survey.size * (0.1 if self.survey.both_signs else 1e-9))

    def refined_price(self) -> Estimate:
        """Moves ``ladder`` on until the error is within the tolerance, or the one that is aimed for."""
        tolerance, found = self.settings.tolerance, self.of("price")
        self._require_finite(found)
        aim, budget = tolerance or _AIM[self.survey.coordinates], self._budget * (_MORE_WORK if tolerance else 1)
        while found.parts["grid"] > aim * self.scale(float(found.value)):
            ladder = self.ladder._replace(
                refinements=_REFINEMENTS[_REFINEMENTS.index(self.ladder.refinements[1]) :][:3]
            )
            # A price that all but meets the aim is not worth the whole of the work.
            near = not tolerance and found.error < 3 * aim * self.scale(float(found.value))
            if len(ladder.refinements) < 3 or not self._affordable(ladder, budget / 4 if near else budget):
                break
            self.ladder, found = ladder, self.of("price", ladder)
        return found

    def _require_finite(self, found: Estimate) -> None:
        """Under a limit, a price that grows with the grid's reach has no bound, unless the free price does too."""
        coarse, narrow = (each.price for each in self.solve(self._checks(self.ladder)[:2], AS_STATED))
        grows = coarse == math.inf or coarse - narrow > 0.002 * max(abs(narrow), self.survey.size / 10)
        if self.survey.limits.rates and grows:
            wide, cut = (each.price for each in self.solve(self._checks(self.ladder)[:2], Variant(since=math.inf)))
            if coarse - narrow > 10 * abs(wide - cut):
                raise no_finite_price("far from x0 the claim, with its drift and discounting, grows")
        if not np.isfinite(found.value + found.error):
            raise UnsuitableError("its steps gave numbers that are not finite")
