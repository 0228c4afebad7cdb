import pytest
import torch
from support import claim

from cbsde_pl import BlackScholes, Curve, DifferentialRates, Diffusion
from cbsde_pl.scheme.discretisation import discretise
from cbsde_pl.settings import Settings


def extra_times(**changes):
    plain, grid = (discretise(p._model, Settings(), torch.device("cpu")).grid for p in (claim(), claim(**changes)))
    assert [grid.times[index] for index in grid.dates] == [plain.times[index] for index in plain.dates]
    return [t for t in grid.times if t < 0.9 and abs(20 * t - round(20 * t)) > 1e-9]


@pytest.mark.parametrize(
    "changes",
    [
        {"dynamics": BlackScholes(0, Curve([0.412, 0.416, 1], [0.2, 0.9, 0.2]))},
        {"dynamics": Diffusion(0, lambda t, x: (0.9 if 0.412 < t < 0.416 else 0.2) * x)},
        {"driver": DifferentialRates(0.05, running="30 * (0.412 < t < 0.416) * (x > 1)")},
        {"driver": "-(0.05 + (0.412 < t < 0.416)) * y"},
    ],
    ids=["curve", "function", "coupon", "rate"],
)
def test_the_grid_lies_on_both_ends_of_a_spike(changes):
    assert extra_times(**changes) == pytest.approx([0.412, 0.416], abs=1e-9)


@pytest.mark.slow
def test_a_smooth_spike_is_resolved_and_a_slow_change_is_left_alone():
    times = extra_times(driver=DifferentialRates(0.05, running="20 * exp(-((t - 0.42) / 0.004)^2)"))
    assert len(times) > 4
    assert all(0.4 < t < 0.45 for t in times)
    assert extra_times(dynamics=Diffusion(0, "0.2 * (1 + t) * x")) == []
