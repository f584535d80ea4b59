"""The backhaul check: no byte went from a BS to another BS or a CPU, or back, unless that was allowed."""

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
    shape: tuple[int, ...]
    receivers: dict[str, None] = field(default_factory=dict)
    messages: int = 0
    size: int = 0


class BackhaulCheck:
    def __init__(self, allowed: bool) -> None:
        self._allowed = allowed
        self._sent: dict[str, _Flow] = {}
        self._delivered: dict[str, _Flow] = {}

    def see(self, reader: RecordingReader, frame: Frame) -> None:
        message = frame.message
        if isinstance(message, Reply):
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
            array = "×".join(map(str, flow.shape))
            text = f"it sent a {array} complex array per drop to {listing(list(flow.receivers), 3)}"
            total = f"in all, this phase carried {flow.size:,} bytes in {flow.messages:,} messages"
            found.add(
                f"{text}; {total}; if that is meant, run with backhaul.allowed = true", flow.sender, flow.slot
            )
        return found.check("no byte went from a BS to another BS or a CPU", complete)


def _count(flows: dict[str, _Flow], slot: Slot, sender: str, receiver: str, parcel: Parcel) -> None:
    if slot.phase not in flows:
        exact = () if parcel.exact is None else parcel.exact.shape[1:]
        flows[slot.phase] = _Flow(sender, slot, parcel.packed.shape if parcel.packed else exact)
    flow = flows[slot.phase]
    flow.receivers[receiver] = None
    flow.messages += 1
    flow.size += parcels.size(parcel)
