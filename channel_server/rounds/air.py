"""The air's state machine: who is on the air, which phase is open, and when it closes.

It has no socket and reads no clock. Its caller passes in each message and the time, and gives it a
function to send with.
"""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

from airlink.entropy import derive
from airlink.incidents import Cause, IncidentKind
from airlink.names import AIR, ORCHESTRATOR, along
from airlink.states import Change, NodeState
from airlink.wire.codec import encode
from airlink.wire.control import (
    Absent,
    Admit,
    Amend,
    Begin,
    Configure,
    Done,
    End,
    Inspect,
    Open,
    RecordingDigest,
    Supplied,
    Suspend,
)
from airlink.wire.messages import (
    DOWNLINK,
    PLANNING,
    UPLINK,
    Failure,
    Order,
    Reply,
    Welcome,
)
from airlink.wire.recording import Entry, Recorder
from channel_server.rounds.batch import Batch
from channel_server.rounds.inboxes import Inboxes
from channel_server.rounds.incidents import IncidentLog
from channel_server.rounds.link_faults import LinkFaults
from channel_server.rounds.open_phase import OpenPhase
from channel_server.rounds.plans import Plans
from channel_server.rounds.traces import TraceStore
from channel_server.rounds.validation import Refused, ReplyValidator

Send = Callable[[str, object], None]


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
        self._plans = Plans(-1)
        self._traces: TraceStore | None = None
        self._phase: OpenPhase | None = None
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
        elif isinstance(message, Amend):
            self._amend(message)
        elif isinstance(message, Inspect) and self._batch:
            self._send(ORCHESTRATOR, self._batch.carriers())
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
            self._batch.prepare(self._phase.request)

    def due(self) -> float | None:
        """When `tick` next has something to do, if no message comes first."""
        if self._admitting:
            return self._admitting[1] if any(self._awaited(self._admitting[0])) else 0.0
        return self._phase.due(self.settings) if self._phase else None

    def tick(self, now: float) -> None:
        due = self.due()
        phase = self._phase
        if due is None or now < due:
            return
        if self._admitting:
            absent = tuple(self._awaited(self._admitting[0]))
            self._admitting = None
            self._send(ORCHESTRATOR, Absent(absent))
        elif phase and self._batch and phase.queue:
            self._expire(phase, now)
            self._call(phase, self._batch, now)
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
        if len(drops) > 1 and self.settings.needs_single_drops:
            self._send(ORCHESTRATOR, Failure("This run's independent faults need batches of one drop."))
            return
        self._informed.clear()
        if (number := drops.start // self.settings.realisations) != self._plans.number:
            self._plans = Plans(number)
        self._batch = None  # free the last batch first
        self._batch = Batch(
            self.setup,
            self.settings,
            drops,
            Inboxes(self._faults, self._incidents, self.listens, self._plans),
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

    def _amend(self, amendment: Amend) -> None:
        self.settings = replace(self.settings, faults=amendment.faults)
        self._faults.plan(amendment.faults)
        if self._traces:
            self._traces.shorten(amendment.trace_shape[1])
        self._send(ORCHESTRATOR, Done())

    def _open(self, request: Open, batch: Batch, now: float) -> None:
        if request.kind == PLANNING and self._plans.closed:
            self._send(ORCHESTRATOR, Failure("A set-up cannot be planned once its drops have begun."))
            return
        self._plans.closed = request.kind != PLANNING
        self._phase = OpenPhase(
            request, now, now, now, queue=deque(along(batch.names[request.sender], request.chain))
        )
        self._call(self._phase, batch, now)

    def _call(self, phase: OpenPhase, batch: Batch, now: float) -> None:
        """Order the senders whose turn it is: all of them, or in a chain the next that is on the air."""
        request = phase.request
        phase.turn_at = phase.progress_at = now
        while phase.queue and not (request.chain and phase.waiting):
            node = phase.queue.popleft()
            if not self.listens(node):
                self._incidents.miss(node, self.states[node].excuse)
                batch.inboxes.collect(node, request.slot.iteration)
                continue
            if phase.passing:
                held_s = batch.inboxes.deliver(request, phase.passed_to(node))
                phase.hold_until = max(phase.hold_until, now) + held_s
            phase.waiting.add(node)
            if node not in self.owed:  # else it is ordered when its late reply comes
                self._order(node, request, now)

    def _drops_in(self, request: Open) -> int:
        """Planning is for the set-up, so its arrays have one row, whatever the batch."""
        assert self._batch is not None
        return 1 if request.kind == PLANNING else len(self._batch.drops)

    def _order(self, node: str, request: Open, now: float) -> None:
        batch = self._batch
        assert batch is not None
        planning = request.kind == PLANNING
        order = Order(request.slot, self._drops_in(request), request.kind, request.score, request.beta)
        if not planning:
            order.settled = None if self.settings.tolerance is None else batch.board.settled
            order.blocks, order.parcels = batch.inboxes.collect(node, request.slot.iteration)
        # These come with each order of planning, then once in a batch, and again after a loss of state.
        if self.setup.statistics and batch.medium.large_scale and node not in self._informed:
            order.statistics = batch.medium.large_scale.statistics(node)
            order.plan = self._plans.of(node)
            if planning:
                order.statistics = order.statistics.of_first_drop()
            else:
                self._informed.add(node)
        self.owed[node] = order, now
        self._send(node, order)

    def _accept(self, node: str, reply: Reply, phase: OpenPhase, now: float) -> None:
        phase.note_answer(node, now)
        try:
            self._validator.check(node, reply, phase.request, self._drops_in(phase.request))
        except Refused as why:
            self._incidents.refuse_transmission(node, str(why))
            return
        if self._traces and phase.request.kind != PLANNING:
            for trace in reply.traces:
                self._traces.note(node, trace)
        if causes := phase.take(node, reply, now, self.settings, self._faults):
            self._incidents.lose(node, reply.slot.drop, causes)

    def _expire(self, phase: OpenPhase, now: float) -> None:
        """The deadline has passed for whoever is still awaited."""
        for node in phase.waiting:
            self._incidents.miss(node, Cause.TRANSMISSION_LATE)
            if now >= self.owed[node][1] + self.settings.timeout_s:
                self._change(node, Change.LEAVE)
                self._incidents.note(IncidentKind.LOST, node, f"no answer in {self.settings.timeout_s:g} s")
        phase.waiting.clear()
