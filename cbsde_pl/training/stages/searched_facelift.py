"""A date with events, whose facelift needs no network if a quick search finds its moves."""

from typing import cast

from cbsde_pl.networks.lifted import Lifted
from cbsde_pl.sampling.distribution import KINDS
from cbsde_pl.strategy.lifting import ends_on_edges
from cbsde_pl.training.modules.base import StageModule, StageResult
from cbsde_pl.training.stages.facelift import InnerDate
from cbsde_pl.training.stages.guided_facelift import GuidedFacelift


def searched_facelift(fit: GuidedFacelift, lifted: Lifted, trusted: bool) -> StageModule | StageResult:
    """Falls back on the ``fit`` if its own search finds more. It is not asked where the quick one is ``trusted``."""
    context, lift, date = fit.context, fit.lift, cast(InnerDate, fit.lift.inner)
    x = fit.inside(context.distribution.sample(lift.moment, 1024, fit.stream))
    moves, missed = lifted.search(x), 0.0
    if lifted.network.span > 1 and context.ranks.any(not (trusted and ends_on_edges(date.model, lift.t, x[:256])))[0]:
        other = fit.inner_search(date)(x)
        gaps = (other.value() - moves.value()).clamp_min(0) * (other.score > moves.score)
        if fit.stands_out(date, x, gaps):
            return fit.start()
        missed = context.ranks.mean(gaps[::KINDS])
    gain, edge = context.ranks.mean(moves.value() - lift.phi(x)), fit.gain_at_edge(date, moves)
    searched = context.ranks.any(not lifted.search.idle)[0]
    return StageResult({}, {"lift": gain, "edge": edge, "deferred": missed, "searched": float(searched)})
