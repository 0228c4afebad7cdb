"""What the names and the dates in a formula stand for."""

import copy
import datetime
from collections.abc import Mapping
from typing import Any, Self

from cbsde_pl.formulas.calendar import Calendar

Parameters = Mapping[str, Any]
#: Far less than a day, and more than rounding.
_MOMENT = 1e-10


class Scope(dict[str, Any]):
    """Parameters, for a state whose last coordinates are the ``memory`` of these names."""

    def __init__(self, parameters: Parameters, memory: tuple[str, ...] = (), calendar: Calendar | None = None) -> None:
        super().__init__(parameters)
        self.memory, self.calendar = memory, calendar or Calendar()
        #: The dates that formulas have named so far, by key.
        self.dates: dict[str, set[datetime.date]] = {}
        self._days: Mapping[float, datetime.date] = {}

    def on(self, days: Mapping[float, datetime.date]) -> Self:
        """For an event that happens on these days, by time."""
        scope = copy.copy(self)
        scope._days = days
        return scope

    def time(self, day: datetime.date, key: str) -> float:
        """A date's time. Where the event's own day has that time too, the two still compare as dates do."""
        time = self.calendar.time(day, key)
        self.dates.setdefault(key, set()).add(day)
        return time + _MOMENT * (day - self._days.get(time, day)).days
