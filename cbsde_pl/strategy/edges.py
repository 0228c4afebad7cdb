"""The edges of a claim's pieces, read from its formulas, and the cheapest way across each."""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from cbsde_pl.formulas.syntax import Term
from cbsde_pl.problem.constraints.base import Constraint
from cbsde_pl.problem.events.base import Event
from cbsde_pl.problem.problem import Model
from cbsde_pl.sampling.blocks import picked
from cbsde_pl.strategy.scope import gradient_of

#: A formula's variables -> a number that is positive on one side of an edge: (n, 1), or (n, k) for k edges.
Margin = Callable[[dict[str, Tensor]], Tensor]

#: As shares of the prices: how far beyond an edge a move aims, and how far beyond it may end.
_BEYOND, _NEAR = 1e-6, 1e-5
#: The margin of a flag, which no move changes.
_FAR = 1e30


@dataclass(frozen=True, eq=False)
class Edge:
    """Where at least ``count`` of a margin's columns come to have the ``sign``, after the ``earlier`` events."""

    model: Model
    earlier: Sequence[Event]
    columns: Margin
    sign: int = 1
    count: int = 1

    def margins(self, t: float, x: Tensor) -> Tensor:
        """Of all columns, at states x (n, d): (n, k)."""
        for event in self.earlier:
            x = event.happen(t, x, lambda u: u.new_zeros(len(u))).x
        assets, memory = x.tensor_split([self.model.noises], dim=1)
        scope = {
            "t": x.new_full((1, 1), t),
            "x": assets,
            **dict(zip(self.model.memory, memory.T[..., None], strict=True)),
        }
        return self.sign * self.columns(scope).expand(len(x), -1)

    def margin(self, t: float, x: Tensor) -> Tensor:
        """(n,), positive across the edge."""
        margins = self.margins(t, x)
        return margins[:, 0] if margins.shape[1] == 1 else margins.topk(self.count, dim=1).values[:, -1]


def edges_at(model: Model, t: float, x: Tensor, idle: bool = False) -> list[Edge]:
    """Each in both directions. Those that all the states x (n, d) have crossed are left out, unless ``idle``."""
    events = model.events_at(t)
    sources = [(events[:place], event.formulas_at(t)) for place, event in enumerate(events)]
    sources += [(events, model.bare_payoff.formulas)] * (t >= model.maturity)
    edges: list[Edge] = []
    seen: list[Tensor] = []
    for earlier, formulas in sources:
        moved = any(event.moves_market for event in earlier)
        for term in (term for formula in formulas for term in formula.root.walk()):
            before = earlier if moved or term.uses(model.memory) else ()
            for columns, sign in itertools.product(_margins_of(term), (1, -1)):
                width = Edge(model, before, columns).margins(t, x[:1]).shape[1]
                for edge in (Edge(model, before, columns, sign, count + 1) for count in range(width)):
                    margin, slope = gradient_of(functools.partial(edge.margin, t), x)
                    if slope[(margin <= 0) | idle, : model.noises].any() and not any(
                        torch.equal(margin, m) for m in seen
                    ):
                        edges.append(edge)
                        seen.append(margin)
    return edges


def _margins_of(term: Term) -> Iterator[Margin]:
    """Those of the term's own jumps and kinks, without those of its parts."""
    if term.kind in ("and", "or") or (term.kind == "compare" and len(term.parts) > 2):
        yield _truth(term)
    elif term.kind == "product" and len(conditions := [part for part in term.factors() if _is_condition(part)]) > 1:
        yield _joined(torch.minimum, [_truth(part) for part in conditions])
    elif term.kind in ("pos", "abs", "sign"):
        yield term.parts[0].run
    elif term.kind in ("min", "max", "clip", "clamp"):
        yield from (_difference(term.parts[0], other) for other in term.parts[1:] if _is_level(term.parts[0], other))
    yield from itertools.starmap(_difference, term.inequalities())


def _is_level(a: Term, b: Term) -> bool:
    """The least of several baskets bends where two meet, but in the worst of them a move seldom ends there."""
    return not (a.uses({"x"}) and b.uses({"x"}))


def _is_condition(term: Term) -> bool:
    return term.kind in ("compare", "and", "or", "not")


def _difference(a: Term, b: Term) -> Margin:
    return lambda scope: a.run(scope) - b.run(scope)


def _joined(join: Callable[[Tensor, Tensor], Tensor], parts: Sequence[Margin]) -> Margin:
    return lambda scope: functools.reduce(join, [part(scope) for part in parts])


