"""The run's scores again: a second air gets the recorded replies, and a second conductor the reports.

Both are the run's own code, so they follow whatever it can do. What they add is a process that no
scheme has touched. The inbox check is the one that shares no sums with the air.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from hashlib import sha256
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

from msgspec import structs

from airbed.audit.differences import differences
from airbed.audit.findings import Findings
from airbed.audit.recording import Frame, RecordingReader, Round
from airbed.upgrade.recordings import Recording
from airlink.arrays import Complex, herm
from airlink.data_phase import measure, symbols
from airlink.entropy import derive
from airlink.errors import RunFailed
from airlink.incidents import Cause
from airlink.names import BS, ORCHESTRATOR, along, index_of, role_of
from airlink.subcarriers import precode
from airlink.wire.codec import encode
from airlink.wire.control import (
    Absent,
    Admit,
    Begin,
    Done,
    End,
    Open,
    PhaseReport,
    RecordingDigest,
    RunScores,
    Scored,
)
from airlink.wire.messages import AFTER_TRAINING, DATA, DATA_REPORT, Order, Reply, Slot
from airlink.wire.recording import Damaged
from channel_server.rounds.air import Air
from channel_server.rounds.incidents import IncidentLog
from channel_server.score_processes import ScoreProcesses
from orchestrator.conductor import Conductor
from orchestrator.launchers.base import Launcher
from orchestrator.plan import Plan
from orchestrator.tally import BatchResult

_TOLERANCE = 1e-7  # another machine's BLAS rounds differently
_OF_THE_TESTBED = ("ms", "slowest", "blocking_ms", "incidents")  # in a report: no second air repeats these


@dataclass
class RecordedBatch:
    """The orchestrator's side of one batch."""

    drops: range
    path: Path  # of its file
    begun: Done = field(default_factory=Done)
    phases: list[tuple[Open, PhaseReport]] = field(default_factory=list)
    asked: RunScores | None = None
    scored: Scored = field(default_factory=Scored)  # computed again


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
        self._unrepeatable: set[str] = set()  # the scores that cannot be computed here
        self._seen: list[tuple[str, _Delivery]] = []

    def see(self, reader: RecordingReader, frame: Frame) -> None:
        message = frame.message
        if isinstance(message, Order) and not frame.to_air:
            self._seen += [(frame.peer, one) for one in _deliveries(message)]
        elif frame.peer != ORCHESTRATOR:
            return
        elif isinstance(message, Begin):
            self._batch = RecordedBatch(reader.drops, reader.path)
        elif self._batch and (closed := frame.closed):
            if not (self._air and self._batch.phases):
                self._air = self._begin(reader, self._batch)
            self._compare(closed.report, self._close(self._air, closed))
            self._batch.phases.append((closed.request, closed.report))
        elif isinstance(message, RunScores) and self._batch:
            self._batch.asked = message
        elif isinstance(message, Scored) and self._air and self._batch and self._batch.phases:
            self._score(self._air, self._batch, message)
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

    def _score(self, air: Air, batch: RecordedBatch, recorded: Scored) -> None:
        """A score that failed in the run has left nothing to check."""
        if batch.asked is None:
            raise Damaged("it holds scores that were not asked for")
        batch.scored.results = {name: one for name, one in recorded.results.items() if one.failure}
        if any(one.arrays or one.units for one in batch.scored.results.values()):
            raise Damaged("it holds the arrays of a score that failed")
        given = recorded.results.keys() - batch.scored.results.keys()
        request = structs.replace(batch.asked, names=tuple(given - self._unrepeatable))
        again = ScoreProcesses().run(air, request).results if request.names else {}
        for name in (file.name for file in air.settings.score_files if file.name in given):
            if name in again and again[name].failure:
                self._unrepeatable.add(name)
                why = again[name].failure
                self._found.cannot_check(f"{why} It did not fail in the run. Audit with the run's install")
            batch.scored.results[name] = (recorded.results if name in self._unrepeatable else again)[name]

    def _take(self, peer: str, message: object) -> None:
        if peer == ORCHESTRATOR:
            self._answer = message
        elif isinstance(message, Order):
            self._due[peer].update(_deliveries(message))

    def _close(self, air: Air, closed: Round) -> PhaseReport:
        """Here every node is on the air. Who answered, and in time, is the recording's to say."""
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
        again = structs.replace(again, **{name: getattr(recorded, name) for name in _OF_THE_TESTBED})
        for place, how in differences(recorded, again, tolerance=_TOLERANCE):
            text = f"the air's report does not follow from the transmissions: {place} {how}"
            self._found.add(text, None, recorded.slot)
        for node, one in self._seen:
            if one not in self._due[node]:
                slot = Slot(recorded.slot.drop, one.iteration, one.phase)
                text = f"it received a {one.kind} that the air should not have delivered"
                self._found.add(text, node, slot)
        self._seen.clear()


