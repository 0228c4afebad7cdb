"""The times at which the problem changes at once: the ends of a curve's pieces, and times inside formulas."""

import itertools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from cbsde_pl.formulas.parser import Formula
from cbsde_pl.grid.claim import happen
from cbsde_pl.problem.events.base import SAME_TIME
from cbsde_pl.problem.problem import Model

#: Times at which a comparison of t is looked at, and at which a function that can only be called is.
_COMPARED, _CALLED = 2**14, 256


class Breaks(NamedTuple):
    """The ``times`` inside (0, T), and whether the market's coefficients and the driver change between them."""

    times: list[float]
    market_varies: bool
    driver_varies: bool


def breaks_of(model: Model, x: Tensor) -> Breaks:
    """``x`` (n, d) is a wide sample of states."""
    dynamics, driver, maturity = model.dynamics, model.driver, model.maturity
    watched = [event for event in model.events if event.always and not event.steady]
    formulas = [*dynamics.market.formulas, *driver.formulas, *(f for event in watched for f in event.formulas)]
    times = {float(t) for schedule in (*dynamics.schedules, *driver.schedules) for t in schedule.ends if t < maturity}
    times |= {t for formula in formulas for t in _switches(formula, model)}
    few, y = x[:64], model.payoff(x[:64])

    def market(t: float) -> Tensor:
        return torch.cat([driver.pricing_drift(t, few).flatten(), dynamics.vol_at(t, few).flatten()])

    def scan(function: Callable[[float], Tensor]) -> bool:
        found, varies = _jumps(function, sorted(times), maturity)
        times.update(found)
        return varies

    market_varies = not (
        dynamics.lognormal or (dynamics.scheduled and driver.schedules) or (dynamics.steady and driver.steady)
    ) and scan(market)
    by_curves = driver.schedules and not driver.has_running_part
    driver_varies = not (driver.steady or by_curves) and scan(lambda t: driver.reduced(t, few, y, torch.ones_like(few)))
    for event in (event for event in watched if any(callable(getattr(event, key)) for key in event.functions)):
        scan(lambda t, event=event: torch.cat(happen(event, t, x)[:2]))  # type: ignore[misc]
    return Breaks(distinct(times, maturity), market_varies, driver_varies)


def distinct(times: Iterable[float], maturity: float, taken: Iterable[float] = ()) -> list[float]:
    """Those of ``times`` that are neither 0, T, one of ``taken`` nor each other."""
    slack, others = SAME_TIME * maturity, np.array([0.0, *taken, maturity])
    kept = [t for t in sorted(times) if 0 < t < maturity and np.abs(others - t).min() > slack]
    return [t for before, t in itertools.pairwise([0.0, *kept]) if t - before > slack]


def _switches(formula: Formula, model: Model) -> Iterable[float]:
    """Where the comparisons that involve t and no state change their answers."""
    for term in formula.root.walk():
        for left, right in term.inequalities():
            if not (left.uses("t") or right.uses("t")) or any(p.uses({*"xyz", *model.memory}) for p in (left, right)):
                continue
            ends = np.array([[0.0], [model.maturity]])
            for count in (_COMPARED, 256, 256, 256):
                t = np.linspace(ends[0], ends[1], count + 1, axis=1)
                scope = {"t": torch.from_numpy(t.reshape(-1, 1)), "x": model.x0[None, : model.noises]}
                holds = (left.run(scope) < right.run(scope)).numpy().reshape(*t.shape, -1)
                row, k = np.nonzero((holds[:, 1:] != holds[:, :-1]).any(2))
                if not (ends := np.stack([t[row, k], t[row, k + 1]])).size:
                    break
            yield from ends.mean(0).tolist()


def _jumps(function: Callable[[float], Tensor], known: list[float], maturity: float) -> tuple[list[float], bool]:
    """The jumps of a function of t beside the ``known`` ones, and whether it changes between them too."""
    found, varies = [], False
    for start, end in itertools.pairwise([0.0, *known, maturity]):
        if end - start <= SAME_TIME * maturity:
            continue
        margin = SAME_TIME * maturity / 4
        t = np.linspace(start + margin, end - margin, 3 + int(_CALLED * (end - start) / maturity)).tolist()
        values = torch.stack([function(s) for s in t])
        scale = values.abs().amax(0).clamp_min(1e-300)
        changes = (values.diff(dim=0) / scale).abs().sum(1).numpy()
        beside = np.minimum(np.append(changes[1:], np.inf), np.append(np.inf, changes[:-1]))
        sudden = changes > 8 * beside + 1e-9
        varies |= bool((changes[~sudden] > 1e-11).any())
        for k in np.flatnonzero(sudden)[:32]:
            early, late, first, last = t[k], t[k + 1], values[k], values[k + 1]
            for _ in range(24):
                value = function(middle := (early + late) / 2)
                if ((value - first) / scale).abs().sum() > ((last - value) / scale).abs().sum():
                    late, last = middle, value
                else:
                    early, first = middle, value
            found.append((early + late) / 2)
            varies |= float(((last - first) / scale).abs().sum()) < 0.999 * changes[k]
    return found, varies
