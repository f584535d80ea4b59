import gc
import os

from airlink.host.system import ONE_THREAD

os.environ.update(ONE_THREAD)  # before NumPy loads, as in the command

import pytest
from hypothesis import HealthCheck, settings

from airlink.host import child
from channel_server.files.describe import describe
from nodes.loading import inspection

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_collection_finish():
    """Thousands of tests and their libraries live to the end. Collecting them again would slow every fork."""
    gc.freeze()


@pytest.fixture
def described_here(monkeypatch):
    """A job's file is described in this process, which saves starting an interpreter for each job."""
    in_child = child.call

    def call(function, *arguments, **options):
        if function == f"{describe.__module__}:describe":
            return describe(*arguments)
        return in_child(function, *arguments, **options)

    monkeypatch.setattr(child, "call", call)


@pytest.fixture
def honest_schemes(monkeypatch):
    """For tests whose schemes load harmlessly and leak nothing, and that are not about loading or leaks.

    Each is asked for its declaration in this process, and an audit turns each BS twice, not twenty times.
    """
    monkeypatch.setattr(
        inspection, "_ask_child", lambda source, settings, *_: inspection._answer(source, settings, None, "")
    )
    monkeypatch.setattr("airbed.audit.replays.check.ROTATIONS", 2)
