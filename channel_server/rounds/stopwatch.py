"""Testbed time: where the time of each phase goes. Nothing that is measured here bears on a rate.

The air is either at work or idle. Only idle time is put down to others, so a node is never blamed for a reply
that lay unread while the air was busy or stopped.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable

from airlink.wire.control import PhaseReport
from airlink.wire.messages import Slot
from airlink.wire.times import BatchTimes, Hold, NodeTimes, PhaseSample, PhaseTimes, TimedPhase, Trip

# Its node, start and length, the `compute_ms` that the node has stated, and the air's idle time in it
_RawTrip = tuple[str, float, float, float | None, float]
_ADDED_TOGETHER = 32  # phases. One by one, with cold caches, that would hold up each next phase.


class Stopwatch:
    """For nodes that work side by side. `clock` gives seconds, and the air's caller tells of idle time.

    A phase has turns: one for all its senders, or one for each BS of a chain, and one for the delivery.
    """

    def __init__(self, clock: Callable[[], float] = lambda: 0.0) -> None:
        self.hosts: dict[str, str] = defaultdict(str)  # by node
        self.idle_s = 0.0  # for which the air has had nothing to do
        self._clock = clock
        self._ordered: dict[str, tuple[float, float]] = {}  # the time and `idle_s` of each unanswered order
        self._thaw_at: dict[str, float] = {}
        self._awaited_s: dict[str, float] = {}  # for how long this turn has waited for each node
        self._held_until: dict[str, float] = {}
        self._turn_idle_s = 0.0
        self._trips: list[_RawTrip] = []  # since the last close
        self.begin()

    def begin(self) -> None:
        """Of a batch."""
        self._times = BatchTimes()
        self._sample = PhaseSample()
        self._closed: list[tuple[TimedPhase, float, float, list[_RawTrip]]] = []  # with start and idle time
        self._began = self._clock()
        self.open(Slot(0, 0, ""))

    def times(self) -> BatchTimes:
        self._add_up()
        self._times.sample = self._sample.phases
        return self._times

    def open(self, slot: Slot) -> None:
        self._opened = self._clock()
        self._opened_idle_s = self.idle_s
        self._phase = TimedPhase(slot, int((self._opened - self._began) * 1e6))
        self._slowest = 0.0, ""
        self._held_until.clear()

    @property
    def open_ms(self) -> float:
        """Since the last phase opened."""
        return (self._clock() - self._opened) * 1000

    def turn(self) -> None:
        """The last turn has ended. It has waited alone for its last node, and for that node's host."""
        if awaited_s := self._awaited_s:
            last = max(reversed(awaited_s), key=awaited_s.__getitem__)
            last_s = awaited_s.pop(last)
            alone_ms = (last_s - max(awaited_s.values(), default=0.0)) * 1000
            self._of(last).blocking_ms += alone_ms
            self._slowest = max(self._slowest, (alone_ms, last))
            host = self.hosts[last]
            others_s = max((s for node, s in awaited_s.items() if self.hosts[node] != host), default=0.0)
            self._block(host, (last_s - others_s) * 1000)
            awaited_s.clear()
        self._turn_idle_s = self.idle_s

    def ordered(self, node: str) -> None:
        self._ordered[node] = self._clock(), self.idle_s

    def orders_out(self) -> None:
        self._phase.ordered_us = self._phase.ordered_us or self._us(self._clock())

    def answered(self, node: str, compute_ms: float | None) -> None:
        now = self._clock()
        sent, idle_s = self._ordered.pop(node)
        idle_s = self.idle_s - idle_s
        if node in self._thaw_at:
            frozen_s = max(min(self._thaw_at[node], now) - sent, 0.0)
            self._hold(node, sent, frozen_s)
            sent, idle_s = sent + frozen_s, max(idle_s - frozen_s, 0.0)
        self._trips.append((node, sent, now - sent, compute_ms, idle_s))

    def awaited(self, node: str) -> None:
        """This turn has waited for the node until now."""
        self._awaited_s[node] = self._awaited_s.get(node, 0.0) + self.idle_s - self._turn_idle_s

    def held(self, node: str, seconds: float) -> None:
        """From now on, a fault holds a message of the node's, or one for it."""
        now = self._clock()
        self._hold(node, now, seconds)
        self._held_until[node] = now + seconds
        self._awaited_s[node] = self._awaited_s.get(node, 0.0) + seconds

    def still_held(self) -> list[str]:
        now = self._clock()
        return [node for node, until in self._held_until.items() if until > now]

    def frozen(self, nodes: Iterable[str], seconds: float) -> None:
        self._thaw_at |= dict.fromkeys(nodes, self._clock() + seconds)

    def is_frozen(self, node: str) -> bool:
        return node in self._thaw_at and self._thaw_at[node] > self._clock()

    def summing(self) -> None:
        self.turn()
        self._phase.summing_us = self._us(self._clock())

    def summed(self) -> None:
        self._phase.summed_us = self._us(self._clock())

    def close(self, report: PhaseReport) -> None:
        """It puts the phase's times into its report."""
        self.turn()
        phase = self._phase
        phase.us = self._us(self._clock())
        report.ms = phase.us / 1000
        report.blocking_ms, report.slowest = self._slowest
        self._closed.append((phase, self._opened, self.idle_s - self._opened_idle_s, self._trips))
        self._trips = []
        if len(self._closed) == _ADDED_TOGETHER:
            self._add_up()

    def _add_up(self) -> None:
        for phase, opened, idle_s, trips in self._closed:
            phase.trips = [self._split(opened, *trip) for trip in trips]
            totals = self._times.phases.setdefault(phase.slot.phase, PhaseTimes())
            totals.total_ms += phase.us / 1000
            totals.air_ms += max(phase.us / 1000 - idle_s * 1000, 0.0)
            self._times.us = phase.start_us + phase.us
            self._sample.add(phase)
        self._closed.clear()

    def _of(self, node: str) -> NodeTimes:
        if node not in self._times.nodes:
            self._times.nodes[node] = NodeTimes(self.hosts[node])
        return self._times.nodes[node]

    def _us(self, moment: float) -> int:
        return int((moment - self._opened) * 1e6)

    def _block(self, host: str, ms: float) -> None:
        self._times.hosts[host] = self._times.hosts.get(host, 0.0) + ms

    def _split(
        self, opened: float, node: str, sent: float, seconds: float, compute_ms: float | None, idle_s: float
    ) -> Trip:
        """`compute_ms` is the node's own word, so it counts only as far as the round trip has room for it."""
        own = self._of(node)
        compute_s = 0.0
        if compute_ms is not None and compute_ms >= 0:
            compute_s = min(compute_ms / 1000, seconds)
            own.compute_ms = (own.compute_ms or 0.0) + compute_s * 1000
        wire_s = min(seconds - compute_s, idle_s)
        own.wire_ms += wire_s * 1000
        own.round_trips += 1
        return Trip(
            node, int((sent - opened) * 1e6), int(seconds * 1e6), int(compute_s * 1e6), int(wire_s * 1e6)
        )

    def _hold(self, node: str, start: float, seconds: float) -> None:
        if seconds:
            self._of(node).held_ms += seconds * 1000
            self._phase.holds.append(Hold(node, self._us(start), int(seconds * 1e6)))


class InTurn(Stopwatch):
    """For nodes that take turns in the air's own process. There is no wire, and no hold is slept through."""

    def ran(self, node: str, began: float, ended: float) -> None:
        """While a node computes, the phase waits for it alone."""
        seconds = ended - began
        self.idle_s += seconds
        self._trips.append((node, began, seconds, seconds * 1000, 0.0))
        self._of(node).blocking_ms += seconds * 1000
        self._block(self.hosts[node], seconds * 1000)
        self._slowest = max(self._slowest, (seconds * 1000, node))

    def ordered(self, node: str) -> None:
        """The order only joins a queue."""

    def answered(self, node: str, compute_ms: float | None) -> None:
        """`ran` has counted it."""

    def awaited(self, node: str) -> None:
        """`ran` has counted it."""

    def held(self, node: str, seconds: float) -> None:
        """That takes network time only."""
