"""A run whose nodes shared the air's process, run again with the recorded replies in place of the scheme.

There a scheme can reach the air. It could have it withhold a message, restart a node, or put a message in the
last digits of a block, and a replay would take that for the node's inbox. But such a run has no real time in
it. So an air that no scheme has touched must send each node the very same frames.
"""

from collections import defaultdict, deque
from dataclasses import dataclass, field, replace
from pathlib import Path

from airbed.audit.differences import differences
from airbed.audit.findings import Findings
from airbed.audit.folder.rescoring import OffPlan, conduct
from airbed.audit.recording import Evidence, Frame, RecordingReader, Span
from airbed.config.job import Job
from airlink.names import AIR, ORCHESTRATOR, is_node
from airlink.wire.codec import decode, encode
from airlink.wire.control import Configure, End, RunScores, Scored, Supplied
from airlink.wire.messages import Hello, Order, Slot, Welcome
from channel_server.rounds.air import Air
from channel_server.rounds.incidents import IncidentLog
from orchestrator.launchers.memory import Memory
from orchestrator.plan import Plan


@dataclass
class _Traffic:
    """Where the frames of one file of the recording lie."""

    received: dict[str, deque[Span]] = field(default_factory=lambda: defaultdict(deque))  # by node
    replies: dict[tuple[str, Slot], Span] = field(default_factory=dict)
    supplied: dict[range, list[Span]] = field(default_factory=lambda: defaultdict(list))  # by batch
    batches: list[range] = field(default_factory=list)


class Rerun:
    def __init__(self, evidence: Evidence, found: Findings) -> None:
        self._evidence = evidence
        self._found = found
        self._traffic: dict[Path, _Traffic] = defaultdict(_Traffic)
        self._over_sockets: set[Path] = set()

    @property
    def shared(self) -> list[Path]:
        """The files of the recording whose nodes had no processes of their own."""
        return [path for path in self._evidence.recordings if path not in self._over_sockets]

    def see(self, reader: RecordingReader, frame: Frame) -> None:
        if isinstance(frame.message, Hello) and not self._evidence.always_shared:
            self._over_sockets.add(reader.path)
        if reader.path in self._over_sockets or self._evidence.trusted:
            return
        traffic = self._traffic[reader.path]
        if frame.peer == AIR:
            traffic.supplied[reader.drops].append(frame.span)
        elif frame.peer == ORCHESTRATOR and isinstance(frame.message, End):
            traffic.batches.append(reader.drops)
        elif frame.asked_for:
            traffic.replies[frame.peer, reader.ordered[frame.peer]] = frame.span
        elif is_node(frame.peer) and not frame.to_air:
            traffic.received[frame.peer].append(frame.span)

    def compare(self, job: Job) -> None:
        """Raises OffPlan where the recording holds another run."""
        evidence = self._evidence
        files = [path for path in self.shared if not (evidence.trusted or evidence.recordings[path].release)]
        if files and not evidence.resumed:
            due = set(replace(job, batch=evidence.summary.batch).batches())
            if any(batch not in due for path in files for batch in self._traffic[path].batches):
                raise OffPlan("its drops ran in other batches than the run's")
        for path in files:
            plan = self._plan(job, path)
            traffic = self._traffic[path]
            with path.open("rb") as file:
                launcher = _RecordedNodes(plan, traffic, file.fileno())
                conduct(plan, launcher, traffic.batches, start=True)
            if overfed := [node for node, left in traffic.received.items() if left]:
                raise OffPlan(f"{overfed[0]} received more than an untouched air sends it")
            if launcher.rounded:
                text = "the last digits of what it received are not those that an untouched air sends"
                evidence.note_rounding(self._found, text, *launcher.rounded)

    def _plan(self, job: Job, path: Path) -> Plan:
        """What a node is told comes from the folder, which the scheme's process did not write."""
        evidence = self._evidence
        air_settings = evidence.recordings[path].config.air_settings
        if not evidence.resumed:
            air_settings = replace(air_settings, timeout_s=job.plan.air_settings.timeout_s)
        setup = replace(job.plan.setup, modules=evidence.origin.modules if evidence.origin else {})
        return replace(job.plan, setup=setup, air_settings=air_settings)


class _RecordedNodes(Memory):
    def __init__(self, plan: Plan, traffic: _Traffic, file: int) -> None:
        super().__init__(plan)
        self._traffic = traffic
        self._file = file
        self._last_order: dict[str, bytes] = {}
        self.rounded: tuple[str, Slot | None] | None = None  # where a frame first differed, only so little

    def answer_to(self, request: object) -> object:
        if isinstance(request, RunScores):  # no node hears of those
            return Scored()
        return super().answer_to(request)

    def _make_air(self, config: Configure) -> Air:
        return Air(config, self._send, IncidentLog(), self._supplied)

    def _supplied(self, drops: range) -> list[Supplied]:
        messages = (decode(span.read(self._file)) for span in self._traffic.supplied[drops])
        return [message for message in messages if isinstance(message, Supplied)]

    def _make_node(self, name: str, welcome: Welcome) -> None:
        """The recording answers for it."""

    def _reply_of(self, name: str, order: Order) -> object:
        if (name, order.slot) not in self._traffic.replies:
            raise OffPlan(f"{name} gave no answer, with no fault to explain it", order.slot)
        return decode(self._traffic.replies[name, order.slot].read(self._file))

    def _record(self, to_air: bool, name: str, message: object) -> None:
        if to_air or name == ORCHESTRATOR or (due := encode(message)) == self._last_order.get(name):
            return  # the recording's reader also skips an order that is sent again
        slot = None
        if isinstance(message, Order):
            slot = message.slot
            self._last_order[name] = due
        if not (left := self._traffic.received[name]):
            raise OffPlan(f"{name} received less than an untouched air sends it", slot)
        if (got := left.popleft().read(self._file)) != due:
            if difference := next(differences(decode(got), decode(due)), None):
                place, how = difference
                raise OffPlan(f"{name} did not receive what an untouched air sends it: {place} {how}", slot)
            self.rounded = self.rounded or (name, slot)
