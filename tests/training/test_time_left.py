import pytest

from cbsde_pl.training.time_left import FACELIFT, TimeLeft


def test_the_pace_of_the_steps_is_not_that_of_the_first_stage_or_of_the_facelifts():
    left = TimeLeft()
    left.plan([15, 3, FACELIFT, 1, FACELIFT, 1, FACELIFT], checked=False, repeats=0)
    assert left.seconds(0.5) is None
    for seconds in (1000, 6, 0.1):
        left.end(seconds)
    assert left.seconds(0.5) == pytest.approx(1 + 0.1 + 2 + 0.1)


def test_stored_stages_say_nothing_of_the_pace():
    left = TimeLeft()
    left.plan([1, 1, 1, 1], checked=False, repeats=0.5)
    for seconds in (None, None, 3):
        left.end(seconds)
    assert left.seconds(0) == pytest.approx(3 + 6)
