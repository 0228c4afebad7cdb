"""A claim's events together: their memory, and what is paid at T."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from cbsde_pl.errors import InputError
from cbsde_pl.formulas.scope import Parameters
from cbsde_pl.formulas.user_function import UserFunction
from cbsde_pl.formulas.whitelist import is_free_name
from cbsde_pl.input_limits import MAX_EVENTS, MAX_MEMORIES
from cbsde_pl.problem.events.base import Event, before_events
from cbsde_pl.problem.events.fix import Fix


def require_few(events: Sequence[Any]) -> None:
    if len(events) > MAX_EVENTS:
        raise InputError(
            f"There are {len(events)} events, and the limit is {MAX_EVENTS}. Let one event take many times."
        )


def memory_of(events: Any, parameters: Parameters) -> dict[str, float]:
    """The names of the memory with their starts, once the list of events has been checked."""
    if not isinstance(events, list | tuple) or not all(isinstance(event, Event) for event in events):
        raise InputError(f"events must be a list of events such as Pay and KnockOut, not {events!r:.80}.")
    require_few(events)
    starts: dict[str, float] = {}
    for fix in (event for event in events if isinstance(event, Fix)):
        if fix.name in (*parameters, *starts) or not is_free_name(fix.name):
            raise InputError(
                f"The memory's name {fix.name} clashes with a variable, a function, a parameter or another memory. "
                "Give each Fix and KnockIn a name of its own."
            )
        starts[fix.name] = fix.start
    if len(starts) > MAX_MEMORIES:
        raise InputError(f"There are {len(starts)} memories, and the limit is {MAX_MEMORIES}. Keep a sum or a count.")
    return starts


@dataclass(frozen=True)
class Settlement:
    """What the claim is worth just before T: the events there, and then the payoff."""

    payoff: UserFunction
    events: Sequence[Event]
    maturity: float

    @property
    def single_precision(self) -> bool:
        return self.payoff.single_precision

    def __call__(self, x: Tensor, check: bool = True) -> Tensor:
        return before_events(self.events, self.maturity, lambda u: self.payoff(u, check=check))(x)
