"""What is learned about a problem before any training: its scales, its grid, and whether it has a price."""

import contextlib
import functools
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from cbsde_pl.errors import NoFinitePriceError, NotFiniteError
from cbsde_pl.problem.constraints.exposure import require_nonnegative
from cbsde_pl.problem.drivers.differential_rates import DifferentialRates
from cbsde_pl.problem.events.base import Value, before_events
from cbsde_pl.problem.problem import Model
from cbsde_pl.sampling.distribution import TrainingDistribution
from cbsde_pl.sampling.random import Stream
from cbsde_pl.sampling.time_grid import TimeGrid, make_grid
from cbsde_pl.scheme.time_steps import choose_grid
from cbsde_pl.search.exact import ExactFacelift, far_points, main_directions, scale_of
from cbsde_pl.settings import Settings


@dataclass(frozen=True)
class Discretisation:
    distribution: TrainingDistribution
    grid: TimeGrid
    #: The scale of the values.
    size: float
    #: (2, d): where the claim changes most.
    directions: Tensor
    terminal: ExactFacelift | None
    #: With the events that happen always put on the grid's dates.
    model: Model


def discretise(
    model: Model, settings: Settings, device: torch.device, graded: bool = True, bridged: bool = False
) -> Discretisation:
    """Raises NoFinitePriceError for a claim that no capital covers. The result does not depend on the seed."""
    stream, maturity = Stream("survey", device=device), model.maturity
    dates = make_grid(maturity, settings.time.dates, 1, maturity, model.event_times)
    watched = replace(dates, bridged=bridged).bound(model)
    distribution = TrainingDistribution(model, settings.sampling.spread, stream)
    coordinates, x = distribution.coordinates(maturity), distribution.sample(maturity, 4096, stream)

    # The first and the last time of each event stand for the others.
    listed = [[t for t in event.times or (maturity / 2,) * event.always if t < maturity] for event in model.events]
    moments = sorted({t for times in listed for t in times[:1] + times[-1:]})

    def running(u: Tensor) -> Tensor:
        """What the driver pays over the claim's life if the state stays at u."""
        nothing = torch.zeros_like(u)
        rates = [model.driver.running_part(maturity * (k + 0.5) / 4, u, nothing[:, 0], nothing) for k in range(4)]
        return maturity * torch.stack(rates).mean(0)

    def claim(u: Tensor) -> Tensor:
        """Roughly, if the state stays at u."""
        value: Value = functools.partial(model.payoff, check=False)
        for t in reversed(moments):
            value = before_events(model.events_at(t), t, value)
        return value(u) + running(u)

    model.payoff(x)
    size, terminal = scale_of(claim(x), coordinates.weights(x)), None
    if model.constraint is not None:
        if model.constraint.proportional:
            far = far_points(coordinates, *distribution.bounds)
            far[:, model.noises :] = x[:, model.noises :]
            require_nonnegative(torch.cat([model.payments(x), model.payoff(far, check=False).nan_to_num()]), size)
        terminal = ExactFacelift.of_payoff(watched, model.constraint, coordinates, x)
        terminal.require_finite("the payoff", stream)
        searches, bounds = [(terminal, [coordinates])], distribution.bounds
        # A driver need not be defined, or finite, at the far points that are tried here.
        with contextlib.suppress(NotFiniteError):
            if moments or running(far_points(coordinates, *bounds)).std() > 0:
                whole = ExactFacelift(claim, model.constraint, bounds, coordinates, x, single_precision=True)
                if _is_finite(model, whole, stream):
                    # A running payoff's cliff stays where it is while the distribution drifts.
                    searches.append((whole, [coordinates, distribution.coordinates(0.0)]))
        starts, ends, sizes = zip(*(search.find_far_moves(frames, stream) for search, frames in searches), strict=True)
        if sum(map(len, starts)) >= 4:
            distribution.far_moves = (torch.cat(starts), torch.cat(ends))
            distribution.moves_early = model.driver.has_running_part and len(starts[-1]) > 4 * len(starts[0])
        size = max(size, *sizes)
    grid = replace(choose_grid(model, distribution, settings, stream, size or 1.0, graded), bridged=bridged)
    directions = main_directions(claim, x, coordinates.unit)
    return Discretisation(distribution, grid, size or 1.0, directions, terminal, watched)


def _is_finite(model: Model, whole: ExactFacelift, stream: Stream) -> bool:
    try:
        whole.require_finite("the payoff with what is paid before T", stream)
    except NoFinitePriceError:
        # Only here do slopes far from x0 simply add up over time. Elsewhere the induction finds out.
        if model.dynamics.lognormal and isinstance(model.driver, DifferentialRates):
            raise
        return False
    return True
