import pytest

from airbed.running import lifecycle
from channel_server.files.describe import describe


@pytest.fixture
def described_here(monkeypatch):
    """Without a process for each input file."""
    monkeypatch.setitem(lifecycle.job_for.__kwdefaults__, "describe", describe)
