"""The planning check: a set-up was planned before any of its fading was heard, and plans came from there.

A node may still remember the fading of an earlier set-up. The replay shows that it planned without that.
"""

from hashlib import sha256

from msgspec.structs import replace

from airbed.audit.findings import Check, Findings
from airbed.audit.recording.reader import Frame, RecordingReader
from airlink.names import ORCHESTRATOR, is_node
from airlink.wire.codec import encode
from airlink.wire.control import Begin, Open
from airlink.wire.messages import NEXT, PLANNING, Order, Parcel, Reply, Slot


class PlanningCheck:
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

    def result(self, complete: bool) -> Check:
        count = len(self._setups)
        planned = (
            "1 set-up planned before any of its"
            if count == 1
            else f"{count} set-ups planned before any of their"
        )
        return self._found.check(f"{planned} fading was heard", complete)


def _digest(sender: str, slot: Slot, parcel: Parcel) -> bytes:
    """The same where the parcel leaves and where it arrives."""
    neutral = replace(parcel, peer=sender, iteration=0, phase="")
    return sha256(encode(Reply(Slot(0, slot.iteration, slot.phase), parcels=(neutral,)))).digest()
