"""What a run understood of its input: the dates that it took, and each curve's kind."""

from collections.abc import Mapping, Sequence
from typing import Any

from cbsde_pl.problem.events.base import Event
from cbsde_pl.problem.events.observations import Observation
from cbsde_pl.problem.events.schedule import Times, Window
from cbsde_pl.problem.pillars import Pillars
from cbsde_pl.problem.problem import Problem, model_of

#: A longer list is shown by its ends.
_MOST_SHOWN = 24


def understood_lines(problem: Problem) -> list[tuple[str, str]]:
    """Labels, no two alike, and texts. A problem without dates, events and curves has none."""
    model = model_of(problem)
    reading, calendar = model.reading, model.reading.calendar
    if reading.recalled is not None:
        return list(reading.recalled.items())
    lines = [("valuation date", f"{calendar.start}, with years by {calendar.day_count}")] if calendar.start else []
    lines += [("quantity", f"{problem.quantity:g} sold")] * (problem.quantity != 1)
    lines += [("calendar", str(calendar.business))] * bool(calendar.business)
    if stated := calendar.day(problem.maturity) or getattr(problem.maturity, "stated", None):
        lines.append(("maturity", f"{stated}, which is T = {model.maturity:.6g}"))
    if (final := reading.final) and final.paid > final.t:
        lines.append(("payoff paid", _paid(final)))
    for place, (event, bound) in enumerate(zip(problem.events, model.term_sheet, strict=False)):
        text = f"{type(event).__name__} {_when(event.at, bound)}"
        if (coming := reading.timeline.coming[place]) and bound.is_deferred:
            text += f", paid from {_paid(coming[0])} to {_paid(coming[-1])}"
            text += ", and with no start nothing is owed from before" * bool(getattr(event.at, "before", None))
        owed = (f", and {amount:g} is owed on {_paid(fixing)}" for fixing, amount in reading.timeline.owed[place])
        lines.append((f"events[{place}]", text + "".join(owed)))
    for key, days in reading.dates.items():
        lines.append((key, _listed([f"{day} is t = {calendar.time(day, key):.6g}" for day in sorted(days)])))
    return lines + [(key, _table(table)) for key, table in reading.tables.items()]


def recall(problem: Problem, stored: Any) -> None:
    """Give a problem that was rebuilt from a run directory the lines that were ``stored`` there, if any."""
    if isinstance(stored, Mapping):
        model_of(problem).reading.recalled = {str(label): str(text) for label, text in stored.items()}


def _paid(fixing: Observation) -> str:
    return str(fixing.paid_day or f"t = {fixing.paid:.4g}")


def _when(at: Any, bound: Event) -> str:
    if isinstance(at, Window):
        return f"always from {at.first_day or f't = {at.start:.4g}'} to {at.last_day or f't = {at.end:.4g}'}"
    if bound.always:
        return "always"
    times, days, past = (at, at.days, at.past) if isinstance(at, Times) else (bound.times, [], 0)
    texts = [f"{t:.4g}" for t in times]
    if any(days):
        texts = [str(day or f"t = {text}") for text, day in zip(texts, days, strict=True)]
    listed = f"{'on' if any(days) else 'at t ='} {_listed(texts)}" if texts else "never"
    return f"{listed} ({len(texts)} in all{f', and {past} dropped as past' * bool(past)})"


def _table(table: Pillars) -> str:
    if not table.taken:
        return f"{table.meaning}: none to come"
    first, last = (f"t = {when:g}" if isinstance(when, float) else when for when in (table.taken[0], table.taken[-1]))
    span = f"{len(table.taken)} times from {first} to {last}" if len(table.taken) > 1 else f"one time, {last}"
    dropped = len(table.stated) - len(table.taken)
    return f"{table.meaning}: {span}" + f" (and {dropped} dropped as past or repeated)" * bool(dropped)


def _listed(texts: Sequence[str]) -> str:
    return ", ".join(texts if len(texts) <= _MOST_SHOWN else [*texts[:8], "…", *texts[-4:]])
