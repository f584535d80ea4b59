"""Whom a live run waits for."""

import pytest

from airbed.live.link import SlowNode
from airbed.live.waits import RecentWaits
from airlink.wire.control import PhaseReport
from airlink.wire.messages import Slot
from tests.live_rig import SLEEPER, TINY, live
from tests.support import wait_for

EVEN = ("bs-0", 1.0)
SLOW = ("bs-2", 100.0)


def named(iterations):
    """After each iteration, of which each is given as its slowest node and the wait for that alone."""
    waits = RecentWaits()
    after = []
    for number, (node, ms) in enumerate([*iterations, EVEN]):
        waits.see(PhaseReport(Slot(0, number, "dl"), (), ms=20 + ms, slowest=node, blocking_ms=ms))
        after.append(waits.slowest)
        waits.see(PhaseReport(Slot(0, number, "ul1"), (), ms=10, slowest="ue-0", blocking_ms=2))
    return after[1:]


@pytest.mark.parametrize(
    "iterations",
    [
        [EVEN] * 20,
        [EVEN, ("bs-3", 3000.0), *[EVEN] * 10],
        [("bs-1", 9.0)] * 20,
        [(f"bs-{number % 4}", 100.0) for number in range(20)],
    ],
)
def test_no_node_stands_out(iterations):
    assert not any(named(iterations))


def test_a_slow_node_is_named_until_it_has_recovered():
    assert named([SLOW] * 10 + [EVEN] * 10) == [None] * 2 + [SlowNode(*SLOW)] * 14 + [None] * 4


def test_a_node_at_the_threshold_does_not_come_and_go():
    assert all(named([SLOW] * 3 + ([SLOW] * 5 + [EVEN] * 6 + [SLOW] * 6 + [EVEN] * 4) * 2)[2:])


@pytest.mark.system
@pytest.mark.parametrize("backend", ["memory", "processes"])
def test_a_node_that_sleeps_is_named(backend, tmp_path):
    (tmp_path / "sleeper.py").write_text(SLEEPER)
    with live(*TINY, "--scheme=sleeper.py", f"--backend={backend}", cwd=tmp_path) as view:

        def stalled_by_the_sleeper():
            stalled = view.state()["stalled"]
            return stalled and stalled["nodes"] == ["bs-2"] and stalled["iteration"] > 0 and stalled

        stalled = wait_for(stalled_by_the_sleeper)
        assert (stalled["phase"], stalled["held"]) == ("dl", False)
        assert stalled["ms"] >= 300
        slowest = wait_for(lambda: view.state()["slowest"])
        assert slowest["node"] == "bs-2"
        assert slowest["ms"] > 500
        assert view.hold()["stalled"] is None
