"""The YAML name and keys of every class that a problem is made of."""

from cbsde_pl.problem.constraints.balls import Ball, L1Ball
from cbsde_pl.problem.constraints.box import Box
from cbsde_pl.problem.constraints.exposure import Cash, Leverage
from cbsde_pl.problem.constraints.net import Net
from cbsde_pl.problem.curve import Curve
from cbsde_pl.problem.drivers.differential_rates import DifferentialRates
from cbsde_pl.problem.drivers.penalised import Penalised
from cbsde_pl.problem.dynamics.black_scholes import BlackScholes
from cbsde_pl.problem.dynamics.diffusion import Diffusion
from cbsde_pl.problem.dynamics.heston import Heston
from cbsde_pl.problem.dynamics.local_volatility import LocalVolatility
from cbsde_pl.problem.events.exercise import Exercise
from cbsde_pl.problem.events.fix import Fix
from cbsde_pl.problem.events.knock_out import KnockOut
from cbsde_pl.problem.events.pay import Pay
from cbsde_pl.problem.quotes import DISCOUNT_FACTORS, IMPLIED_VOLS, ZERO_RATES

#: For each section, each type's class and keys. Keys hold numbers, but for functions and nested sections.
TYPES: dict[str, dict[str, tuple[type, tuple[str, ...]]]] = {
    "dynamics": {
        "black_scholes": (BlackScholes, ("mu", "sigma", "correlation", "dividend")),
        "heston": (Heston, ("mu", "kappa", "theta", "xi", "rho", "dividend")),
        "diffusion": (Diffusion, ("drift", "vol", "lower", "upper", "traded", "dividend")),
    },
    "driver": {
        "differential_rates": (DifferentialRates, ("lend", "borrow", "running", "short_fee")),
        "penalised": (Penalised, ("driver", "constraint", "weight")),
    },
    "constraint": {
        "box": (Box, ("lower", "upper")),
        "ball": (Ball, ("radius",)),
        "l1_ball": (L1Ball, ("radius",)),
        "net": (Net, ("lower", "upper", "weights")),
        "cash": (Cash, ("limits",)),
        "leverage": (Leverage, ("limits",)),
    },
    "event": {
        "pay": (Pay, ("amount", "at")),
        "exercise": (Exercise, ("pays", "at")),
        "knock_out": (KnockOut, ("when", "at", "pays")),
        "fix": (Fix, ("name", "start", "update", "at")),
    },
    "curve": {"curve": (Curve, ("times", "values"))},
    "table": {"local_volatility": (LocalVolatility, ("times", "spots", "values"))},
}
#: Further types of curve, each with its kind and the key of its quotes. A description holds their forward values.
QUOTED_CURVES = {
    "zero_rates": (ZERO_RATES, "rates"),
    "discount_factors": (DISCOUNT_FACTORS, "factors"),
    "implied_vols": (IMPLIED_VOLS, "vols"),
}
FUNCTION_KEYS = ("payoff", "drift", "vol", "running", "amount", "pays", "when", "update")
CURVE_KEYS = ("mu", "sigma", "dividend", "lend", "borrow", "short_fee")
#: Left out of a description while they are 0 or None, as in the runs of releases that did not have them.
LATER_KEYS = ("dividend", "traded", "short_fee")
PROBLEM_KEYS = ("dim", "x0", "maturity", "parameters", "dynamics", "driver", "payoff", "constraint")
