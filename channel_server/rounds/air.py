"""The air's state machine: who is on the air, which phase is open, and when it closes.

It has no socket and reads no clock. Its caller passes in each message and the time, and gives it a
function to send with.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from airlink.entropy import derive
from airlink.incidents import Cause, IncidentKind
from airlink.names import AIR, ORCHESTRATOR
from airlink.states import Change, NodeState
from airlink.wire.codec import encode
from airlink.wire.control import (
    Absent,
    Admit,
    Begin,
    Configure,
    Done,
    End,
    Open,
    PhaseReport,
    RecordingDigest,
    Supplied,
    Suspend,
)
from airlink.wire.messages import DOWNLINK, FEEDBACK, UPLINK, Failure, Order, Reply, Statistics, Welcome
from airlink.wire.recording import Entry, Recorder
from channel_server.rounds.batch import Batch
from channel_server.rounds.inboxes import Inboxes
from channel_server.rounds.incidents import IncidentLog
from channel_server.rounds.link_faults import TX, LinkFaults
from channel_server.rounds.traces import TraceStore
from channel_server.rounds.validation import Refused, ReplyValidator

Send = Callable[[str, object], None]


@dataclass
class _Phase:
    request: Open
    opened_at: float
    progress_at: float
    hold_until: float
    waiting: set[str] = field(default_factory=set)
    answered: set[str] = field(default_factory=set)
    replies: dict[str, Reply] = field(default_factory=dict)
    lost: set[str] = field(default_factory=set)
    slowest: str = ""
    closed: PhaseReport | None = None


class Air:
    """`recorded` gives a batch's channels or set-ups in place of the air's file, for an audit."""

    def __init__(
        self,
        config: Configure,
        send: Send,
        incidents: IncidentLog,
        recorded: Callable[[range], list[Supplied]] | None = None,
    ) -> None:
        self.setup = config.setup
        self.settings = config.air_settings
        self._storage = config.storage
        self._send = send
        self._incidents = incidents
        self._recorded = recorded
        self._validator = ReplyValidator(self.setup, self.settings.backhaul)
        self._faults = LinkFaults(self.settings)
        self.states = dict.fromkeys(self.setup.nodes, NodeState.AWAITED)
        # A node has at most one unanswered order, so one that stops reading takes no more memory.
        self.owed: dict[str, tuple[Order, float]] = {}
        self._batch: Batch | None = None
        self._informed: set[str] = set()  # the nodes that hold this batch's statistics
        self._traces: TraceStore | None = None
        self._phase: _Phase | None = None
        self._admitting: tuple[Admit, float] | None = None
        self.recorder: Recorder | None = None
        if self._storage and self._storage.recording:
            self.recorder = Recorder(Path(self._storage.folder, "recording", self._storage.recording))

    def welcome(self, node: str) -> None:
        """A node with no state has joined."""
        self.depart(node, "replaced by a new process")
        self.owed.pop(node, None)
        self._send_welcome(node)
        self.reconnect(node)

    def reconnect(self, node: str) -> None:
        """A node is there on a new connection, so its order or its reply may have been lost."""
        if self._change(node, Change.JOIN) and self._batch and not self._admitting:
            self._incidents.note(IncidentKind.JOINED, node, "it has come back")
        if node in self.owed:
            self._send(node, self.owed[node][0])

    def depart(self, node: str, why: str) -> None:
        if self.listens(node):  # one that has fallen silent was reported then
            self._incidents.note(IncidentKind.LOST, node, why)
        self._change(node, Change.LEAVE)
        if self._phase and node in self._phase.waiting:
            self._phase.waiting.remove(node)
            self._incidents.miss(node, Cause.LOST)

    @property
    def busy(self) -> bool:
        """Whether it has not yet answered the orchestrator's last request."""
        return bool(self._phase or self._admitting)

    def listens(self, node: str) -> bool:
        return self.states[node] is NodeState.LIVE

    def request(self, message: object, now: float) -> None:
        """Take a request from the orchestrator. Its answer is sent at once or by a later `tick`."""
        if self.busy:
            self._send(ORCHESTRATOR, Failure("The air got a request before it had answered the last."))
        elif isinstance(message, Open) and self._batch:
            self._open(message, self._batch, now)
        elif isinstance(message, Admit):
            self._admitting = message, now + message.wait_s
            for node in message.nodes:
                self._release(node)
        elif isinstance(message, Suspend):
            for node in message.nodes:
                self.states[node] = self.states[node].after(message.how)
            self._send(ORCHESTRATOR, Done())
        elif isinstance(message, Begin):
            self._begin(range(message.drop, message.drop + message.drops))
        elif isinstance(message, End) and self._batch:
            if self._storage and self._storage.save_state:
                self._batch.save_state(Path(self._storage.folder))
            if self._storage and self._traces:
                self._traces.save(Path(self._storage.folder))
            self._send(ORCHESTRATOR, self.recorder.seal() if self.recorder else RecordingDigest())
        else:
            self._send(ORCHESTRATOR, Failure(f"The air cannot take {type(message).__name__} now."))

    def receive(self, node: str, message: object, now: float) -> None:
        """Take a message from a node that has joined."""
        phase = self._phase
        if isinstance(message, Failure):
            self._send(ORCHESTRATOR, Failure(message.text[-20_000:]))
        elif not isinstance(message, Reply):
            self._incidents.refuse(node, "not a node's message")
        elif node not in self.owed or self.owed[node][0].slot != message.slot:
            again = phase and node in phase.answered and message.slot == phase.request.slot
            self._incidents.refuse(node, "second transmission" if again else "out of phase")
        else:
            del self.owed[node]
            if message.denied:
                self._incidents.deny(node, message.denied)
            if not self.listens(node) and self._change(node, Change.ANSWER):
                self._incidents.note(IncidentKind.JOINED, node, "it answers again")
            if phase and node in phase.waiting and message.slot == phase.request.slot:
                self._accept(node, message, phase, now)
            else:
                self._incidents.refuse(node, Cause.AFTER_CLOSING)
                if phase and node in phase.waiting:
                    self._order(node, phase.request, now)

    def prepare(self) -> None:
        """Do ahead what closing the open phase needs, while the nodes compute."""
        if self._batch and self._phase and self._phase.request.kind in (DOWNLINK, UPLINK):
            self._batch.noise(self._phase.request)

    def due(self) -> float | None:
        """When `tick` next has something to do, if no message comes first."""
        if self._admitting:
            return self._admitting[1] if any(self._awaited(self._admitting[0])) else 0.0
        phase = self._phase
        if phase is None:
            return None
        if not phase.waiting:
            return phase.hold_until
        if self.settings.realtime:
            return phase.opened_at + self.settings.deadline_s
        return phase.progress_at + self.settings.timeout_s

    def tick(self, now: float) -> None:
        due = self.due()
        phase = self._phase
        if due is None or now < due:
            return
        if self._admitting:
            absent = tuple(self._awaited(self._admitting[0]))
            self._admitting = None
            self._send(ORCHESTRATOR, Absent(absent))
        elif phase and self._batch:
            if phase.closed is None:
                self._expire(phase, now)
                phase.closed, hold_s = self._batch.close(phase.request, phase.replies, phase.lost)
                phase.hold_until = now + hold_s
                if self._traces and self.settings.tolerance and phase.closed.settled is not None:
                    self._traces.stop_tracing(phase.closed.settled, phase.request.slot.iteration)
            if now >= phase.hold_until:
                closed = phase.closed
                self._phase = None
                closed.ms = (now - phase.opened_at) * 1000
                closed.slowest = phase.slowest
                closed.incidents = self._incidents.drain()
                self._send(ORCHESTRATOR, closed)

    def close(self) -> None:
        self._batch = None  # it refers back to the air, so its arrays would wait for the cycle collector
        if self.recorder:
            self.recorder.close()

    def _change(self, node: str, change: Change) -> bool:
        """Whether the node's state is another now."""
        before = self.states[node]
        self.states[node] = before.after(change)
        return self.states[node] is not before

    def _awaited(self, request: Admit) -> Iterator[str]:
        return (node for node in request.nodes if self.states[node] is NodeState.AWAITED)

    def _release(self, node: str) -> None:
        if self.states[node] is NodeState.RESET:
            self.owed.pop(node, None)
        if self.states[node] in (NodeState.RESET, NodeState.RESET_LOST):
            self._send_welcome(node)  # it forgets its state, as if it were a new process
        self._change(node, Change.RELEASE)

    def _send_welcome(self, node: str) -> None:
        key = self.settings.key
        self._informed.discard(node)
        self._send(
            node,
            Welcome(self.setup, derive(key, "shared"), derive(key, "own", node), self.settings.timeout_s),
        )

    def _begin(self, drops: range) -> None:
        if len(drops) > 1 and any(fault.independent for fault in self.settings.faults):
            self._send(ORCHESTRATOR, Failure("A fault with independent=true needs batches of one drop."))
            return
        self._informed.clear()
        self._batch = None  # free the last batch first
        self._batch = Batch(
            self.setup,
            self.settings,
            drops,
            Inboxes(self._faults, self._incidents, self.listens),
            self._incidents,
            self._recorded(drops) if self._recorded and self.settings.file else None,
        )
        if self._storage and self._storage.trace_shape:
            self._traces = TraceStore(drops, self._storage.trace_shape)
        picked = self._batch.medium.picked
        if self.recorder and self.settings.file:
            for supplied in self._batch.medium.supplied():
                self.recorder.note(Entry(True, AIR, encode(supplied)))
        self._send(ORCHESTRATOR, Done(picked))

    def _open(self, request: Open, batch: Batch, now: float) -> None:
        self._phase = phase = _Phase(request, now, now, now)
        for node in batch.names[request.sender]:
            if not self.listens(node):
                self._incidents.miss(node, self.states[node].excuse)
                batch.inboxes.collect(node, request.slot.iteration)
                continue
            phase.waiting.add(node)
            if node not in self.owed:  # else it is ordered when its late reply comes
                self._order(node, request, now)

    def _order(self, node: str, request: Open, now: float) -> None:
        batch = self._batch
        assert batch is not None
        settled = None if self.settings.tolerance is None else batch.board.settled
        blocks, parcels = batch.inboxes.collect(node, request.slot.iteration)
        order = Order(
            request.slot,
            len(batch.drops),
            request.kind,
            request.score,
            request.beta,
            settled,
            blocks,
            parcels,
            self._statistics(node, batch) if self.setup.statistics else None,
        )
        self.owed[node] = order, now
        self._send(node, order)

    def _statistics(self, node: str, batch: Batch) -> Statistics | None:
        """A node gets them once in a batch, and again when it has lost its state."""
        if node in self._informed or batch.medium.large_scale is None:
            return None
        self._informed.add(node)
        return batch.medium.large_scale.statistics(node)

    def _accept(self, node: str, reply: Reply, phase: _Phase, now: float) -> None:
        assert self._batch is not None
        phase.waiting.remove(node)
        phase.answered.add(node)
        phase.progress_at = now
        phase.slowest = node
        try:
            self._validator.check(node, reply, phase.request, len(self._batch.drops))
        except Refused as why:
            self._incidents.refuse_transmission(node, str(why))
            return
        phase.replies[node] = reply
        if self._traces:
            for trace in reply.traces:
                self._traces.note(node, trace)
        if self.settings.faults and phase.request.kind != FEEDBACK and (reply.X is not None or reply.parcels):
            lost, hold_s, _ = self._faults.effect(node, reply.slot, TX)
            arrival = now + hold_s
            deadline = phase.opened_at + self.settings.deadline_s
            if lost is Cause.TRANSMISSION_LATE or (self.settings.realtime and arrival > deadline):
                lost = Cause.TRANSMISSION_LATE
                arrival = deadline
            phase.hold_until = max(phase.hold_until, arrival)
            if lost:
                phase.lost.add(node)
                self._incidents.miss(node, lost)

    def _expire(self, phase: _Phase, now: float) -> None:
        """The deadline has passed for whoever is still awaited."""
        for node in phase.waiting:
            self._incidents.miss(node, Cause.TRANSMISSION_LATE)
            if now >= self.owed[node][1] + self.settings.timeout_s:
                self._change(node, Change.LEAVE)
                self._incidents.note(IncidentKind.LOST, node, f"no answer in {self.settings.timeout_s:g} s")
        phase.waiting.clear()
