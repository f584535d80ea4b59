"""The schedule check: phases ran in the scheme's order, and every node spoke in its turn only."""

from airbed.audit.findings import NOT_CHECKED, Check, Findings
from airbed.audit.recording import Frame, RecordingReader, Round
from airlink.names import CPU, ORCHESTRATOR, UE, role_of
from airlink.wire.control import Begin, Open
from airlink.wire.messages import FEEDBACK, PLANNING, Order, Reply, Slot
from nodes.loading.declaration import Declaration
from orchestrator.schedule import data_steps

Turn = tuple[int, str, str, str]  # iteration, phase, kind, sender


class ScheduleCheck:
    def __init__(self) -> None:
        self._found = Findings("Schedule")
        self._batches: list[list[Turn]] = []
        self._accepted = 0
        self._order = ""

    def see(self, reader: RecordingReader, frame: Frame) -> None:
        message = frame.message
        peer = frame.peer
        if frame.closed:
            self._close(frame.closed, len(reader.drops))
        elif peer == ORCHESTRATOR:
            if isinstance(message, Begin):
                self._batches.append([])
            elif isinstance(message, Open) and self._batches:
                slot = message.slot
                self._batches[-1].append((slot.iteration, slot.phase, message.kind, message.sender))
        elif isinstance(message, Reply) and not frame.asked_for:
            again = reader.ordered.get(peer) == message.slot
            text = "it sent a second time" if again else f"it sent out of turn, for {message.slot}"
            self._found.add(text, peer, reader.slot)
        elif isinstance(message, Order) and reader.request and role_of(peer) != reader.request.sender:
            self._found.add("it was ordered to send in a phase of another role", peer, reader.slot)

    def _close(self, closed: Round, drops: int) -> None:
        sender = closed.request.sender
        heard = closed.report.heard_in_drops
        if closed.request.kind != PLANNING:  # that is for no drop, and each worker repeats it
            self._accepted += int(heard.sum()) * drops // len(heard)
        for index in heard.max(axis=0).nonzero()[0]:
            node = CPU if sender == CPU else f"{sender}-{index}"
            if node not in closed.replies:
                text = "the air used a transmission that was not made in this phase"
                self._found.add(text, node, closed.request.slot)

    def compare(self, declared: Declaration) -> None:
        """Hold the phases seen so far against what the scheme, loaded alone, declares."""
        data = [step.phase for step in data_steps(uplink=True)]
        planning, start, loop, after = (
            [(p.name, p.kind, p.sender) for p in phases]
            for phases in (declared.planning, declared.start, declared.iteration, data)
        )
        self._order = " → ".join(name for name, _, _ in loop)
        for turns in self._batches:
            for ending in (after, after[:-1]):
                if [turn[1:] for turn in turns[-len(ending) :]] == ending:
                    del turns[-len(ending) :]
            training = [turn for turn in turns if turn[1:] != ("report", FEEDBACK, UE)]
            planned = any(turn[2] == PLANNING for turn in turns)  # else an earlier batch has the planning
            due = [(0, *phase) for phase in planning * planned + start]
            due += [(i, *phase) for i in range(len(training) // len(loop) + 1) for phase in loop]
            for turn, expected in zip(training, due, strict=False):
                if turn != expected:
                    text = f"it was opened where {expected[1]} of iteration {expected[0]} was due"
                    self._found.add(text, ORCHESTRATOR, Slot(0, turn[0], turn[1]))
                    break
        self._batches.clear()

    def result(self) -> Check:
        if not self._order:
            return self._found.check("it needs the scheme to load behind the replay's wall", NOT_CHECKED)
        return self._found.check(
            f"{self._accepted:,} transmissions over all drops, each in its turn: {self._order}"
        )
