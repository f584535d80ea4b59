"""The checks of what crossed a backhaul: in the drops, and in planning."""

from dataclasses import dataclass, field
from hashlib import sha256

from msgspec.structs import replace

from airbed.audit.findings import Check, Findings
from airbed.audit.recording import Frame, RecordingReader
from airlink.names import ORCHESTRATOR, is_node, listing
from airlink.wire import parcels
from airlink.wire.codec import encode
from airlink.wire.control import Begin, Open
from airlink.wire.messages import NEXT, PLANNING, Order, Parcel, Reply, Slot


@dataclass
class _Flow:
    """All that crossed in one phase of the scheme."""

    sender: str
    slot: Slot
    array: str  # the first, in words
    receivers: dict[str, None] = field(default_factory=dict)
    messages: int = 0
    size: int = 0


class BackhaulCheck:
    """In the drops no byte went between BSs and a CPU, unless that was allowed."""

    def __init__(self, allowed: bool) -> None:
        self._allowed = allowed
        self._planned = False
        self._sent: dict[str, _Flow] = {}
        self._delivered: dict[str, _Flow] = {}

    def see(self, reader: RecordingReader, frame: Frame) -> None:
        message = frame.message
        self._planned |= bool(reader.planned)
        if isinstance(message, Reply) and message.slot not in reader.planned:
            for parcel in message.parcels:
                _count(self._sent, message.slot, frame.peer, parcel.peer, parcel)
        elif isinstance(message, Order):
            for parcel in message.parcels:
                slot = Slot(message.slot.drop, parcel.iteration, parcel.phase)
                _count(self._delivered, slot, parcel.peer, frame.peer, parcel)

    @property
    def used(self) -> bool:
        return bool(self._sent or self._delivered)

    def result(self) -> Check:
        found = Findings("Backhaul")
        if self._allowed and self.used:  # the Recording check holds what arrived against what was sent
            size = sum(flow.size for flow in self._sent.values())
            return found.check(f"allowed: {size:,} bytes were sent, so no isolation is claimed")
        unsent = [flow for phase, flow in self._delivered.items() if phase not in self._sent]
        for flow in (*self._sent.values(), *unsent):
            text = f"it sent a {flow.array} array per drop to {listing(list(flow.receivers), 3)}"
            total = f"in all, this phase carried {flow.size:,} bytes in {flow.messages:,} messages"
            found.add(
                f"{text}; {total}; if that is meant, run with backhaul.allowed = true", flow.sender, flow.slot
            )
        shown = "no byte went from a BS to another BS or a CPU"
        return found.check(f"outside planning, {shown}" if self._planned else shown)


def _count(flows: dict[str, _Flow], slot: Slot, sender: str, receiver: str, parcel: Parcel) -> None:
    if slot.phase not in flows:
        real = parcel.packed.real if parcel.packed else parcel.real is not None
        array = f"{'×'.join(map(str, parcels.shape(parcel)[1:]))} {'real' if real else 'complex'}".lstrip()
        flows[slot.phase] = _Flow(sender, slot, array)
    flow = flows[slot.phase]
    flow.receivers[receiver] = None
    flow.messages += 1
    flow.size += parcels.size(parcel)


class PlanningCheck:
    """A set-up was planned before any of its fading was heard, and plans came from there.

    A node may still remember the fading of an earlier set-up. The replay shows that it planned without that.
    """

    def __init__(self) -> None:
        self._found = Findings("Planning")
        self._setup: object = None  # the file, and the set-up that it has come to
        self._heard = False  # a phase of that set-up's drops has been opened
        self._sent: dict[bytes, set[str]] = {}  # the receivers that each of its parcels names
        self._setups: set[int] = set()

    @property
    def used(self) -> bool:
        return bool(self._setups or self._found.count)

    def see(self, reader: RecordingReader, frame: Frame) -> None:
        message = frame.message
        if frame.peer == ORCHESTRATOR:
            number = reader.drops.start // reader.air_settings.realisations
            if isinstance(message, Begin) and self._setup != (reader.path, number):
                self._setup = reader.path, number
                self._heard = False
                self._sent.clear()
            elif isinstance(message, Open) and message.kind != PLANNING:
                self._heard = True
            elif isinstance(message, Open):
                self._setups.add(number)
                if self._heard:
                    self._found.add(
                        "it was opened after its set-up's drops had begun", ORCHESTRATOR, message.slot
                    )
        elif isinstance(message, Reply) and frame.asked_for and message.slot in reader.planned:
            for parcel in () if self._heard else message.parcels:
                self._sent.setdefault(_digest(frame.peer, message.slot, parcel), set()).add(parcel.peer)
        elif isinstance(message, Order) and is_node(frame.peer):
            self._check_order(frame.peer, message)

    def _check_order(self, node: str, order: Order) -> None:
        if order.kind == PLANNING and (
            order.blocks or order.parcels or order.beta or order.settled is not None
        ):
            self._found.add("in planning it was given something from a drop", node, order.slot)
        for parcel in order.plan:
            slot = Slot(order.slot.drop, parcel.iteration, parcel.phase)
            if not self._sent.get(_digest(parcel.peer, slot, parcel), set()) & {node, NEXT}:
                self._found.add("its plan holds an array that planning did not send it", node, slot)

    def result(self) -> Check:
        count = len(self._setups)
        setups, its = ("set-up", "its") if count == 1 else ("set-ups", "their")
        return self._found.check(f"{count} {setups} planned before any of {its} fading was heard")


def _digest(sender: str, slot: Slot, parcel: Parcel) -> bytes:
    """The same where the parcel leaves and where it arrives."""
    neutral = replace(parcel, peer=sender, iteration=0, phase="")
    return sha256(encode(Reply(Slot(0, slot.iteration, slot.phase), parcels=(neutral,)))).digest()
