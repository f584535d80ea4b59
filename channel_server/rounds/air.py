"""The air's state machine: who is on the air, which phase is open, and when it closes.

It has no socket and reads no clock. Its caller gives it a function to send with, passes in each message with
the time, and calls `tick` by the time that `due` names. So every back end and the audit run this same class.

The orchestrator makes one request at a time. `Begin` starts a batch of drops, and `End` saves it. `Suspend`
takes nodes off the air, and `Admit` lets them on and waits for them to join. Each node has one state from
the table in `airlink.states`, and only a live node sends or hears.

`Open` starts a phase. Each live sender gets an order, which carries all that it has received since its last.
They are ordered at once, or one by one in a chain. A node has at most one unanswered order, and a reply
counts only if it names that order's slot. Any other is refused, so a late block never enters a later phase.

The phase closes when all have replied, or when time is up: the deadline in a real-time run, and otherwise a
time-out since the last reply. Whoever has not replied has missed it, and is lost once its order is as old as
the time-out. `Batch` then sums, delivers and scores. The report waits for as long as a delay fault holds a
message, and goes to the orchestrator with every incident since the last one.

The planned delays alone make up a phase's wait in network time, by which the channels move on. What the phase
has really taken is the `Stopwatch`'s to measure, and changes nothing here.
"""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

from msgspec import structs

from airlink.entropy import derive
from airlink.incidents import Cause, IncidentKind
from airlink.names import AIR, ORCHESTRATOR, along, node_order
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
    PhaseReport,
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
from airlink.wire.times import Stalled
from channel_server.physics.clock import NetworkClock
from channel_server.physics.medium import Medium
from channel_server.physics.sources import open_source
from channel_server.rounds.batch import Batch
from channel_server.rounds.inboxes import Inboxes, Plans, Receptions
from channel_server.rounds.incidents import IncidentLog
from channel_server.rounds.link_faults import LinkFaults
from channel_server.rounds.open_phase import OpenPhase, Refused, ReplyValidator
from channel_server.rounds.stopwatch import Stopwatch
from channel_server.rounds.traces import TraceStore

Send = Callable[[str, object], None]


