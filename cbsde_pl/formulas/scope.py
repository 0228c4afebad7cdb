"""What the names and the dates in a formula stand for."""

import datetime
from collections.abc import Mapping
from typing import Any

from cbsde_pl.formulas.calendar import Calendar

Parameters = Mapping[str, Any]
#: Far less than a day, and more than rounding.
_MOMENT = 1e-10


class Scope(dict[str, Any]):
    """Parameters, for a state whose last coordinates are the ``memory`` of these names."""

    def __init__(self, parameters: Parameters, memory: tuple[str, ...] = (), calendar: Calendar | None = None) -> None:
        super().__init__(parameters)
        self.memory, self.calendar = memory, calendar or Calendar()
        #: The dates that formulas have named so far, and the numbers that they have compared t with, by key.
        self.dates: dict[str, set[datetime.date]] = {}
        self.compared: dict[str, set[float]] = {}
        self._days: Mapping[float, datetime.date] = {}

    def within(self, parameters: Parameters) -> "Scope":
        """The same, with only these parameters."""
        scope = Scope(parameters)
        vars(scope).update(vars(self))
        return scope

    def on(self, days: Mapping[float, datetime.date]) -> "Scope":
        """For an event that happens on these days, by time."""
        scope = self.within(self)
        scope._days = days
        return scope

    def time(self, day: datetime.date, key: str) -> float:
        """A date's time. Where the event's own day has that time too, the two still compare as dates do."""
        time = self.calendar.time(day, key)
        self.dates.setdefault(key, set()).add(day)
        return time + _MOMENT * (day - self._days.get(time, day)).days
