import os

# The tests run two at a time, and gloo must stay on loopback.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo0" if os.uname().sysname == "Darwin" else "lo")

import pytest
from hypothesis import HealthCheck, settings
from support import cbsde

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def digital_run(tmp_path_factory):
    """A finished run of the shipped digital, with default settings. Tests must not change it."""
    path = tmp_path_factory.mktemp("runs") / "digital"
    assert cbsde("train", "digital", "--out", path).status == 0
    return path
