"""Delivery: each node's own blocks, parcels and plan, held until its next order carries them."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from msgspec.structs import replace

from airlink.arrays import Complex, Real
from airlink.incidents import Cause
from airlink.wire.control import Open
from airlink.wire.messages import PLANNING, Block, Parcel, Slot
from channel_server.rounds.incidents import IncidentLog
from channel_server.rounds.link_faults import RX, LinkFaults


@dataclass
class Plans:
    """What planning has brought each node in the set-up with this `number`. It outlasts a node's restart."""

    number: int
    closed: bool = False  # some of the set-up's fading has been heard
    parcels: dict[str, list[Parcel]] = field(default_factory=lambda: defaultdict(list))  # by receiver


class Inboxes:
    """The inboxes of one batch. `is_live` says whether a node is on the air at the moment."""

    def __init__(
        self, faults: LinkFaults, incidents: IncidentLog, is_live: Callable[[str], bool], plans: Plans
    ) -> None:
        self.plans = plans
        self._faults = faults
        self._incidents = incidents
        self._is_live = is_live
        self._blocks: dict[str, dict[str, Block]] = defaultdict(dict)
        self._parcels: dict[str, dict[tuple[str, str, str], Parcel]] = defaultdict(dict)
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
                longest_s = max(longest_s, self._hand_with_faults(node, slot, block, len(Y)))
            elif self._is_live(node):
                self._blocks[node][slot.phase] = block
        return longest_s

    def _hand_with_faults(self, node: str, slot: Slot, block: Block | None, drops: int) -> float:
        if block and (oldest := self._faults.oldest[node]):
            self._history[node, slot.phase, slot.iteration] = block
            self._history.pop((node, slot.phase, slot.iteration - oldest - 1), None)
        if not self._is_live(node):
            return 0.0
        causes, hold_s, age = effect = self._faults.effect(node, slot, RX, drops)
        if age:
            stale = self._history.get((node, slot.phase, slot.iteration - age))
            block = stale and replace(stale, iteration=slot.iteration, age=age)
            instead = Cause.RECEPTION_STALE if block else Cause.RECEPTION_LATE
            causes = tuple(cause or instead for cause in causes)
        self._incidents.lose(node, slot.drop, causes)
        if block and not all(effect.causes):
            if any(effect.causes):
                missed = effect.lost
                block = replace(block, Y=np.where(missed[:, None, None], 0, block.Y), missed=missed)
            self._blocks[node][slot.phase] = block
        return hold_s

    def hand_parcels(self, phase: Open, sent: list[tuple[str, Parcel]], delay: int) -> float:
        """Relay (sender, parcel) pairs `delay` iterations from now, and deliver those that are due."""
        slot = phase.slot
        self._in_transit[slot.phase, slot.iteration + delay] = sent
        return self.deliver(phase, self._in_transit.pop((slot.phase, slot.iteration), []))

    def deliver(self, phase: Open, sent: list[tuple[str, Parcel]]) -> float:
        """Returns the seconds for which faults hold these parcels."""
        slot = phase.slot
        longest_s = 0.0
        lost_to = {}
        for sender, parcel in sent:
            receiver = parcel.peer
            if not self._is_live(receiver):
                continue
            (lost,), hold_s, _ = self._faults.effect(receiver, slot, RX)
            longest_s = max(longest_s, hold_s)
            delivered = replace(parcel, peer=sender, iteration=slot.iteration, phase=slot.phase)
            if lost:
                lost_to[receiver] = lost
            elif phase.kind == PLANNING:
                self.plans.parcels[receiver].append(delivered)
            else:
                self._parcels[receiver][slot.phase, sender, parcel.name] = delivered
        for node, why in lost_to.items():
            self._incidents.miss(node, why)
        return longest_s

    def collect(self, node: str, iteration: int) -> tuple[tuple[Block, ...], tuple[Parcel, ...]]:
        """Empty a node's inbox. What is older than the last iteration is of no use any more."""
        blocks = self._blocks.pop(node, {}).values()
        parcels = self._parcels.pop(node, {}).values()
        return (
            tuple(block for block in blocks if block.iteration >= iteration - 1),
            tuple(parcel for parcel in parcels if parcel.iteration >= iteration - 1),
        )
