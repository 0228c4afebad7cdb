"""The levels that a claim compares its state with, and the claim with one of them moved."""

import copy
import dataclasses
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from cbsde_pl.formulas.constants import constant
from cbsde_pl.formulas.parser import Formula
from cbsde_pl.formulas.scope import Scope
from cbsde_pl.formulas.syntax import Term
from cbsde_pl.formulas.values import numbers
from cbsde_pl.problem.problem import Problem, model_of

#: A parameter's name, or a number that stands in a formula.
Level = str | float


def levels_in(problem: Problem) -> list[Level]:
    """The parameters and the numbers that the payoff or an event compares the state with. Times are no levels."""
    texts = [problem.payoff, *(getattr(event, key) for event in problem.events for key in event.functions)]
    found = [_level(text, term) for text in texts if isinstance(text, str) for term in _compared(problem, text)]
    return [level for level in dict.fromkeys(found) if size_of(problem, level)]


def size_of(problem: Problem, level: Level) -> float:
    """Its value, or its mean over the assets. That of an unknown name or an infinite level is 0."""
    value = _named(problem).get(level, 0) if isinstance(level, str) else level
    return float(numbers(value, str(level), infinite=True).mean().nan_to_num(posinf=0.0, neginf=0.0))


def shifted(problem: Problem, level: Level, factor: float) -> Problem:
    """A number moves wherever the state is compared with it, and a parameter wherever it does not stand for a time."""
    parameters = dict(problem.parameters)

    def moved(text: Any) -> Any:
        if not isinstance(text, str):
            return text
        if isinstance(level, str):
            if level not in problem.parameters:
                return text
            kept = numbers(problem.parameters[level], level).tolist()
            terms, spelt = _beside_the_clock(problem, text), f"({kept!r})"
        else:
            terms, spelt = _compared(problem, text), repr(level * factor)
        for start, end in sorted({(t.start, t.end) for t in terms if _level(text, t) == level}, reverse=True):
            text = text[:start] + spelt + text[end:]
        return text

    if isinstance(level, str) and level in parameters:
        parameters[level] = (numbers(parameters[level], level) * factor).tolist()
    events = [copy.copy(event) for event in problem.events]
    for event in events:
        if level in (event.values or ()):
            rows = [constant(row, str(level), problem.parameters) for row in _rows(problem, event.values[level])]
            moves = [(numbers(row, str(level), infinite=True) * factor).tolist() for row in rows]
            event.values = {**event.values, level: moves}
        for key in event.functions:
            setattr(event, key, moved(getattr(event, key)))
    return dataclasses.replace(problem, payoff=moved(problem.payoff), events=events, parameters=parameters)


def _rows(problem: Problem, column: Any) -> Any:
    rows = constant(column, "values", problem.parameters)
    return rows if np.iterable(rows) else [rows]


def _named(problem: Problem) -> dict[str, Any]:
    """The parameters, and the events' values, each by its first finite entry to come."""
    named = {name: 0.0 for event in problem.events for name in event.values or ()}
    for coming in model_of(problem).reading.timeline.coming:
        for fixing in reversed(coming):
            named |= {name: value for name, value in fixing.values.items() if np.isfinite(value).all()}
    return {**problem.parameters, **named}


def _level(text: str, term: Term) -> Level:
    word = text[term.start : term.end]
    return constant(word, "A level", {}) if term.kind == "number" else word


def _parsed(problem: Problem, text: str) -> tuple[Term, set[str]]:
    """A formula, and the names of the state."""
    model = model_of(problem)
    scope = Scope(_named(problem), model.memory, model.reading.calendar)
    return Formula(text, ("t", "x", *model.memory), scope).root, {"x", *model.memory}


def _beside_the_clock(problem: Problem, text: str) -> list[Term]:
    """The names in comparisons of t alone."""
    root, state = _parsed(problem, text)
    clocks = [term for term in root.walk() if term.kind == "compare" and term.uses({"t"}) and not term.uses(state)]
    return [term for clock in clocks for term in clock.walk() if term.kind == "name"]


def _compared(problem: Problem, text: str) -> list[Term]:
    """The numbers and names that are levels, in the order of the text."""
    root, state = _parsed(problem, text)
    found = [
        level
        for term in root.walk()
        for pair in term.inequalities()
        for side, other in (pair, pair[::-1])
        if side.uses(state) or other.uses(state)
        for level in _levels(side, state, other.uses(state))
        if level.kind == "number" or level.uses(_named(problem))
    ]
    return sorted(found, key=lambda term: term.start)


def _levels(term: Term, state: Collection[str], scales: bool) -> Iterator[Term]:
    """On one side of a comparison. A factor of the state counts only if it ``scales`` what the other side meets."""
    if term.kind == "number" or (term.kind == "name" and not term.uses({"t", *state})):
        yield term
    elif term.kind in ("neg", "sum", "list", "index", "max", "min", "where"):
        for part in term.parts[term.kind == "where" :]:
            yield from _levels(part, state, scales)
    elif term.kind == "product" and (scales or not term.uses(state)):
        # One factor moves the whole product. That of t is a slope.
        factors = term.factors()
        if not any(part.kind == "name" and part.uses({"t"}) for part in factors):
            yield from next(filter(None, ([*_levels(part, state, scales)] for part in factors)), [])