class OffPlan(Exception):
    """The recording holds another run than the scenario asks for."""

    def __init__(self, text: str, slot: Slot | None = None) -> None:
        super().__init__(text)
        self.slot = slot


def conduct(plan: Plan, launcher: Launcher, batches: list[range], start: bool = False) -> list[BatchResult]:
    """Have the real conductor repeat these batches of a recorded run, which did not fail there."""
    conductor = Conductor(plan, launcher, lambda event: None)
    try:
        if start:
            conductor.start(None)
        return [conductor.run(drops) for drops in batches]
    except RunFailed as error:
        raise OffPlan(f"the run should have failed: {str(error).rstrip('.')}") from None


class _Playback(Launcher):
    """The recording, in place of an air."""

    def __init__(self, plan: Plan, batches: list[RecordedBatch]) -> None:
        super().__init__()
        self._plan = plan
        self._batches = iter(batches)
        self._phases: Iterator[tuple[Open, PhaseReport]] = iter(())
        self._scored = Scored()

    def launch(self) -> None:
        """There is nothing to start."""

    def answer_to(self, request: object) -> object:
        if isinstance(request, Begin):
            batch = next(self._batches)
            self._phases = iter(batch.phases)
            self._scored = batch.scored
            return batch.begun
        if isinstance(request, RunScores):
            return self._scored
        if not isinstance(request, Open | End):
            return Absent() if isinstance(request, Admit) else Done()
        recorded = next(self._phases, None)
        if isinstance(request, End):
            if recorded:
                raise OffPlan("the recording goes on where the scenario ends", recorded[0].slot)
            return RecordingDigest()
        if recorded is None:
            raise OffPlan("the scenario asks for this phase, and the recording has ended", request.slot)
        opened, report = recorded
        if difference := next(differences(opened, request), None):
            place, how = difference
            raise OffPlan(f"the phase is not the one that the scenario asks for: {place} {how}", opened.slot)
        for node in self._plan.faults.down(opened.slot.iteration):
            if role_of(node) == opened.sender and report.heard[index_of(node)]:
                raise OffPlan(f"{node} was heard, though a fault had taken it off the air", opened.slot)
        return report


def play(plan: Plan, batches: list[RecordedBatch], recordings: Mapping[Path, Recording]) -> list[BatchResult]:
    """The run's results again. Each file of the recording had a conductor of its own. Raises OffPlan."""
    parts = []
    for path, of_file in groupby(batches, lambda batch: batch.path):
        own = list(of_file)
        as_run = replace(plan, power_margin=recordings[path].power_margin)
        parts += conduct(as_run, _Playback(plan, own), [batch.drops for batch in own])
    return parts


class DataCheck:
    """The data phase, held against its rules. A UE measures its own SINR, and a scheme could bend that."""

    def __init__(self, found: Findings) -> None:
        self._found = found
        self._blocks: dict[str, Complex] = {}  # what each UE received

    def see(self, reader: RecordingReader, frame: Frame) -> None:
        if isinstance(order := frame.message, Order) and order.slot.phase == DATA_REPORT:
            for block in order.blocks:
                if block.phase == DATA:
                    self._blocks[frame.peer] = block.Y
        elif frame.closed and frame.closed.request.slot.phase in AFTER_TRAINING:
            request, replies, report = frame.closed
            phase = request.slot.phase
            refused = {one.node for one in report.incidents if one.why == Cause.TRANSMISSION_REFUSED}
            replies = {node: reply for node, reply in replies.items() if node not in refused}
            if phase == DATA:
                self._blocks.clear()
            if phase == DATA_REPORT:
                wrong = self._other_reports(reader, replies)
                text = "it reports other than what it received"
            else:
                wrong = _other_blocks(reader, replies)
                text = f"its block is not its {'W' if phase == DATA else 'x'} times the test symbols"
            for node in wrong:
                self._found.add(text, node, request.slot)

    def _other_reports(self, reader: RecordingReader, replies: dict[str, Reply]) -> Iterator[str]:
        for node, reply in replies.items():
            v = reply.feedback
            Y = self._blocks.get(node)
            due = {}
            if v is not None and Y is not None:
                due = measure(_symbols(reader, node), herm(v) @ Y, reader.setup.subcarriers)
            if any(differences(reply.scalars, due, "", _TOLERANCE)):
                yield node


def _other_blocks(reader: RecordingReader, replies: dict[str, Reply]) -> Iterator[str]:
    sent = _symbols(reader)
    for node, reply in replies.items():
        at_bs = role_of(node) == BS
        precoder = reply.feedback if at_bs else reply.uplink
        own = sent if at_bs else _symbols(reader, node)
        if precoder is not None and any(differences(reply.X, precode(precoder, own), "", _TOLERANCE)):
            yield node


def _symbols(reader: RecordingReader, ue: str | None = None) -> Complex:
    """Of every stream, or of that UE's."""
    key = derive(reader.air_settings.key, "shared")
    return symbols(reader.setup, key, reader.drops, None if ue is None else index_of(ue))
