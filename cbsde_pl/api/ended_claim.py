"""A quote for a claim that is knocked out at t = 0, which takes no method."""

import warnings
from typing import Any

import numpy as np

from cbsde_pl.api.quote import Priced
from cbsde_pl.errors import AccuracyWarning
from cbsde_pl.problem.problem import Model, Problem, model_of
from cbsde_pl.risk import free_price
from cbsde_pl.risk.names import GREEKS, left_out

_SHIFT = 1e-7


def has_ended(model: Model) -> bool:
    """For a sum that is already known: nobody has a choice today, and the rebate does not move with the market."""
    if not model.opening.ends or any(event.is_choice for event in model.events_at(0.0)):
        return False
    payments = [getattr(event, event.payment) for event in model.events_at(0.0) if event.payment]
    return all(isinstance(payment, int | float) for payment in payments)


class EndedClaim:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.model = problem, model_of(problem)
        self.price = float(self.model.opening.cash)

    def priced(self) -> Priced:
        notes = self.model.cautions()
        for note in notes:
            warnings.warn(note, AccuracyWarning, stacklevel=6)
        return Priced(self.price, 0.0, {}, [0.0] * self.model.noises, notes, self)

    def greeks(self, paths: int | None = None, *, seed: int = 0) -> dict[str, Any]:
        """Only a payment that is yet to be made depends on anything, and that on the rate."""
        model, dim, absent = self.model, self.model.noises, left_out(self.model)
        shapes = {"delta": [dim], "vega": [dim], "dividend": [int(model.dynamics.is_traded.sum())]}
        shapes |= {"gamma": [dim, dim], "correlation": [dim, dim]}
        zeros = {n: np.zeros(shapes.get(n, [])).tolist() for n in GREEKS if n not in absent}
        rho = (float(model.with_rate_shift(_SHIFT).opening.cash) - self.price) / _SHIFT
        return zeros | ({"rho": rho} if "rho" in zeros else {}) | {"noise": zeros, "left_out": absent}

    def compare(self, *levels: str | float, seed: int = 0) -> dict[str, Any]:
        free = free_price.FreePrice(self.problem, self.price, 0.0, "has no meaning once the claim has ended", 0.0)
        return free_price.comparison(self.price, 0.0, free, [], [0.0] * self.model.noises, levels)
