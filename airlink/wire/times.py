"""Testbed time, as the air measures it and hands it to the orchestrator. No node is sent any of it.

Every moment is by the air's clock. A node only says how long it has computed, so no two clocks need agree.
"""

import heapq
from collections.abc import Iterable

from msgspec import Struct, field

from airlink.wire.messages import Message, Slot

MOST_SPANS = 20_000  # phases, trips and holds that are kept of a run, however long or large it is


class Trip(Struct, array_like=True, gc=False):
    """An order and its reply. What its two parts leave of `us`, the reply has waited for the air."""

    node: str
    start_us: int  # since its phase opened
    us: int
    compute_us: int
    wire_us: int


class Hold(Struct, array_like=True, gc=False):
    """A fault holds a node, or a message of its own or for it."""

    node: str
    start_us: int  # since its phase opened
    us: int


class TimedPhase(Struct):
    slot: Slot
    start_us: int  # since the batch began, or in a run folder since the first batch did
    us: int = 0
    ordered_us: int = 0  # since it opened, as the next two: when the first orders were out
    summing_us: int = 0  # when the air began to sum, deliver and score
    summed_us: int = 0
    trips: list[Trip] = field(default_factory=list)
    holds: list[Hold] = field(default_factory=list)

    @property
    def spans(self) -> int:
        return 1 + len(self.trips) + len(self.holds)


class PhaseSample:
    """The first phases, and the slowest of those that follow. Each kind has half of the room."""

    def __init__(self, phases: Iterable[TimedPhase] = ()) -> None:
        self._first: list[TimedPhase] = []
        self._slowest: list[tuple[int, int, TimedPhase]] = []  # a heap
        self._first_room = self._slowest_room = MOST_SPANS // 2
        self._added = 0
        for phase in phases:
            self.add(phase)

    def add(self, phase: TimedPhase) -> None:
        if self._first_room > 0:
            self._first_room -= phase.spans
            self._first.append(phase)
            return
        self._added += 1
        self._slowest_room -= phase.spans
        heapq.heappush(self._slowest, (phase.us, self._added, phase))
        while self._slowest_room < 0 and self._slowest[1:]:
            self._slowest_room += heapq.heappop(self._slowest)[2].spans

    @property
    def phases(self) -> list[TimedPhase]:
        """In the order in which they ran."""
        return self._first + [phase for *_, phase in sorted(self._slowest, key=lambda one: one[1])]


class NodeTimes(Struct):
    host: str
    compute_ms: float | None = None  # None from a node that does not say
    wire_ms: float = 0.0
    held_ms: float = 0.0
    blocking_ms: float = 0.0  # for which the air had nothing to do but wait for this node
    round_trips: int = 0


class PhaseTimes(Struct):
    total_ms: float = 0.0
    air_ms: float = 0.0  # the air's own work; it waited for the rest


class AskTimes(Message):
    """Asks for the times of the batch that has ended."""


class BatchTimes(Message):
    us: int = 0  # from its beginning to the close of its last phase
    nodes: dict[str, NodeTimes] = field(default_factory=dict)
    hosts: dict[str, float] = field(default_factory=dict)  # the ms for which only its nodes were awaited
    phases: dict[str, PhaseTimes] = field(default_factory=dict)
    sample: list[TimedPhase] = field(default_factory=list)


class Frozen(Message):
    """A fault has stopped these nodes from now on. It changes only how their times are counted."""

    nodes: tuple[str, ...]
    ms: float


class Stalled(Message):
    """A sign of life for the orchestrator, from an air whose phase has been open for long."""

    slot: Slot
    ms: float
    nodes: tuple[str, ...]  # those that it waits for
    held: bool  # a fault holds all of them, or their messages
