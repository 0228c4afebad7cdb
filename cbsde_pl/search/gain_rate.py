"""Whether the equation itself pushes the value's slope out of C, which tells a real lift from a network's error.

The largest gain v(u) − v(x) − δ_C(u − x) is 0 just after a facelift. By the comparison principle it then grows no
faster than at a pair that attains it, where both hedges are the same point of C and the values differ by δ_C(u − x).
That rate involves the coefficients alone. It is 0 for Black-Scholes assets in a box with no running
payoff, and positive across the steep part of a coupon.
"""

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from cbsde_pl.problem.problem import Model
from cbsde_pl.sampling.random import Stream
from cbsde_pl.sampling.transitions import GAUSS_NODES, advance

#: Pairs that are tried between two dates, and the fewest at any one time.
_PAIRS, _FEWEST_PAIRS = 4096, 512
#: The step of the generator's difference quotient, as a share of T.
_INSTANT = 1e-3


def bound_gain(
    model: Model, times: Sequence[float], x: Tensor, u: Tensor, y: Tensor, delta: Tensor, stream: Stream
) -> float:
    """About the most that moves from x to u, each (n, d), can come to gain over ``times``, which start at their date.

    ``y`` (n,) is the value at x, and ``delta`` (n, d) the hedge at u.
    """
    total = 0.0
    count = max(_FEWEST_PAIRS, _PAIRS // (len(times) - 1) // len(GAUSS_NODES))
    for (start, end), node in itertools.product(itertools.pairwise(times), GAUSS_NODES):
        t, rows = start + node * (end - start), stream.integers(len(x), count)
        # The pairs diffuse first, and so find the narrow features that the value has smoothed over.
        h = t - times[0]
        db = stream.normal(count, model.dim) * math.sqrt(h)
        pair = [advance(model, times[0], point, h, db, stream, 1) for point in (x[rows], u[rows])]
        rates = gain_rate(model, t, pair[0], pair[1], y[rows], delta[rows], stream)
        total += max(float(rates.max()), 0.0) * (end - start) / len(GAUSS_NODES)
    return total


def gain_rate(model: Model, t: float, x: Tensor, u: Tensor, y: Tensor, delta: Tensor, stream: Stream) -> Tensor:
    """The rate (n,) at which the move from x to u gains, going back from a time t at which it just broke even."""
    constraint, dynamics, driver, h = model.constraint, model.dynamics, model.driver, _INSTANT * model.maturity
    if constraint is None:
        return torch.zeros_like(y)
    db = stream.normal(*x.shape) * math.sqrt(h)
    movable = constraint.movable(model.dim).to(x.device)

    def move(sign: int) -> Tensor:
        ends = [p + abs(sign) * driver.pricing_drift(t, p) * h + sign * dynamics.diffuse(t, p, db) for p in (x, u)]
        return constraint.chart(ends[1]) - constraint.chart(ends[0])

    v, up, down = map(move, (0, 1, -1))
    cost, later = constraint.quick_support(v), (constraint.quick_support(up) + constraint.quick_support(down)) / 2
    if not (cost + later).isfinite().all() or (up.abs() > 1e-9 * u.abs())[:, ~movable].any():
        return torch.full_like(cost, torch.inf)  # the dynamics turn a free move into one that C does not allow
    higher = y * cost.exp() if constraint.proportional else y + cost
    # The point of C that prices v: far along v, the projection lands on it.
    exposure = delta * constraint.per_share(u, higher)
    far = 1e6 * (exposure.norm(dim=1) + cost / v.norm(dim=1).clamp_min(1e-300))[:, None]
    exposure = constraint.project(exposure + far * torch.nn.functional.normalize(v, dim=1, eps=1e-300))
    there, here = (
        driver.reduced(t, point, value, exposure / constraint.per_share(point, value))
        for point, value in ((u, higher), (x, y))
    )
    if constraint.proportional:
        return y * (later - cost) / h + there * (-cost).exp() - here
    return (later - cost) / h + there - here
