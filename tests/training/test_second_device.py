"""Small solves on an emulated second device, which stands in for a GPU."""

import json
import subprocess
import sys

import pytest
from support import ROOT


def emulate(*options):
    script = ROOT / "tests" / "training" / "second_device.py"
    return subprocess.run([sys.executable, script, *options], capture_output=True, text=True, timeout=400)


@pytest.mark.slow
def test_a_second_device_gives_the_prices_of_the_cpu():
    done = emulate()
    assert done.returncode == 0, done.stderr
    prices = json.loads(done.stdout)
    assert len(prices) >= 4
    for name, (there, here) in prices.items():
        assert there == pytest.approx(here, rel=0.01), name


@pytest.mark.slow
def test_a_planted_device_mistake_is_caught():
    assert "mixes the CPU with the second device" in emulate("--plant").stderr
