"""Testbed time in a run folder: `timing` in summary.json, and the sample of phases in times.json."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from msgspec import Struct, field

from airbed.upgrade.folders import TIMES
from airlink.names import listing, node_order
from airlink.wire.times import BatchTimes, NodeTimes, PhaseSample, PhaseTimes, TimedPhase

_Totals = NodeTimes | PhaseTimes


class Spread(Struct):
    mean: float
    median: float
    p95: float
    max: float


class HostTimes(Struct):
    """The times of its nodes, added up. `blocking_ms` is the time for which only they were awaited."""

    nodes: int = 0
    compute_ms: float | None = None
    wire_ms: float = 0.0
    held_ms: float = 0.0
    blocking_ms: float = 0.0


class Timing(Struct):
    """All but `iteration_ms` are totals over the run."""

    iteration_ms: Spread  # of a batch
    iterations: int  # in all batches, with iteration 0
    phases: dict[str, PhaseTimes]
    hosts: dict[str, HostTimes]
    nodes: dict[str, NodeTimes]

    @property
    def total_ms(self) -> float:
        """For which a phase was open."""
        return sum(phase.total_ms for phase in self.phases.values())


def timing_of(batches: Sequence[tuple[list[float], BatchTimes]]) -> Timing:
    """From the time of each batch's iterations, and what the air has measured in it."""
    every_ms = [ms for iteration_ms, _ in batches for ms in iteration_ms]
    spread = Spread(*map(float, (np.mean(every_ms), *np.percentile(every_ms, (50, 95, 100)))))
    phases: dict[str, PhaseTimes] = defaultdict(PhaseTimes)
    hosts: dict[str, HostTimes] = defaultdict(HostTimes)
    nodes: dict[str, NodeTimes] = defaultdict(lambda: NodeTimes(""))
    placed: dict[str, set[str]] = defaultdict(set)  # batches may run on several machines
    for _, times in batches:
        for name, phase in times.phases.items():
            _add(phases[name], phase, "total_ms", "air_ms")
        for name, node in times.nodes.items():
            _add(nodes[name], node, "compute_ms", "wire_ms", "held_ms", "blocking_ms")
            _add(hosts[node.host], node, "compute_ms", "wire_ms", "held_ms")
            nodes[name].round_trips += node.round_trips
            hosts[node.host].nodes += node.host not in placed[name]
            placed[name].add(node.host)
        for name, ms in times.hosts.items():
            hosts[name].blocking_ms = round(hosts[name].blocking_ms + ms, 3)
    for name, node in nodes.items():
        node.host = listing(sorted(placed[name]), 3)
    by_node = {name: nodes[name] for name in sorted(nodes, key=node_order)}
    return Timing(spread, len(every_ms), dict(phases), dict(sorted(hosts.items())), by_node)


def _add(total: _Totals | HostTimes, more: _Totals, *names: str) -> None:
    for name in names:
        if (ms := getattr(more, name)) is not None:
            setattr(total, name, round((getattr(total, name) or 0.0) + ms, 3))


class StoredTimes(Struct, kw_only=True):
    """times.json. Its batches follow each other with no gap, even where workers ran them side by side."""

    format: int = TIMES.number
    us: int = 0  # of all batches
    hosts: dict[str, str] = field(default_factory=dict)  # by node, in the first batch that had it
    phases: list[TimedPhase] = field(default_factory=list)


class TimeLog:
    """It keeps a bounded sample of a run's phases, as the batches come in."""

    def __init__(self, stored: StoredTimes | None = None) -> None:
        self._stored = stored or StoredTimes()
        self._sample = PhaseSample(self._stored.phases)

    def take(self, times: BatchTimes) -> None:
        """The batch's own sample is left empty."""
        stored = self._stored
        for phase in times.sample:
            phase.start_us += stored.us
            self._sample.add(phase)
        times.sample = []
        stored.us += times.us
        stored.hosts = {name: node.host for name, node in times.nodes.items()} | stored.hosts

    def stored(self) -> StoredTimes:
        self._stored.phases = self._sample.phases
        return self._stored
