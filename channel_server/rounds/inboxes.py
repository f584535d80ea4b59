"""Delivery: each node's own blocks and parcels, held until its next order carries them."""

from collections import defaultdict
from collections.abc import Callable

from msgspec.structs import replace

from airlink.arrays import Complex, Real
from airlink.incidents import Cause
from airlink.wire.messages import Block, Parcel, Slot
from channel_server.rounds.incidents import IncidentLog
from channel_server.rounds.link_faults import RX, LinkFaults


class Inboxes:
    """The inboxes of one batch. `listens` says whether a node is on the air at the moment."""

    def __init__(self, faults: LinkFaults, incidents: IncidentLog, listens: Callable[[str], bool]) -> None:
        self._faults = faults
        self._incidents = incidents
        self._listens = listens
        self._blocks: dict[str, dict[str, Block]] = defaultdict(dict)
        self._parcels: dict[str, dict[tuple[str, str], Parcel]] = defaultdict(dict)
        self._history: dict[tuple[str, str, int], Block] = {}
        self._in_transit: dict[tuple[str, int], list[tuple[str, Parcel]]] = {}

    def hand_blocks(
        self, nodes: list[str], rows: list[slice], slot: Slot, Y: Complex, beta: Real | None
    ) -> float:
        """Deliver each receiver's rows of Y. Returns the seconds for which faults hold them."""
        longest_s = 0.0
        for node, own in zip(nodes, rows, strict=True):
            block = Block(slot.iteration, slot.phase, Y[:, own], beta)
            if node in self._faults.oldest:
                longest_s = max(longest_s, self._hand_with_faults(node, slot, block))
            elif self._listens(node):
                self._blocks[node][slot.phase] = block
        return longest_s

    def _hand_with_faults(self, node: str, slot: Slot, block: Block | None) -> float:
        if block and (oldest := self._faults.oldest[node]):
            self._history[node, slot.phase, slot.iteration] = block
            self._history.pop((node, slot.phase, slot.iteration - oldest - 1), None)
        if not self._listens(node):
            return 0.0
        lost, hold_s, age = self._faults.effect(node, slot, RX)
        if age:
            stale = self._history.get((node, slot.phase, slot.iteration - age))
            block = stale and replace(stale, iteration=slot.iteration, age=age)
            self._incidents.miss(node, Cause.RECEPTION_STALE if block else Cause.RECEPTION_LATE)
        if lost:
            self._incidents.miss(node, lost)
        elif block:
            self._blocks[node][slot.phase] = block
        return hold_s

    def hand_parcels(self, slot: Slot, sent: list[tuple[str, Parcel]], delay: int) -> float:
        """Relay (sender, parcel) pairs `delay` iterations from now, and deliver those that are due."""
        self._in_transit[slot.phase, slot.iteration + delay] = sent
        longest_s = 0.0
        lost_to = {}
        for sender, parcel in self._in_transit.pop((slot.phase, slot.iteration), ()):
            if self._listens(parcel.peer):
                lost, hold_s, _ = self._faults.effect(parcel.peer, slot, RX)
                longest_s = max(longest_s, hold_s)
                if lost:
                    lost_to[parcel.peer] = lost
                else:
                    delivered = replace(parcel, peer=sender, iteration=slot.iteration, phase=slot.phase)
                    self._parcels[parcel.peer][slot.phase, sender] = delivered
        for node, why in lost_to.items():
            self._incidents.miss(node, why)
        return longest_s

    def collect(self, node: str, iteration: int) -> tuple[tuple[Block, ...], tuple[Parcel, ...]]:
        """Empty a node's inbox. What is older than the last iteration is of no use any more."""
        blocks = self._blocks.pop(node, None)
        parcels = self._parcels.pop(node, None)
        return (
            tuple([block for block in blocks.values() if block.iteration >= iteration - 1]) if blocks else (),
            tuple([parcel for parcel in parcels.values() if parcel.iteration >= iteration - 1])
            if parcels
            else (),
        )
