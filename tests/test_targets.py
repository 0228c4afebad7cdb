"""The regression targets of one DBDP step, against quadrature."""

import math
from types import SimpleNamespace

import numpy as np
import torch
from scipy.integrate import quad_vec
from scipy.stats import norm
from support import claim

from cbsde_pl import DifferentialRates
from cbsde_pl.numerics.random import Stream
from cbsde_pl.numerics.targets import Step


def test_a_narrow_range_accrual_has_no_outliers_and_little_bias():
    model, h = claim(0, None, driver=DifferentialRates(0.0, running="0.97 < x < 1.03"))._model, 0.05
    nothing = SimpleNamespace(value=lambda x: 0 * x[:, 0], value_and_gradient=lambda x: (0 * x[:, 0], 0 * x))
    x = torch.linspace(0.96, 1.04, 4000, dtype=torch.float64)[:, None]
    step = Step(model, 0.0, h, nothing)
    found = step.target(step.known_part(x, 16, Stream("accrual"))[0], x, nothing).numpy()

    def chance(s):
        low, high = (norm.cdf((np.log(k / x[:, 0].numpy()) + 0.045 * s) / (0.3 * math.sqrt(s))) for k in (0.97, 1.03))
        return high - low

    errors = (found - quad_vec(chance, 0, h, epsrel=1e-4)[0]) / h
    assert np.abs(errors).max() < 0.1
    assert abs(errors.mean()) < 0.005
