"""Tiny recorded runs and their verdicts."""

import json
import textwrap
from pathlib import Path
from unittest import mock

from airbed.audit import audit_run
from airbed.cli.options import settings
from airbed.config.request import Request
from airbed.config.scenario_io import load_scenario
from airbed.running import lifecycle

CASES = Path(__file__).with_name("cases")
TINY = {"bs": 2, "ues": 2, "iterations": 2, "backend": "memory", "workers": 1, "record": True}
NO_WALL = {"run.wall": False}
HEAD = """
import numpy as np
from nodes.maths import at_power, energy, herm
from nodes.scheme import DL, UL1, BaseStation, Scheme, UserEquipment

class BS(BaseStation):
    def update(self, heard):
        self.W = at_power(heard.Y["ul1"] @ self.P, self.power)

class UE(UserEquipment):
    pass
"""
TAIL = '\nSCHEME = Scheme(name="mine", bs=BS, ue=UE, iteration=(DL, UL1), files={files!r})\n'

# Each rotation of each BS takes a process. This is for a test in which no rotation has a leak to find.
few_rotations = mock.patch("airbed.audit.replays.check.ROTATIONS", 2)


def record(folder, sets=None, faults=(), fair=False, **flags):
    """Unless `flags` has a seed, Airbed draws one."""
    scenario = load_scenario(None, settings(None, **TINY | flags) | (sets or {}), faults)
    lifecycle.run(scenario, Request(out=folder, quiet=True, bare=True, fair=fair))
    return folder


def judge(folder, *arguments, **flags):
    return audit_run(record(folder, *arguments, **flags))


def scheme_with(folder, body, files=()):
    """The path of the matched filter with `body` added, which may subclass its BS and UE."""
    path = folder / "mine.py"
    path.write_text(HEAD + textwrap.dedent(body) + TAIL.format(files=files))
    return str(path)


def scheme_file(folder, body):
    """The path of a scheme that has these imports, and declares itself."""
    path = folder / "mine.py"
    path.write_text(
        "import numpy as np\nfrom nodes.maths import *\nfrom nodes.scheme import *\n" + textwrap.dedent(body)
    )
    return str(path)


def outcomes(verdict):
    return tuple(ruling.outcome for ruling in verdict.rulings.values())


def reasons(verdict, name):
    return " ".join(verdict.rulings[name].reasons)


def findings(verdict):
    return "\n".join(f"{check.name}: {one}" for check in verdict.checks for one in check.violations)


def saved(folder):
    return json.loads((folder / "audit.json").read_text())


def case(name):
    return str(CASES / f"{name}.py")


def claimed(verdict, name="passed"):
    return " ".join(verdict.claims[name])
