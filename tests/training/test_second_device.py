"""Small solves on an emulated second device, which stands in for a GPU."""

import ast
import json
import subprocess
import sys

import pytest
from support import ROOT


def emulate(*options):
    script = ROOT / "tests" / "training" / "second_device.py"
    return subprocess.run([sys.executable, script, *options], capture_output=True, text=True, timeout=400)


def case_names():
    """Read, and not imported, since the script changes torch for good."""
    tree = ast.parse((ROOT / "tests" / "training" / "second_device.py").read_text())
    cases = next(
        node for node in tree.body if isinstance(node, ast.Assign) and getattr(node.targets[0], "id", "") == "CASES"
    )
    return [key.value for key in cases.value.keys]


@pytest.mark.parametrize("name", case_names())
@pytest.mark.slow
def test_a_second_device_gives_the_price_of_the_cpu(name):
    done = emulate(name)
    assert done.returncode == 0, done.stderr
    there, here = json.loads(done.stdout)[name]
    assert there == pytest.approx(here, rel=0.01)


@pytest.mark.slow
def test_a_planted_device_mistake_is_caught():
    assert "mixes the CPU with the second device" in emulate("--plant", "inner facelifts").stderr
