import pytest


@pytest.fixture(autouse=True)
def _every_test(described_here):
    """No test here is about the process that reads a file."""
