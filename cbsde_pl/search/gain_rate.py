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
    v, db = u - x, stream.normal(*x.shape) * math.sqrt(h)
    cost = constraint.support(v)
    drifted = v + (driver.pricing_drift(t, u) - driver.pricing_drift(t, x)) * h
    noise = dynamics.diffuse(t, u, db) - dynamics.diffuse(t, x, db)
    later = (constraint.support(drifted + noise) + constraint.support(drifted - noise)) / 2
    if not (cost + later).isfinite().all():
        return torch.full_like(cost, torch.inf)  # the dynamics turn a free move into one that C does not allow
    # The point of C that prices v: far along v, the projection lands on it.
    far = 1e6 * (delta.norm(dim=1) + cost / v.norm(dim=1).clamp_min(1e-300))[:, None]
    hedge = constraint.project(delta + far * torch.nn.functional.normalize(v, dim=1, eps=1e-300))
    return (later - cost) / h + driver.reduced(t, u, y + cost, hedge) - driver.reduced(t, x, y, hedge)
