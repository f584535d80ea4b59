"""Where a run's own time goes, on real processes. No test here says that anything is fast."""

import json
import os
import re
import signal
import socket
import time

import pytest

from airbed.results.reading import read_times
from airlink.wire import times
from tests.support import SMALL, background, command, events, finish, run_into, summary, wait_for

SLOW = """
import time
from nodes.maths import at_power
from nodes.scheme import DL, UL1, BaseStation, Scheme, UserEquipment

class BS(BaseStation):
    def update(self, heard):
        time.sleep(0.1 if self.index == 2 else 0)
        self.W = at_power(heard.Y["ul1"] @ self.P, self.power)

SCHEME = Scheme(name="slow", bs=BS, ue=UserEquipment, iteration=(DL, UL1))
"""


def timed(folder, *arguments):
    output = command("run", *SMALL, *arguments, "--out", "run", cwd=folder).stdout
    return output, summary(folder / "run")["timing"]


@pytest.mark.parametrize("backend", ["processes", "memory"])
def test_a_node_that_computes_for_long_is_named_with_that_time(tmp_path, backend):
    (tmp_path / "slow.py").write_text(SLOW)
    output, timing = timed(tmp_path, "--scheme=slow.py", f"--backend={backend}")
    slow = timing["nodes"].pop("bs-2")
    assert 800 <= slow["compute_ms"] <= timing["phases"]["dl"]["total_ms"]
    assert slow["blocking_ms"] > max(node["blocking_ms"] for node in timing["nodes"].values())
    assert (slow["host"], slow["held_ms"]) == (socket.gethostname(), 0)
    said = re.search(r"Slowest node +bs-2: ([\d.]+) ms per iteration in the scheme's code", output)
    assert float(said[1]) == pytest.approx(slow["compute_ms"] / 9, rel=0.01)


@pytest.mark.parametrize(
    ("fault", "node", "held_ms"),
    [
        ("delay:bs-1@*,ms=80,phase=dl", "bs-1", (720, 720)),
        ("delay:ue-2@1-4,ms=900,phase=dl", "ue-2", (800, 800)),  # up to the deadline
        ("pause:bs-3@2,ms=900", "bs-3", (600, 900)),  # from its order on
    ],
)
def test_a_node_that_a_fault_holds_is_named(tmp_path, fault, node, held_ms):
    output, timing = timed(tmp_path, f"--fault={fault}")
    held = timing["nodes"].pop(node)
    assert held_ms[0] <= held["held_ms"] <= held_ms[1]
    assert held["wire_ms"] < held["held_ms"]
    assert {one["held_ms"] for one in timing["nodes"].values()} == {0}
    assert re.search(rf"Slowest node +{node}: .* held by faults", output)


def test_a_stop_of_the_air_counts_in_full_and_against_no_node(tmp_path):
    (tmp_path / "slow.py").write_text(SLOW.replace("0.1 if self.index == 2 else 0", "0.2"))
    folder = tmp_path / "run"
    with background("run", *SMALL, "--scheme=slow.py", "--out=run", cwd=tmp_path) as process:
        wait_for(lambda: any(event["iteration"] == 1 for event in events(folder, "phase")))
        air = events(folder, "ready")[0]["pids"]["air"]
        time.sleep(0.05)  # the BSs have their orders by then
        os.kill(air, signal.SIGSTOP)
        time.sleep(3.2)
        os.kill(air, signal.SIGCONT)
        finish(process)
    timing = summary(folder)["timing"]
    assert max(event["ms"] for event in events(folder, "phase")) > 3200
    assert timing["iteration_ms"]["max"] > 3200
    assert sum(phase["air_ms"] for phase in timing["phases"].values()) > 2600
    assert max(node["wire_ms"] for node in timing["nodes"].values()) < 2600


def test_the_stored_phases_are_bounded_and_keep_the_slowest(tmp_path, monkeypatch):
    monkeypatch.setattr(times, "MOST_SPANS", 200)
    stored = run_into(tmp_path, drops=3, batch=1, iterations=30)
    phases = read_times(tmp_path).phases
    assert 150 < sum(phase.spans for phase in phases) < 210
    assert [phase.slot.phase for phase in phases[:3]] == ["sounding", "dl", "ul1"]
    assert [phase.start_us for phase in phases] == sorted(phase.start_us for phase in phases)
    assert max(phase.us for phase in phases) / 1000 == max(event["ms"] for event in events(tmp_path, "phase"))
    assert stored["timing"]["iterations"] == 3 * 31
    assert len(json.dumps(stored["timing"])) < 2000
