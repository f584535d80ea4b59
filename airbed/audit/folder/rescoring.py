"""A second air, in the auditor's process, which gets the recorded replies and scores them again.

It is the air's own code, so it follows whatever the air can do. What it adds is a process that no
scheme has touched. The inbox check is the one that shares no sums with the air.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from hashlib import sha256
from pathlib import Path
from typing import NamedTuple

from msgspec import structs

from airbed.audit.differences import differences
from airbed.audit.findings import Findings
from airbed.audit.recording.reader import Frame, RecordingReader, Round
from airlink.incidents import Cause
from airlink.names import BS, ORCHESTRATOR, along, role_of
from airlink.wire.codec import encode
from airlink.wire.control import Begin, Done, End, Open, PhaseReport
from airlink.wire.messages import Order, Reply, Slot
from airlink.wire.recording import Damaged
from channel_server.rounds.air import Air
from channel_server.rounds.incidents import IncidentLog

_TOLERANCE = 1e-7  # another machine's BLAS rounds differently


@dataclass
class RecordedBatch:
    """The orchestrator's side of one batch."""

    drops: range
    path: Path  # of its file
    begun: Done = field(default_factory=Done)
    phases: list[tuple[Open, PhaseReport]] = field(default_factory=list)


class _Delivery(NamedTuple):
    kind: str
    iteration: int
    phase: str
    which: object  # a block's age and the drops that it misses, or the digest of a parcel with its sender


def _deliveries(order: Order) -> Iterator[_Delivery]:
    """The inbox check looks inside the blocks. Nothing else looks inside the parcels."""
    for block in order.blocks:
        missed = None if block.missed is None else block.missed.tobytes()
        yield _Delivery("block", block.iteration, block.phase, (block.age, missed))
    for parcel in (*order.parcels, *order.plan):
        alone = encode(Reply(Slot(0, 0, ""), parcels=(parcel,)))
        yield _Delivery("parcel", parcel.iteration, parcel.phase, sha256(alone).digest())


class Rescoring:
    """It leaves each batch's state and traces in `scratch`, as the air does in a run folder."""

    def __init__(self, found: Findings, scratch: Path) -> None:
        self._found = found
        self._scratch = scratch
        self.batches: list[RecordedBatch] = []
        self._air: Air | None = None
        self._path: Path | None = None  # the file that it follows; it keeps a plan from batch to batch
        self._batch: RecordedBatch | None = None
        self._answer: object = None
        self._due: dict[str, set[_Delivery]] = defaultdict(set)  # by receiver
        self._seen: list[tuple[str, _Delivery]] = []

    def see(self, reader: RecordingReader, frame: Frame) -> None:
        message = frame.message
        if isinstance(message, Order) and not frame.to_air:
            self._seen += [(frame.peer, one) for one in _deliveries(message)]
        elif frame.peer != ORCHESTRATOR:
            return
        elif isinstance(message, Begin):
            self._batch = RecordedBatch(reader.drops, reader.path)
        elif self._batch and (closed := reader.closed_by(frame)):
            assert isinstance(message, PhaseReport)
            if not (self._air and self._batch.phases):
                self._air = self._begin(reader, self._batch)
            self._compare(message, self._close(self._air, closed))
            self._batch.phases.append((closed.request, message))
        elif isinstance(message, End) and self._air and self._batch and self._batch.phases:
            self._air.request(message, 0.0)
            self.batches.append(self._batch)
            self._batch = None

    def _begin(self, reader: RecordingReader, batch: RecordedBatch) -> Air:
        storage = reader.config.storage
        air = self._air
        if air is None or self._path != reader.path:
            storage = storage and replace(storage, folder=str(self._scratch), recording=None)
            config = structs.replace(reader.config, storage=storage)
            air = Air(config, self._take, IncidentLog(), lambda _: reader.supplied)
            self._path = reader.path
        for node in reader.setup.nodes:
            air.welcome(node)
        air.request(Begin(batch.drops.start, len(batch.drops)), 0.0)
        if not isinstance(self._answer, Done):
            raise Damaged("it holds a batch that the air refuses")
        batch.begun = self._answer
        self._due.clear()
        return air

    def _take(self, peer: str, message: object) -> None:
        if peer == ORCHESTRATOR:
            self._answer = message
        elif isinstance(message, Order):
            self._due[peer].update(_deliveries(message))

    def _close(self, air: Air, closed: Round) -> PhaseReport:
        """Here every node is on the air. Who answered, and in time, is the recording's to say."""
        assert closed.report is not None
        late = {one.node for one in closed.report.incidents if one.why == Cause.TRANSMISSION_LATE}
        self._answer = None
        air.request(closed.request, 0.0)
        for node in along(air.setup.nodes, closed.request.chain):
            if node in closed.replies:
                air.receive(node, closed.replies[node], 2 * air.settings.deadline_s if node in late else 0.0)
            elif role_of(node) == closed.request.sender:
                air.welcome(node)  # so that the air waits for it no longer
            if closed.request.chain and role_of(node) == BS:
                air.tick(0.0)  # it calls the next
        while self._answer is None and (due := air.due()) is not None:
            air.tick(due)
        if not isinstance(self._answer, PhaseReport):
            raise Damaged("it holds a phase that the air refuses")
        return self._answer

    def _compare(self, recorded: PhaseReport, again: PhaseReport) -> None:
        again = structs.replace(again, ms=recorded.ms, slowest=recorded.slowest, incidents=recorded.incidents)
        for place, how in differences(recorded, again, tolerance=_TOLERANCE):
            text = f"the air's report does not follow from the transmissions: {place} {how}"
            self._found.add(text, None, recorded.slot)
        for node, one in self._seen:
            if one not in self._due[node]:
                slot = Slot(recorded.slot.drop, one.iteration, one.phase)
                self._found.add(
                    f"it received a {one.kind} that the air should not have delivered", node, slot
                )
        self._seen.clear()
