"""What happens at one time, worked out forward at many states so that it can be applied backward to any values."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from cbsde_pl.errors import NotFiniteError
from cbsde_pl.problem.events.base import Event, Outcome
from cbsde_pl.problem.problem import Model


def happen(event: Event, t: float, x: Tensor) -> Outcome:
    """With any choice taken everywhere, so that its ``cash`` is what there is to choose."""
    return event.happen(t, x, lambda u: u.new_full((len(u),), -torch.inf))


class Happening(NamedTuple):
    """``cash`` (n,), and where the claim ``ends`` (n,) for it. Each is None where there is none."""

    is_choice: bool
    cash: np.ndarray | None
    ends: np.ndarray | None


class Happenings:
    """``events`` at t, from the states x (n, d). ``after`` (n, d) are the states that follow."""

    def __init__(self, events: Sequence[Event], t: float, x: Tensor) -> None:
        self._parts = []
        for event in events:
            paid, ends, x = happen(event, t, x)
            cash, stops = paid.numpy(), ends.numpy().any() and not event.is_choice
            if event.is_choice or stops or cash.any():
                self._parts.append(Happening(event.is_choice, cash, ends.numpy() if stops else None))
        self.after = x

    def before(self, later: np.ndarray) -> np.ndarray:
        """From the values (n,) at ``after``."""
        for is_choice, cash, ends in reversed(self._parts):
            later = (
                np.maximum(later, cash) if is_choice else later + cash if ends is None else np.where(ends, cash, later)
            )
        return later


def payoff_at(model: Model, x: Tensor) -> np.ndarray:
    return model.bare_payoff(x).numpy()


def running_at(model: Model, t: float, x: Tensor) -> np.ndarray:
    """What the driver pays to one who has no wealth and no shares: (n,)."""
    nothing = torch.zeros_like(x)
    return model.driver.running_part(t, x, nothing[:, 0], nothing).numpy()


def is_defined(model: Model, x: Tensor) -> bool:
    """Whether all the problem's functions are finite at the states x (n, d)."""
    t = model.maturity / 2
    try:
        model.driver.reduced(t, x, model.payoff(x), torch.zeros_like(x))
        model.dynamics.vol_at(t, x), model.driver.pricing_drift(t, x)
        for event in model.events:
            happen(event, (*event.times, t)[0], x)
    except NotFiniteError:
        return False
    return True
