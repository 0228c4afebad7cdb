"""From what a user gave as a constraint to the one checked `Constraint` that the numerics use."""

from collections.abc import Iterator
from typing import Any

import torch

from cbsde_pl.errors import InputError
from cbsde_pl.problem.constraints.balls import Ball, L1Ball
from cbsde_pl.problem.constraints.base import Constraint
from cbsde_pl.problem.constraints.box import Box
from cbsde_pl.problem.constraints.exposure import Cash, Exposure, Leverage
from cbsde_pl.problem.constraints.intersection import intersection
from cbsde_pl.problem.constraints.net import Net
from cbsde_pl.problem.constraints.user import UserConstraint
from cbsde_pl.problem.dynamics.base import Dynamics


def as_constraint(source: Any, dim: int, dynamics: Dynamics | None = None) -> Constraint | None:
    """For a state of ``dim`` coordinates, all of them traded unless ``dynamics`` says otherwise."""
    limits = list(_limits(source, None))
    if not limits:
        return None
    kinds = {kind for kind, _ in limits}
    if len(kinds) > 1:
        names = " with ".join(sorted(kind.__name__.lower() if kind else "shares" for kind in kinds))
        raise InputError(
            f"The constraint mixes {names}. All limits of a list must be in one unit: put Cash or Leverage around "
            "the whole list, or around none of it."
        )
    kind, is_traded = kinds.pop(), dynamics.is_traded if dynamics else torch.ones(dim, dtype=torch.bool)
    assets = int(is_traded.sum())
    if not assets:
        raise InputError("There is a constraint, but dynamics.traded lists no asset for it to limit.")
    if kind and dynamics and (dynamics.floor[is_traded] < 0).any():
        raise InputError(
            f"{kind.__name__} needs positive prices, and a traded coordinate may be negative. Give the Diffusion "
            "lower=0, list only the assets in dynamics.traded, or state the limit in shares."
        )
    sets = [limit if type(limit) in (Box, Ball, L1Ball, Net) else UserConstraint(limit) for _, limit in limits]
    for limit in sets:
        try:
            limit.check(assets)
        except InputError as error:
            if dynamics is None or dynamics.market.is_traded.all():
                raise
            raise InputError(f"{error} The limits concern the {assets} traded coordinates only.") from None
    inner = sets[0] if len(sets) == 1 and not (assets == 1 and type(sets[0]) is Net) else intersection(sets, assets)
    return inner if kind is None and assets == dim else Exposure(inner, is_traded, kind)


def _limits(source: Any, kind: type | None) -> Iterator[tuple[type | None, Any]]:
    if isinstance(source, Cash | Leverage):
        if kind is not None or source.limits is None:
            raise InputError("Cash and Leverage go around a set or a list of sets, and not around each other.")
        yield from _limits(source.limits, type(source))
    elif isinstance(source, list | tuple):
        for entry in source:
            yield from _limits(entry, kind)
    elif source is not None:
        yield kind, source
