"""A date's facelift by its edges, against closed forms, and the dates that get a network."""

import pytest
import torch
from support import claim, shipped

from cbsde_pl import Ball, BlackScholes, Box, Cash, DifferentialRates, Diffusion, Exercise, KnockOut, Net, Pay
from cbsde_pl.error_bar.regret import sampled_dates
from cbsde_pl.errors import UnsuitableError
from cbsde_pl.problem.problem import model_of
from cbsde_pl.sampling.random import Stream
from cbsde_pl.strategy.decision import Decision
from cbsde_pl.strategy.edges import edges_at
from cbsde_pl.strategy.rollout import Strategy
from cbsde_pl.strategy.tactics import Crossing
from cbsde_pl.strategy.timetable import timetable_of

X = 100 * (0.2 * Stream("states").normal(1024, 4)).exp()
GAPS, LOG_GAPS = (90 - X).relu(), (90 / X).log().relu().sort(1, descending=True).values
PAIRS = X.view(-1, 2, 2)


@pytest.mark.parametrize(
    ("condition", "limit", "cost"),
    [
        ("min(x) > 90", Box(-3, 3), 3 * GAPS.sum(1)),
        ("not min(x) > 90", Box(-3, 3), 3 * (X.amin(1) - 90).relu()),
        ("sum(x > 90) >= 3", Box(-3, 3), 3 * (GAPS.sum(1) - GAPS.amax(1))),
        ("x[0] > 90 and x[2] > 90", Box(-3, 3), 3 * GAPS[:, ::2].sum(1)),
        ("min(sum(x[0:2]), sum(x[2:4])) > 190", Box(-3, 3), 3 * (190 - PAIRS.sum(2)).relu().sum(1)),
        ("mean(log(x / 100)) > 0", Cash(Ball(200)), 400 * (100 / X).log().mean(1).relu()),
        ("min(x) > 90", Cash([Box(-600, 600), Net(-900, 900)]), 600 * LOG_GAPS[:, 0] + 300 * LOG_GAPS[:, 1]),
    ],
)
def test_a_digital_is_lifted_by_the_cost_of_reaching_it(condition, limit, cost):
    model = model_of(claim(f"100 * ({condition})", limit, x0=[100] * 4))
    decision = Decision(model, 1.0, None).tuned(X, torch.full((4,), 0.3).double(), 50.0, 1e-4)
    assert (decision.value(X) - (100 - cost).relu()).abs().mean() < 0.02


def test_a_move_reaches_as_far_as_its_jump_pays_for_though_the_pilot_lay_close_to_the_edge():
    model = model_of(claim("30 * (min(x) > 90)", Box(-3, 3), x0=[100] * 4))
    pilot = Decision(model, 1.0, None).tuned(X.clamp_min(89), torch.full((4,), 0.3).double(), 15.0, 1e-4)
    assert (pilot.value(X) - (30 - 3 * GAPS.sum(1)).relu()).abs().max() < 0.01


def test_a_date_tries_the_assets_that_one_like_it_preferred():
    model, unit = model_of(claim("100 * (mean(x) > 100)", Box(-3, 3), x0=[100] * 4)), torch.full((4,), 0.3).double()
    decision = Decision(model, 1.0, None)
    every = decision.all_tactics(X, unit, 50.0)
    favours = [tactic.propose.favour for tactic in every if isinstance(tactic.propose, Crossing)]
    like = Decision(model, 1.0, None, [every[3]])
    fewer = [t.propose.favour for t in decision.all_tactics(X, unit, 50.0, like) if isinstance(t.propose, Crossing)]
    assert len(favours) == 10 and [f.argmax().item() for f in fewer if f.max() > 1] == [2, 2] and len(fewer) == 4


def test_the_audited_dates_stand_for_all_and_rare_events_are_among_them():
    model = model_of(claim(events=[KnockOut("x < 0.7", 30), Pay(1, [0.5])]))
    strategy = Strategy(model, timetable_of(model), 1.0, torch.ones(1))
    for knot in reversed(strategy.timetable.knots[1:]):
        strategy.adopt(knot, None)
    spans = sampled_dates(strategy, Stream("dates"))
    assert sum(spans.values()) == 30 and len(spans) == 26 and spans[15] == spans[30] == 1


def test_a_date_has_the_edges_of_its_own_levels_only():
    out = KnockOut("min(x) > level", [0.25, 0.5], values={"level": [100, 90]})
    model = model_of(claim("0", x0=[100] * 4, events=[out]))
    up, down = (edge.margin(0.5, X) for edge in edges_at(model, 0.5, X))
    assert torch.equal(up, X.amin(1) - 90) and torch.equal(down, -up)


def test_daily_dates_share_networks_and_a_block_ends_at_any_other_event_or_choice():
    table = timetable_of(model_of(shipped("daily_barrier_3d")))
    assert table.last == 252 and len(table.knots) < 45 and table.knots[-3:] == (250, 251, 252)
    mixed = timetable_of(model_of(claim(events=[KnockOut("x < 0.7", 252), Pay(1, [0.5])])))
    assert 126 in mixed.knots and len(mixed.knots) < 45 and mixed.groups_up_to(126)[-1] == (126,)
    bermudan = shipped("american_put", "problem.events=[{type: exercise, pays: pos(40 - x), at: 100}]")
    assert len(timetable_of(model_of(bermudan)).knots) == 101


@pytest.mark.parametrize(
    "changes",
    [
        {"dynamics": Diffusion("0", "0.3")},
        {"events": [Exercise("pos(1 - x)", "always")]},
        {"driver": DifferentialRates(0.05, running="x > 1")},
        {"driver": DifferentialRates(0.05, 0.07)},
        {"payoff": lambda x: (x[:, 0] > 1).double()},
    ],
)
def test_what_a_strategy_on_edges_would_get_wrong_is_left_to_the_solve(changes):
    with pytest.raises(UnsuitableError):
        timetable_of(model_of(claim(**changes)))


@pytest.mark.parametrize(
    "changes",
    [
        {"constraint": Ball(1), "x0": [1, 1], "payoff": "min(x) > 1"},
        {"dynamics": BlackScholes(0.07, 0.3, dividend=-0.02)},
        {"constraint": Cash(Box(-1, 1)), "driver": DifferentialRates(-0.01)},
    ],
)
def test_the_constraint_dates_count_only_where_the_limit_can_bind_between_events(changes):
    assert timetable_of(model_of(claim()), 4).times == (0, 1)
    assert timetable_of(model_of(claim(**changes)), 4).groups == ((1,), (2,), (3,), (4,))
    with pytest.raises(UnsuitableError):
        timetable_of(model_of(claim(**changes)), "continuous")
