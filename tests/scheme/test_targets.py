"""The regression targets of one DBDP step, against quadrature."""

import math
from types import SimpleNamespace

import numpy as np
import torch
from scipy.integrate import quad_vec
from scipy.stats import norm
from support import claim

from cbsde_pl import DifferentialRates
from cbsde_pl.sampling.random import Stream
from cbsde_pl.scheme.targets import Step

NOTHING = SimpleNamespace(
    has_events=False,
    network=SimpleNamespace(size=1.0),
    value=lambda x: 0 * x[:, 0],
    value_and_gradient=lambda x: (0 * x[:, 0], 0 * x),
)
X, H = torch.linspace(0.96, 1.04, 4000, dtype=torch.float64)[:, None], 0.05


def chance_under(level, s):
    return norm.cdf((np.log(level / X[:, 0].numpy()) + 0.045 * s) / (0.3 * math.sqrt(s)))


def test_a_digital_has_no_outliers():
    model = claim("x < 1", None, driver=DifferentialRates(0.0))._model
    known, _ = Step(model, 0.0, H, NOTHING, model.payoff).known_part(X, 64, Stream("digital"))
    assert np.abs(known.numpy() - chance_under(1, H)).max() < 0.02


def test_a_narrow_range_accrual_has_no_outliers_and_little_bias():
    step = Step(claim(0, None, driver=DifferentialRates(0.0, running="0.97 < x < 1.03"))._model, 0.0, H, NOTHING)
    found = step.target(step.known_part(X, 16, Stream("accrual"))[0], X, NOTHING).numpy()
    exact, _ = quad_vec(lambda s: chance_under(1.03, s) - chance_under(0.97, s), 0, H, epsrel=1e-4)
    assert np.abs(found - exact).max() < 0.1 * H
    assert abs((found - exact).mean()) < 0.005 * H