class Air:
    """`recorded` gives a batch's channels or set-ups in place of the air's file, for an audit."""

    def __init__(
        self,
        config: Configure,
        send: Send,
        incidents: IncidentLog,
        recorded: Callable[[range], list[Supplied]] | None = None,
        watch: Stopwatch | None = None,
    ) -> None:
        self._watch = watch or Stopwatch()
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
        self.unanswered: dict[str, tuple[Order, float]] = {}
        self._batch: Batch | None = None
        self._plans = Plans(-1)
        self._traces: TraceStore | None = None
        self._phase: OpenPhase | None = None
        self._pending_admit: tuple[Admit, float] | None = None
        self.recorder: Recorder | None = None
        if self._storage and self._storage.recording:
            self.recorder = Recorder(Path(self._storage.folder, "recording", self._storage.recording))

    def welcome(self, node: str) -> None:
        """A node with no state has joined."""
        self.depart(node, "replaced by a new process")
        self.unanswered.pop(node, None)
        self._send_welcome(node)
        self.reconnect(node)

    def reconnect(self, node: str) -> None:
        """A node is there on a new connection, so its order or its reply may have been lost."""
        if self._change_state(node, Change.JOIN) and self._batch and not self._pending_admit:
            self._incidents.note(IncidentKind.JOINED, node, "it has come back")
        if node in self.unanswered:
            self._send(node, self.unanswered[node][0])

    def depart(self, node: str, why: str) -> None:
        if self.is_live(node):  # one that has fallen silent was reported then
            self._incidents.note(IncidentKind.LOST, node, why)
        self._change_state(node, Change.LEAVE)
        if self._phase and node in self._phase.waiting:
            self._phase.waiting.remove(node)
            self._watch.awaited(node)
            self._incidents.miss(node, Cause.LOST)

    @property
    def busy(self) -> bool:
        """Whether it has not yet answered the orchestrator's last request."""
        return bool(self._phase or self._pending_admit)

    def stalled(self, least_ms: float) -> Stalled | None:
        """Whom the open phase waits for, if it has been open for so long."""
        if not (phase := self._phase) or self._watch.open_ms < least_ms:
            return None
        nodes = sorted(phase.waiting or self._watch.still_held(), key=node_order)
        held = all(map(self._watch.is_frozen, phase.waiting))
        return Stalled(phase.request.slot, self._watch.open_ms, tuple(nodes), held)

    @property
    def batch(self) -> Batch | None:
        """The last that has begun."""
        return self._batch

    def is_live(self, node: str) -> bool:
        return self.states[node] is NodeState.LIVE

    def request(self, message: object, now: float) -> None:
        """Take a request from the orchestrator. Its answer is sent at once or by a later `tick`."""
        if self.busy:
            self._send(ORCHESTRATOR, Failure("The air got a request before it had answered the last."))
        elif isinstance(message, Open) and self._batch:
            self._open(message, self._batch, now)
        elif isinstance(message, Admit):
            self._pending_admit = message, now + message.wait_s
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
                self._batch.save_state(Path(self._storage.folder), self._storage.state_arrays)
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
        elif node not in self.unanswered or self.unanswered[node][0].slot != message.slot:
            again = phase and node in phase.answered and message.slot == phase.request.slot
            self._incidents.refuse_reply(node, "second transmission" if again else "out of phase")
        else:
            del self.unanswered[node]
            self._watch.answered(node, message.compute_ms)
            if message.denied:
                self._incidents.deny(node, message.denied)
            if not self.is_live(node) and self._change_state(node, Change.ANSWER):
                self._incidents.note(IncidentKind.JOINED, node, "it answers again")
            if phase and self._batch and node in phase.waiting and message.slot == phase.request.slot:
                self._accept(node, message, phase, self._batch, now)
            else:
                self._incidents.refuse_reply(node, Cause.AFTER_CLOSING)
                if phase and node in phase.waiting:
                    self._order(node, phase.request, now)

    def prepare(self) -> None:
        """Draw the open phase's noise while the nodes compute."""
        if self._batch and self._phase and self._phase.request.kind in (DOWNLINK, UPLINK):
            self._batch.noise.start(self._phase.request)

    def due(self) -> float | None:
        """When `tick` next has something to do, if no message comes first."""
        if self._pending_admit:
            return self._pending_admit[1] if any(self._not_joined(self._pending_admit[0])) else 0.0
        return self._phase.due(self.settings) if self._phase else None

    def tick(self, now: float) -> None:
        due = self.due()
        phase = self._phase
        if due is None or now < due:
            return
        if self._pending_admit:
            absent = tuple(self._not_joined(self._pending_admit[0]))
            self._pending_admit = None
            self._send(ORCHESTRATOR, Absent(absent))
        elif phase and self._batch and phase.queue:
            self._time_out(phase, now)
            self._order_senders(phase, self._batch, now)
        elif phase and self._batch:
            if phase.closed is None:
                self._time_out(phase, now)
                phase.closed = self._sum(phase, self._batch, now)
            if now >= phase.hold_until:
                closed = phase.closed
                self._phase = None
                self._watch.close(closed)
                closed.incidents = self._incidents.drain(self._batch.drops_in(phase.request))
                self._send(ORCHESTRATOR, closed)

    def close(self) -> None:
        self._batch = None  # it refers back to the air, so its arrays would wait for the cycle collector
        if self.recorder:
            self.recorder.close()

    def _sum(self, phase: OpenPhase, batch: Batch, now: float) -> PhaseReport:
        request = phase.request
        self._watch.summing()
        closed, receptions = batch.close(request, phase.replies, phase.lost)
        self._watch.summed()
        if receptions:
            self._hold(phase, receptions, now)
        # Planning comes before a set-up's drops, and so takes none of their time.
        if self.settings.iteration_s and request.kind != PLANNING:
            closed.wait_s = phase.wait.seconds(len(batch.drops))
        if closed.wait_s is not None:
            batch.medium.clock.wait(request.slot.iteration, closed.wait_s)
        if self._traces and self.settings.tolerance and closed.settled is not None:
            self._traces.stop_tracing(closed.settled, request.slot.iteration)
        return closed

    def _hold(self, phase: OpenPhase, receptions: Receptions, now: float) -> None:
        """Network time follows the plan alone, so it waits even for a receiver that the testbed has lost."""
        off = set(phase.request.off)
        for node, effect in receptions.items():
            if node not in off and (held_s := phase.wait.hold(effect)) and self.is_live(node):
                phase.hold(now, held_s)
                self._watch.held(node, held_s)

    def _change_state(self, node: str, change: Change) -> bool:
        """Whether the node's state is another now."""
        before = self.states[node]
        self.states[node] = before.after(change)
        return self.states[node] is not before

    def _not_joined(self, request: Admit) -> Iterator[str]:
        return (node for node in request.nodes if self.states[node] is NodeState.AWAITED)

    def _release(self, node: str) -> None:
        if self.states[node] is NodeState.RESET:
            self.unanswered.pop(node, None)
        if self.states[node] in (NodeState.RESET, NodeState.RESET_LOST):
            self._send_welcome(node)  # it forgets its state, as if it were a new process
        self._change_state(node, Change.RELEASE)

    def _send_welcome(self, node: str) -> None:
        key = self.settings.key
        if self._batch:
            self._batch.has_statistics.discard(node)
        self._send(
            node,
            Welcome(self.setup, derive(key, "shared"), derive(key, "own", node), self.settings.timeout_s),
        )

    def _begin(self, drops: range) -> None:
        if len(drops) > 1 and self.settings.needs_single_drops:
            self._send(ORCHESTRATOR, Failure("This run's independent faults need batches of one drop."))
            return
        if (number := drops.start // self.settings.realisations) != self._plans.number:
            self._plans = Plans(number)
        self._batch = None  # free the last batch first
        recorded = self._recorded(drops) if self._recorded else None
        clock = NetworkClock(self.settings.iteration_s, len(drops))
        source = open_source(self.setup, self.settings, drops, clock, recorded)
        medium = Medium(self.setup, self.settings, drops, source, clock)
        inboxes = Inboxes(self._faults, self._incidents, self.is_live, self._plans)
        self._batch = Batch(medium, self.settings, inboxes, self._incidents)
        if self._storage and self._storage.trace_shape:
            self._traces = TraceStore(drops, self._storage.trace_shape)
        if self.recorder:
            for supplied in source.supplied:
                self.recorder.note(Entry(True, AIR, encode(supplied)))
        self._watch.begin()
        self._send(ORCHESTRATOR, Done(source.picked))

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
        self._watch.open(request.slot)
        self._phase = OpenPhase(
            request, now, now, queue=deque(along(batch.names[request.sender], request.chain))
        )
        self._order_senders(self._phase, batch, now)

    def _order_senders(self, phase: OpenPhase, batch: Batch, now: float) -> None:
        """Order the senders whose turn it is: all of them, or in a chain the next that is on the air."""
        request = phase.request
        phase.turn_at = phase.progress_at = now
        self._watch.turn()
        while phase.queue and not (request.chain and phase.waiting):
            node = phase.queue.popleft()
            if phase.passing:
                passed = [(sender, structs.replace(parcel, peer=node)) for sender, parcel in phase.passing]
                self._hold(phase, batch.inboxes.deliver(request, passed), now)
            if not self.is_live(node):
                self._incidents.miss(node, self.states[node].excuse)
                batch.inboxes.collect(node, request.slot.iteration)
                continue
            phase.waiting.add(node)
            if node not in self.unanswered:  # else it is ordered when its late reply comes
                self._order(node, request, now)
        self._watch.orders_out()

    def _order(self, node: str, request: Open, now: float) -> None:
        assert self._batch is not None
        order = self._batch.order_for(node, request)
        self.unanswered[node] = order, now
        self._watch.ordered(node)
        self._send(node, order)

    def _accept(self, node: str, reply: Reply, phase: OpenPhase, batch: Batch, now: float) -> None:
        phase.waiting.remove(node)
        phase.answered.add(node)
        self._watch.awaited(node)
        phase.progress_at = now
        try:
            self._validator.check(node, reply, phase.request, batch.drops_in(phase.request))
        except Refused as why:
            self._incidents.refuse_transmission(node, str(why))
            return
        if self._traces and phase.request.kind != PLANNING:
            for trace in reply.traces:
                self._traces.note(node, trace)
        causes, held_s = phase.take(node, reply, now, self.settings, self._faults)
        if held_s:
            self._watch.held(node, held_s)
        if causes:
            self._incidents.lose(node, reply.slot.drop, causes)

    def _time_out(self, phase: OpenPhase, now: float) -> None:
        """The deadline has passed for whoever is still awaited."""
        for node in phase.waiting:
            self._watch.awaited(node)
            self._incidents.miss(node, Cause.TRANSMISSION_LATE)
            if now >= self.unanswered[node][1] + self.settings.timeout_s:
                self._change_state(node, Change.LEAVE)
                self._incidents.note(IncidentKind.LOST, node, f"no answer in {self.settings.timeout_s:g} s")
        phase.waiting.clear()
