import pytest

from airlink.host import child
from channel_server.files.describe import describe


@pytest.fixture(autouse=True)
def described_here(monkeypatch):
    """A job's file is described in this process, which saves starting an interpreter for each job."""
    in_child = child.call

    def call(function, *arguments, **options):
        if function == f"{describe.__module__}:describe":
            return describe(*arguments)
        return in_child(function, *arguments, **options)

    monkeypatch.setattr(child, "call", call)
