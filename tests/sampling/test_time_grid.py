import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from cbsde_pl.sampling.time_grid import make_grid


@given(st.integers(1, 300), st.integers(1, 3), st.floats(0.01, 30))
def test_grading_keeps_the_times_and_their_labels_and_halves_the_time_left(dates, substeps, maturity):
    plain = make_grid(maturity, dates, substeps, maturity)
    graded = plain.graded()
    assert tuple(graded.times[index] for index in graded.listed) == plain.times
    assert [graded.times[index] for index in graded.dates] == [plain.times[index] for index in plain.dates]
    assert [graded.label(index) for index in graded.listed] == [plain.label(index) for index in plain.listed]
    assert len({graded.label(index) for index in range(graded.last + 1)}) == len(graded.times)
    left = maturity - np.array(graded.times[:-1])
    assert left[-1] < 1.001 * maturity / 160
    assert all(1 < ratio < 2.001 for ratio in left[:-1] / left[1:])
