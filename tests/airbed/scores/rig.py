"""Runs with scores of a test's own."""

import textwrap

import airbed
from tests.support import run_into

DOUBLE = """
UNITS = {"twice": "bps/Hz", "sent": "W"}

def score(batch):
    return {"twice": 2 * batch.rates, "sent": np.sum(np.abs(batch.W) ** 2, axis=(1, 2, 3))}
"""


def score_file(folder, body, name="own.py"):
    """Its first line imports NumPy, and the `body` begins with a line break."""
    (folder / name).write_text("import numpy as np" + textwrap.dedent(body))
    return str(folder / name)


def scored(folder, extra, sets=None, faults=(), **flags):
    """The result of a run from this process."""
    run_into(folder / "run", {"score.extra": extra} | (sets or {}), faults, **{"iterations": 2} | flags)
    return airbed.load(folder / "run")
