"""The policy of a fit, with no network: errors go in, and decisions come out."""

import pytest

from cbsde_pl.scheme.effort import Fit, FitPolicy


def begun(excess, **options):
    policy = FitPolicy(60, **{"new": False, "noisy": True} | options)
    policy.begin(Fit(excess, 1.0))
    return policy


def with_splines(excess):
    policy = FitPolicy(60, new=False, noisy=True)
    policy.begin_with_splines(Fit(excess, 1.0), 100.0, 1)
    return policy


def steps(policy):
    return policy.plan(100.0, 0.03)[0]


def test_steps_follow_the_error_up_to_a_cap():
    assert [steps(begun(excess)) for excess in (0.5, 1.5, 3, 50, 5000)] == [120, 120, 180, 240, 240]
    assert [steps(begun(excess, new=True)) for excess in (0.5, 50)] == [150, 1200]
    assert [steps(with_splines(excess)) for excess in (0.5, 3)] == [3, 180]


def test_noisy_points_grow_with_the_steps_and_dear_ones_more_slowly():
    noisy, searched = begun(4, step_scale=5 / 3), begun(4, noisy=False)
    assert (noisy.plan(100.0, 0.03)[2], searched.plan(100.0, 0.03)[2]) == pytest.approx((3, 0))
    assert begun(4, step_scale=5 / 3, dear=True).plan(100.0, 0.03)[2] == pytest.approx(1)


def test_rounds_double_while_they_make_progress_and_end_at_three():
    policy, seen = begun(40, new=True), []
    for error in (20, 10, 5):
        seen.append((steps(policy), *policy.judge(Fit(error, 1.0), hidden=True)))
    assert seen == [(1200, True, True), (2400, True, True), (4800, True, False)]


@pytest.mark.parametrize(
    ("error", "hidden", "keep", "again"),
    [
        (1.2, False, True, False),  # near enough
        (3.9, True, True, False),  # stalled
        (3.9, False, False, False),  # too little gain to take hidden layers into use
        (9.0, True, False, True),  # harmed, so tried again more gently
    ],
)
def test_the_verdict_on_a_round(error, hidden, keep, again):
    policy = begun(4)
    assert policy.judge(Fit(error, 1.0), hidden) == (keep, again)
    assert policy.kept.error == (error if keep else 4)


def test_a_stage_hands_on_what_it_learnt():
    ample, short, harmful = (begun(4) for _ in range(3))
    for policy, after in ((ample, 0.3), (short, 1.5), (harmful, 9)):
        policy.judge(Fit(after, 1.0), hidden=True)
    assert ample.step_scale < 1 == harmful.step_scale < short.step_scale
    assert harmful.plan(1e3, 1.0)[1] < short.plan(1e3, 1.0)[1] / 2


@pytest.mark.parametrize(
    ("options", "excess", "span", "verdict"),
    [
        ({"new": True}, 5, 2, "keep"),
        ({"new": True}, 9, 2, "undo"),
        ({"new": False}, 9, 2, "keep"),
        ({"new": False, "smoother": True}, 2, 2, "clear"),
        ({"new": False, "smoother": True}, 0.9, 2, "keep"),
        ({"new": False, "smoother": True}, 2, 1, "keep"),
        ({"new": False, "smoother": True}, 2, 6, "keep"),
    ],
)
def test_when_hidden_layers_take_over_from_splines(options, excess, span, verdict):
    policy = FitPolicy(60, noisy=True, **options)
    assert policy.begin_with_splines(Fit(excess, 1.0), 100.0, span) == verdict
    assert (steps(policy) == 1200) == (verdict != "keep")


def test_splines_stay_beside_hidden_layers_for_a_clear_gain_only():
    plain = Fit(4, 1.0)
    assert [FitPolicy.keeps_splines(plain, Fit(error, 1.0)) for error in (1.9, 2.1)] == [True, False]


def test_a_fit_of_splines_that_had_sufficed_is_solved_again_only_if_the_steps_halved_its_error():
    assert [with_splines(0.8).refits(lambda error=error: Fit(error, 1.0)) for error in (0.3, 0.5)] == [True, False]
    assert begun(2).refits(lambda: Fit(5, 1.0))
