"""Whether a driver is convex, which makes the forward estimate a lower bound."""

from cbsde_pl.errors import NotFiniteError
from cbsde_pl.networks.surface import Surface
from cbsde_pl.problem.problem import Model
from cbsde_pl.sampling.random import Stream


def is_convex(model: Model, surface: Surface) -> bool:
    """Whether the driver is known to be convex in (y, z), or passes the midpoint test on many chords."""
    if model.is_game:  # the issuer's minimum is concave, and a poor rule for calling raises the estimate
        return False
    if model.driver.convex:
        return True
    size = surface.after[0].network.size
    stream = Stream("convexity", device=size.device)
    for index in surface.grid.dates[:: max(1, len(surface.grid.dates) // 4)]:
        network, t = surface.after[index].network, surface.grid.times[index]
        x = network.typical(stream.normal(2048, model.dim), model)
        y, delta = surface.after[index].value_and_gradient(x)
        reach = 10 ** (1 - 2 * stream.uniform(len(x)))
        dy = reach * size * stream.normal(len(x))
        ddelta = reach[:, None] * size / network.coordinates.unit * stream.normal(*x.shape) / model.dim**0.5
        try:
            low, middle, high = (model.driver.reduced(t, x, y + k * dy, delta + k * ddelta) for k in (-1, 0, 1))
        except NotFiniteError:
            return False
        if (2 * middle - low - high > 1e-5 * (low.abs() + high.abs() + size / model.maturity)).any():
            return False
    return True
