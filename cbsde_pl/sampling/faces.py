"""A barrier's condition as a union of smooth faces, read from its formula. The worst of three assets has three."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from cbsde_pl.errors import UnsuitableError
from cbsde_pl.formulas.syntax import Node, Term
from cbsde_pl.formulas.whitelist import OPERATORS

Variables = dict[str, Tensor]

_JUMPS = ("compare", "and", "or", "not", "sign", "floor", "ceil")


class Faces(NamedTuple):
    """``margins`` gives (n, k), each positive short of its face. They count only where all the ``gates`` hold.

    A gate is a condition on the time or the memory, and gives bool (n, 1) or (1, 1).
    """

    margins: Node
    gates: tuple[Node, ...] = ()


def faces_of(term: Term, probes: Variables, logs: bool, holds: bool = True) -> list[Faces]:
    """Of the states at which ``term`` ``holds``, or fails. ``probes`` are variables like those that it will see.

    With ``logs``, positive sides are compared by their logs, which makes a lognormal market's levels flat.
    """
    if not term.uses({"x"}):
        return [Faces(lambda scope: -torch.ones_like(scope["x"][:, :1]), (_gate(term, holds),))]
    if term.kind == "not":
        return faces_of(term.parts[0], probes, logs, not holds)
    if term.kind == "compare" and len(term.inequalities()) == len(term.signs):
        pairs = zip(term.signs, term.inequalities(), strict=True)
        sides = [pair if (sign[0] == ">") == holds else pair[::-1] for sign, pair in pairs]
        parts = [[Faces(_margins(large, small, probes, logs))] for large, small in sides]
        return _all_of(parts) if holds else [faces for part in parts for faces in part]
    if term.kind not in ("and", "or") and not (term.kind == "product" and set(term.signs) == {"*"}):
        raise UnsuitableError("a barrier that is watched always is not made of inequalities")
    if (term.kind == "or") == holds:
        return [faces for part in term.parts for faces in faces_of(part, probes, logs, holds)]
    gates = tuple(_gate(part, holds) for part in term.parts if not part.uses({"x"}))
    joined = _all_of([faces_of(part, probes, logs, holds) for part in term.parts if part.uses({"x"})])
    return [Faces(faces.margins, faces.gates + gates) for faces in joined]


def _gate(term: Term, holds: bool) -> Node:
    return lambda scope: (term.run(scope) != 0) == holds


def _all_of(parts: Sequence[list[Faces]]) -> list[Faces]:
    """Where several must be passed at once, the face has a crease."""

    def both(one: Faces, other: Faces) -> Faces:
        def margins(scope: Variables) -> Tensor:
            return torch.maximum(one.margins(scope)[:, :, None], other.margins(scope)[:, None]).flatten(1)

        return Faces(margins, one.gates + other.gates)

    return functools.reduce(lambda some, more: [both(one, other) for one in some for other in more], parts)


def _margins(large: Term, small: Term, probes: Variables, logs: bool) -> Node:
    """Negative where ``large`` is the larger. An extreme is taken apart if the margin is the least of its parts'."""
    for part in (*large.walk(), *small.walk()):
        if part.kind in _JUMPS and part.uses({"x"}):
            raise UnsuitableError("a barrier that is watched always compares something that jumps")

    def between(large: Node, small: Node) -> Node:
        if logs and min(large(probes).min(), small(probes).min()) > 0:
            return lambda scope: (small(scope).clamp_min(1e-150) / large(scope).clamp_min(1e-150)).log()
        return lambda scope: small(scope) - large(scope)

    def apart(scope: Variables) -> Tensor:
        return _branches(small, scope)[:, :, None] - _branches(large, scope)[:, None]

    if not torch.allclose(apart(probes).amin((1, 2)), (small.run(probes) - large.run(probes))[:, 0]):
        return between(large.run, small.run)
    wide = [functools.partial(_branches, term) for term in (large, small)]
    margins = between(lambda scope: wide[0](scope)[:, None], lambda scope: wide[1](scope)[:, :, None])
    return lambda scope: margins(scope).flatten(1).expand(len(scope["x"]), -1)


def _branches(term: Term, scope: Variables) -> Tensor:
    """(n, k): the term with each argument of its min, max or abs in that function's place."""
    if term.uses({"x"}) and term.kind in ("min", "max", "abs"):
        parts = [_branches(part, scope).expand(len(scope["x"]), -1) for part in term.parts]
        return torch.cat([*parts, *(-part for part in parts if term.kind == "abs")], dim=1)
    scalar = term.kind in ("sum", "product") and all(part.run(scope).shape[1] == 1 for part in term.parts)
    if not scalar or sum(part.uses({"x"}) for part in term.parts) != 1:
        return term.run(scope)
    result = _branches(term.parts[0], scope)
    for sign, part in zip(term.signs, term.parts[1:], strict=True):
        result = OPERATORS[sign](result, _branches(part, scope))
    return result
