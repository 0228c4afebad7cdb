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
from cbsde_pl.problem.dynamics.dividends import Dividends
from cbsde_pl.problem.dynamics.heston import Heston
from cbsde_pl.problem.dynamics.local_volatility import LocalVolatility
from cbsde_pl.problem.dynamics.quanto import Quanto
from cbsde_pl.problem.dynamics.vol_table import VolTable
from cbsde_pl.problem.events.exercise import Exercise, IssuerCall
from cbsde_pl.problem.events.fix import Fix
from cbsde_pl.problem.events.knock_in import KnockIn
from cbsde_pl.problem.events.knock_out import KnockOut
from cbsde_pl.problem.events.pay import Pay
from cbsde_pl.problem.quotes import DISCOUNT_FACTORS, IMPLIED_VOLS, ZERO_RATES

TERMS = ("paid", "lag", "values")
#: For each section, each type's class and keys. Keys hold numbers, but for functions and nested sections.
TYPES: dict[str, dict[str, tuple[type, tuple[str, ...]]]] = {
    "dynamics": {
        "black_scholes": (BlackScholes, ("mu", "sigma", "correlation", "dividend", "cash_dividends", "quanto")),
        "local_volatility": (LocalVolatility, ("mu", "surface", "correlation", "dividend", "cash_dividends", "quanto")),
        "heston": (Heston, ("mu", "kappa", "theta", "xi", "rho", "dividend", "cash_dividends")),
        "diffusion": (Diffusion, ("drift", "vol", "lower", "upper", "traded", "dividend", "cash_dividends")),
    },
    "driver": {
        "differential_rates": (DifferentialRates, ("lend", "borrow", "running", "short_fee", "spread")),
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
        "pay": (Pay, ("amount", "at", *TERMS, "owed")),
        "exercise": (Exercise, ("pays", "at", *TERMS)),
        "knock_out": (KnockOut, ("when", "at", "pays", *TERMS)),
        "issuer_call": (IssuerCall, ("pays", "at", *TERMS)),
        "knock_in": (KnockIn, ("name", "when", "at", "start", "values")),
        "fix": (Fix, ("name", "start", "update", "at", "values")),
    },
    "cash_dividends": {"dividends": (Dividends, ("times", "amounts"))},
    "quanto": {"quanto": (Quanto, ("rate", "fx_vol", "correlation"))},
    "curve": {"curve": (Curve, ("times", "values"))},
    "table": {"local_volatility": (VolTable, ("times", "spots", "values"))},
}
#: Further types of curve, each with its kind and the key of its quotes. A description holds their forward values.
QUOTED_CURVES = {
    "zero_rates": (ZERO_RATES, "rates"),
    "discount_factors": (DISCOUNT_FACTORS, "factors"),
    "implied_vols": (IMPLIED_VOLS, "vols"),
}
FUNCTION_KEYS = ("payoff", "drift", "vol", "running", "amount", "pays", "when", "update")
CURVE_KEYS = ("mu", "sigma", "dividend", "lend", "borrow", "short_fee", "spread", "rate", "fx_vol")
#: Left out of a description while they are 0 or None, as in the runs of releases that did not have them.
LATER_KEYS = ("dividend", "traded", "short_fee", "cash_dividends", "quanto", "spread")
PROBLEM_KEYS = ("dim", "x0", "maturity", "parameters", "dynamics", "driver", "payoff", "constraint")
