"""Second opinions on the facelift search, which share no tactic with it."""

import torch
from torch import Tensor

from cbsde_pl.sampling.random import Stream
from cbsde_pl.search.heuristics import to_candidates
from cbsde_pl.search.objective import Moves

_POPULATION, _RIVALS = 32, 256


def evolve(moves: Moves, generations: int, stream: Stream) -> Tensor:
    """Improve the moves by differential evolution (Storn and Price), and return the gains in their scores: (n,).

    SciPy's takes one point at a time, which is a hundred times as slow. The known move joins only half-way.
    """
    (n, dim), unit, before = moves.x.shape, moves.objective.unit, moves.score.clone()

    def scores_of(genes: Tensor) -> Tensor:
        # Flat around 0, since most moves leave some assets alone, and exponential beyond.
        return moves.offer(unit * genes.sign() * (genes.abs() - 0.1).clamp(0, 12).expm1())[0]

    def some(genes: Tensor) -> Tensor:
        return genes[:, stream.permutation(_POPULATION)]

    genes = stream.normal(n, _POPULATION, dim) * 1.5 * stream.uniform(n, _POPULATION, 1)
    scores, rows = scores_of(genes), torch.arange(n, device=unit.device)
    for generation in range(generations):
        if generation == generations // 2:
            genes[:, 0] = moves.v.sign() * ((moves.v / unit).abs().log1p() + 0.1)
            scores[:, 0] = moves.score
        best, factor = genes[rows, scores.argmax(1)][:, None], 0.3 + 0.6 * stream.uniform(n, _POPULATION, 1)
        mutants = genes + factor * (best - genes + some(genes) - some(genes))
        trials = torch.where(stream.uniform(*genes.shape) < 0.8, mutants, genes)
        tried = scores_of(trials)
        genes, scores = torch.where((tried >= scores)[..., None], trials, genes), torch.maximum(tried, scores)
    return moves.score - before


def compare_pairs(moves: Moves, stream: Stream) -> None:
    """F(x) ≥ F(u) − δ_C(u − x) for every pair, so let each point go where others went."""
    moved = moves.moved
    if len(moved):
        ends = (moves.x + moves.v)[moved[stream.permutation(len(moved))[:_RIVALS]]]
        to_candidates(moves, ends, moves.objective.function(ends))
