"""Problems, closed forms and ways to run the command line, shared by the tests."""

import contextlib
import csv
import io
import json
import math
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

from scipy.stats import norm

from cbsde_pl import BlackScholes, Box, DifferentialRates, Problem
from cbsde_pl.cli.main import main

ROOT = Path(__file__).parent.parent
SCRIPT = str(ROOT / "scripts" / "train_backward.py")
#: For tests of the machinery, where accuracy does not matter.
TINY = {"time.substeps": 1, "sampling.points": 256, "sampling.branches": 2, "check.enabled": False, "optim.budget": 0.2}


def words(settings):
    return [f"{key}={value}" for key, value in settings.items()]


def shipped(name, *overrides):
    return Problem.from_config(name, *overrides)


def claim(payoff="clip(x - 1, 0, 0.2)", constraint=Box(-0.5, 0.5), **changes):  # noqa: B008
    defaults = {"dynamics": BlackScholes(0.07, 0.3), "driver": DifferentialRates(0.05), "x0": [1.0], "maturity": 1.0}
    return Problem(payoff=payoff, constraint=constraint, **defaults | changes)


def call(spot, strike, sigma=0.3, rate=0.05, maturity=1.0):
    """The Black-Scholes price."""
    deviation = sigma * math.sqrt(maturity)
    d1 = (math.log(spot / strike) + rate * maturity) / deviation + deviation / 2
    return spot * norm.cdf(d1) - strike * math.exp(-rate * maturity) * norm.cdf(d1 - deviation)


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out)


def cbsde(*arguments):
    """Run a command in this process."""
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
    return Outcome(status, out.getvalue(), err.getvalue())


def start(*arguments, **options):
    """Start the training script in a process group of its own."""
    command = [sys.executable, SCRIPT, *map(str, arguments)]
    return subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, start_new_session=True, **options
    )


def finish(process, timeout=300):
    try:
        out, err = process.communicate(timeout=timeout)
    finally:
        process.kill()
    return Outcome(process.returncode, out, err)


def wait_for(process, folder, pattern):
    deadline = time.monotonic() + 180
    while not any(folder.glob(pattern)):
        assert process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.005)


def rows(text):
    return list(csv.DictReader(io.StringIO(text)))
