from cbsde_pl.scheme.effort import Effort


def test_steps_follow_the_error_up_to_a_cap():
    steps = [Effort(60, 0.03).steps(excess, 0, False, False) for excess in (0.5, 1.5, 3, 50, 5000)]
    assert steps == [3, 90, 180, 240, 240]


def test_a_stage_hands_on_what_it_learnt():
    ample, short, harmful = (Effort(60, 0.03) for _ in range(3))
    for effort, after in ((ample, 0.3), (short, 1.5), (harmful, 9)):
        effort.learn(4, after, typical=True)
    assert ample.step_scale < 1 == harmful.step_scale < short.step_scale
    assert harmful.rate(0.01, 600) < short.rate(0.01, 600) / 2
