"""The stopwatch's sums, by a clock that the test moves; and who then stands out."""

import math

import pytest

from airbed.results.slowest import slow_host, standouts
from airbed.results.timing import timing_of
from airlink.wire.control import PhaseReport
from airlink.wire.messages import Slot
from channel_server.rounds.stopwatch import Stopwatch


class Bench:
    def __init__(self, **hosts):
        self.now = 1000.0
        self.watch = Stopwatch(lambda: self.now)
        self.watch.hosts.update({name.replace("_", "-"): host for name, host in hosts.items()})

    def wait(self, ms, idle=True):
        self.now += ms / 1000
        self.watch.idle_s += ms / 1000 * idle

    def phase(self, replies, busy_ms=0, held=None):
        """`replies` has when each node's comes, and the time that it states. The air is busy at first."""
        watch = self.watch
        watch.open(Slot(0, 0, "dl"))
        watch.turn()
        for node in replies:
            watch.ordered(node)
        self.wait(at := busy_ms, idle=False)
        for node, (arrival_ms, compute_ms) in sorted(replies.items(), key=lambda one: one[1][0]):
            self.wait(max(arrival_ms - at, 0))
            at = max(arrival_ms, at)
            watch.answered(node, compute_ms)
            watch.awaited(node)
            if held and node in held:
                watch.held(node, held[node] / 1000)
        self.wait(max((held or {}).values(), default=0))
        watch.close(report := PhaseReport(Slot(0, 0, "dl"), None, 0.0))
        return report

    @property
    def timing(self):
        return timing_of([([1.0], self.watch.times())])


def test_a_round_trip_is_split_and_only_the_last_node_blocks():
    bench = Bench()
    report = bench.phase({"bs-0": (3, 1), "bs-1": (110, 100), "bs-2": (10, None)})
    assert (report.slowest, report.blocking_ms) == ("bs-1", pytest.approx(100))
    split = [(one.compute_ms, one.wire_ms, one.blocking_ms) for one in bench.timing.nodes.values()]
    assert split == [(1, 2, 0), (100, 10, 100), (None, 10, 0)]


def test_a_reply_that_lies_unread_is_the_airs_time():
    bench = Bench()
    assert bench.phase({"bs-0": (3, 1), "bs-1": (4, 1)}, busy_ms=5000).ms == pytest.approx(5000, abs=0.01)
    assert {(one.wire_ms, one.blocking_ms) for one in bench.timing.nodes.values()} == {(0, 0)}
    assert bench.timing.phases["dl"].air_ms == pytest.approx(5000, abs=0.01)
    assert standouts(bench.timing) == {}


@pytest.mark.parametrize(("stated", "counted"), [(math.nan, None), (-5, None), (math.inf, 8), (1e9, 8)])
def test_a_node_cannot_state_more_than_its_round_trip(stated, counted):
    bench = Bench()
    bench.phase({"bs-0": (8, stated)})
    assert bench.timing.nodes["bs-0"].compute_ms == counted


def test_two_nodes_that_are_equally_slow_are_both_named():
    bench = Bench()
    bench.phase({f"bs-{b}": (201, 200) if b < 2 else (2, 1) for b in range(6)})
    (said,) = standouts(bench.timing).values()
    assert said == "bs-0: 200 ms per iteration in the scheme's code, 200 ms in all. Also slow: bs-1"


@pytest.mark.parametrize(
    ("far", "held", "named"),
    [
        ([(300, 1), (301, 1)], None, {"Slowest host": "far: the others waited 298 ms"}),
        ([(3, 1), (301, 299)], None, {"Slowest node": "bs-5 on far: 299 ms per iteration in the scheme's"}),
        (
            [(3, 1), (3, 1)],
            {"bs-4": 300, "bs-5": 300},
            {"Slowest node": "bs-4 on far: 300 ms per iteration held"},
        ),
        ([(30, 1), (31, 1)], None, {}),
    ],
)
def test_a_host_is_named_for_its_own_slowness_only(far, held, named):
    bench = Bench(bs_0="a", bs_1="a", bs_2="b", bs_3="b", bs_4="far", bs_5="far")
    bench.phase({f"bs-{b}": reply for b, reply in enumerate([(3, 1)] * 4 + far)}, held=held)
    said = standouts(bench.timing)
    assert said.keys() == named.keys()
    assert all(said[label].startswith(words) for label, words in named.items())


def test_a_machine_whose_nodes_all_compute_slowly_is_named():
    bench = Bench(bs_0="a", bs_1="a", bs_2="b", bs_3="b", bs_4="weak", bs_5="weak")
    bench.phase({f"bs-{b}": (3, 1) if b < 4 else (75 * b, 75 * b - 2) for b in range(6)})
    assert "in the scheme's code there" in standouts(bench.timing)["Slowest host"]


@pytest.mark.parametrize(
    ("slower_ms", "named"),
    [({}, None), ({"far": 30}, "far"), ({"desk": 30}, "desk")],
)
def test_a_host_is_not_named_for_having_all_ues(slower_ms, named):
    bench = Bench(bs_0="near", bs_1="near", bs_2="far", bs_3="far", ue_0="desk", ue_1="desk")
    hosts = bench.watch.hosts
    for role in ("bs", "ue", "ue") * 20:
        bench.phase({n: (10 + slower_ms.get(at, 0), 2) for n, at in hosts.items() if n.startswith(role)})
    assert slow_host(bench.timing) == named


def test_a_host_is_not_named_for_bss_that_take_turns_on_its_core():
    bench = Bench(**{f"bs_{b}": "stations" for b in range(8)}, ue_0="desk", ue_1="desk")
    bench.phase({f"bs-{b}": (51 + 50 * b, 50) for b in range(8)})
    bench.phase({"ue-0": (3, 1), "ue-1": (3, 1)})
    assert slow_host(bench.timing) is None
