"""The path simulator, and an event that drops the spot through every one of its callers."""

import math

import pytest
import torch
from support import call, claim

from cbsde_pl import Box, Diffusion, Fix, KnockOut, Pay, solve
from cbsde_pl.backtest.trading import Scenarios, fresh_scenarios, trade
from cbsde_pl.error_bar.delta_error import NestedSimulation
from cbsde_pl.problem.catalogue import TYPES
from cbsde_pl.problem.events.base import Event, Outcome, never
from cbsde_pl.risk.barrier_shift import _plain_simulation
from cbsde_pl.sampling.distribution import TrainingDistribution
from cbsde_pl.sampling.paths import simulate
from cbsde_pl.sampling.random import Stream
from cbsde_pl.scheme.discretisation import discretise
from cbsde_pl.settings import Settings

pytestmark = pytest.mark.filterwarnings("ignore::cbsde_pl.ExtrapolationWarning")


class Drop(Event):
    """The first asset falls to the share ``left`` of itself."""

    moves_market = True

    def __init__(self, left, at):
        super().__init__(at)
        self.left = left

    def happen(self, t, x, later):
        return Outcome(0 * x[:, 0], never(x), torch.cat([self.left * x[:, :1], x[:, 1:]], dim=1))


def dropping(left=0.5, more=(), payoff="pos(x - 0.5)", constraint=None, **changes):
    return claim(payoff, constraint, events=[Drop(left, [0.4]), *more], **changes)


@pytest.fixture(scope="module")
def solution():
    """Half a call at the money, whose limit does not bind."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(TYPES["event"], "drop", (Drop, ("left", "at")))
        yield solve(dropping(constraint=Box(-3, 3)), 1, 2, settings={"sampling.points": 1024, "check.paths": 512})


def test_a_move_comes_before_the_events_and_those_before_the_step():
    events = [Pay("x", [0.4, 1.0]), KnockOut("x > 1.2", [0.4])]
    model, x = dropping(more=events)._model, torch.tensor([[0.0], [1.0]], dtype=torch.float64)
    visits = list(simulate(model, x, [0, 0.4, 1], lambda at, end: at.x + 1, move=lambda k, x: x + (k == 1)))
    assert [at.arrived[:, 0].tolist() for at in visits] == [[0, 1], [1, 2], [2, 2.5]]
    assert [at.cash.tolist() for at in visits] == [[0, 0], [1, 1.5], [0, 0]]  # T belongs to the payoff
    assert visits[1].ends.tolist() == [False, True]
    assert len(list(simulate(model, x, [0, 0.4, 1], lambda at, end: at.x[:0]))) == 1


def test_the_training_points_and_the_memory_follow_the_drop():
    model, stream = dropping(more=[Fix("seen", 1, "x", [0.7])])._model, Stream("drop")
    distribution = TrainingDistribution(model, 1.0, stream)
    means = [distribution.core(t, 4096, stream)[:, 0].mean() * math.exp(-0.05 * t) for t in (0.4 - 1e-9, 0.4, 1)]
    assert means == pytest.approx([1, 0.5, 0.5], rel=0.01)
    assert distribution.memory.centre(0.8).item() == pytest.approx(0.5 * math.exp(0.035), rel=0.02)


def test_the_pieces_of_a_step_are_chosen_where_the_drop_leads():
    def pieces(left):
        market = Diffusion(0, "0.02 + pos(0.8 - x) * (1 + 0.9 * sin(25 * x))")
        return discretise(dropping(left, dynamics=market, driver=None)._model, Settings(), "cpu").grid.pieces

    assert pieces(1.0) == 1 < pieces(0.5)


def test_the_price_its_check_and_the_greeks_see_the_drop(solution):
    right = call(1, 1) / 2
    assert abs(solution.result["forward_estimate"] - right) < solution.error < 0.003 * right
    vega = (call(1, 1, sigma=0.31) - call(1, 1, sigma=0.29)) / 0.04
    assert solution.greeks(2048)["vega"] == pytest.approx([vega], rel=0.03)


def test_the_error_of_delta_is_taken_after_the_drop(solution):
    run = solution._run
    x = NestedSimulation(run.model, run.surface, lambda values: values, 1)._points(0.5, 1024, Stream("drop"))
    assert x.mean() == pytest.approx(0.5 * math.exp(0.025), rel=0.01)


def test_the_barrier_shift_steps_again_when_a_level_changes_the_drop(solution):
    price = _plain_simulation(solution._run, seed=0)
    found = [price(dropping(left)) for left in (0.5, 0.6, 0.5)]
    assert found == pytest.approx([call(left, 0.5) for left in (0.5, 0.6, 0.5)], rel=0.01)


def test_the_backtest_sees_the_drop_and_the_holder_of_a_share_is_paid_it(solution):
    model = solution._run.model
    ends = fresh_scenarios(model, 4000, 4, seed=0).prices[:, -1]
    assert ends.mean() == pytest.approx(0.5 * math.exp(0.07), rel=0.02)
    prices = torch.tensor([[[1.0], [1.0], [0.5]]], dtype=torch.float64)
    trades = trade(model, lambda t, x: (x[:, 0], x * 0 + 1), Scenarios([0, 0.4, 1], prices, ["a"]))
    assert trades.surplus.item() == pytest.approx(0.5 + 0.5 * math.exp(0.03))