def _truth(term: Term) -> Margin:
    """Positive where the term holds."""
    if term.kind in ("and", "or"):
        return _joined(torch.minimum if term.kind == "and" else torch.maximum, [_truth(part) for part in term.parts])
    if term.kind == "not":
        inner = _truth(term.parts[0])
        return lambda scope: -inner(scope)
    if term.kind == "compare" and term.uses({"x"}) and len(term.inequalities()) == len(term.signs):
        pairs = zip(term.signs, term.inequalities(), strict=True)
        return _joined(torch.minimum, [_difference(*(pair if sign[0] == ">" else pair[::-1])) for sign, pair in pairs])
    return lambda scope: ((term.run(scope) != 0).double() - 0.5) * _FAR


def axis_costs(constraint: Constraint, slope: Tensor) -> Tensor:
    """Of a unit move up the ``slope`` (n, d) along each axis. It is infinite along those that cannot be moved."""
    axes = torch.eye(slope.shape[1]).to(slope)
    fixed = ~constraint.movable(len(axes)).to(slope.device)
    up, down = constraint.support(torch.stack([axes, -axes])).masked_fill(fixed, torch.inf).clamp_min(1e-100)
    return torch.where(slope > 0, up, down)


def cross(edge: Edge, t: float, x: Tensor, constraint: Constraint, favour: Tensor, budget: float) -> Tensor:
    """Points (n, d) just across the edge from x, or x itself where none was found at a cost under ``budget``.

    Newton's steps each take the direction that gains the most margin for its cost, times its axis's ``favour`` (d,).
    """
    margin_at, assets, start = functools.partial(edge.margin, t), edge.model.noises, constraint.chart(x)
    ends, rows, u, heading = x.clone(), torch.arange(len(x), device=x.device), x, torch.zeros_like(x)
    for _ in range(assets + 6):
        margin, slope = gradient_of(margin_at, u)
        unit, across = (slope * u)[:, :assets].abs().sum(1), margin > 0
        ends.index_copy_(0, *picked(across.nonzero()[:, 0], rows, u))
        # A step that went too far is taken back in part.
        going = torch.where(across, (margin > _NEAR * unit) & ((heading * slope).sum(1) > 0), unit > 0).nonzero()[:, 0]
        if not len(going):
            break
        if len(going) < len(rows):
            rows, u, heading, start, margin, slope, unit = picked(going, rows, u, heading, start, margin, slope, unit)
        heading = torch.where(margin[:, None] > 0, heading, cheapest(constraint, u, slope, favour))
        step = ((_BEYOND * unit - margin) / (heading * slope).sum(1)).nan_to_num(0.0, 0.0, 0.0)[:, None] * heading
        u = torch.where(step < 0, torch.maximum(u + step, u / 2), u + step)
        if constraint.separable:  # otherwise a longer move may be cheaper
            going = (constraint.support(constraint.chart(u) - start) <= 1.5 * budget).nonzero()[:, 0]
            rows, u, heading, start = picked(going, rows, u, heading, start)
    return _with_common_moves(margin_at, constraint, x, ends)


def cheapest(constraint: Constraint, x: Tensor, slope: Tensor, favour: Tensor) -> Tensor:
    """Directions (n, d) in x: an axis, or for a set that is no box perhaps the slope or one of its cheap ones."""
    stretch = constraint.stretch(x)
    slope = slope * stretch
    rate, axis = (slope.abs() * favour / axis_costs(constraint, slope)).max(1, keepdim=True)
    best = torch.zeros_like(x).scatter_(1, axis, slope.gather(1, axis).sign() * (rate > 0))
    if not constraint.separable:
        movable = constraint.movable(x.shape[1]).to(x)
        for line in (slope * movable, *constraint.cheap_directions(x.shape[1]).to(x)):
            along = line * (line * slope).sum(1, keepdim=True).sign()
            other = ((along * slope).sum(1) / constraint.quick_support(along).clamp_min(1e-100))[:, None]
            best, rate = torch.where(other > rate, along, best), torch.maximum(other, rate)
    return best * stretch


def _with_common_moves(margin: Callable[[Tensor], Tensor], constraint: Constraint, x: Tensor, ends: Tensor) -> Tensor:
    """Under a net limit, a move of several assets may cost less if all the others go along part of the way."""
    start = constraint.chart(x)
    for line in constraint.cheap_directions(x.shape[1]).to(x):
        moves = constraint.chart(ends) - start
        cost, lengths = constraint.quick_support(moves), (moves / line).nan_to_num(0.0, 0.0, 0.0)
        for length in lengths.T[..., None]:
            shared = torch.where(length > 0, lengths.maximum(length), lengths.minimum(length))
            other = torch.where((line != 0) & (length != 0), shared * line, moves)
            u, price = constraint.state(start + other), constraint.quick_support(other)
            better = (price < cost) & (margin(u) > 0)
            ends, cost = torch.where(better[:, None], u, ends), torch.where(better, price, cost)
    return ends
