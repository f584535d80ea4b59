"""The backhaul check: in the drops no byte went between BSs and a CPU, unless that was allowed."""

from dataclasses import dataclass, field

from airbed.audit.findings import Check, Findings
from airbed.audit.recording.reader import Frame, RecordingReader
from airlink.names import listing
from airlink.wire import parcels
from airlink.wire.messages import Order, Parcel, Reply, Slot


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

    def result(self, complete: bool) -> Check:
        found = Findings("Backhaul")
        if self._allowed and self.used:  # the Recording check holds what arrived against what was sent
            size = sum(flow.size for flow in self._sent.values())
            return found.check(f"allowed: {size:,} bytes were sent, so no isolation is claimed", complete)
        unsent = [flow for phase, flow in self._delivered.items() if phase not in self._sent]
        for flow in (*self._sent.values(), *unsent):
            text = f"it sent a {flow.array} array per drop to {listing(list(flow.receivers), 3)}"
            total = f"in all, this phase carried {flow.size:,} bytes in {flow.messages:,} messages"
            found.add(
                f"{text}; {total}; if that is meant, run with backhaul.allowed = true", flow.sender, flow.slot
            )
        shown = "no byte went from a BS to another BS or a CPU"
        return found.check(f"outside planning, {shown}" if self._planned else shown, complete)


def _count(flows: dict[str, _Flow], slot: Slot, sender: str, receiver: str, parcel: Parcel) -> None:
    if slot.phase not in flows:
        real = parcel.packed.real if parcel.packed else parcel.real is not None
        array = f"{'×'.join(map(str, parcels.shape(parcel)[1:]))} {'real' if real else 'complex'}".lstrip()
        flows[slot.phase] = _Flow(sender, slot, array)
    flow = flows[slot.phase]
    flow.receivers[receiver] = None
    flow.messages += 1
    flow.size += parcels.size(parcel)
