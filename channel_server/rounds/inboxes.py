"""Delivery: each node's own blocks, parcels and plan, held until its next order carries them."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from msgspec.structs import replace

from airlink.arrays import Complex, Flags, Real
from airlink.incidents import Cause
from airlink.wire.control import Open
from airlink.wire.messages import PLANNING, Block, Parcel, Slot
from channel_server.rounds.incidents import IncidentLog
from channel_server.rounds.link_faults import RX, Effect, LinkFaults

Receptions = dict[str, Effect]  # what faults have done to a phase's messages, by receiver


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
    ) -> Receptions:
        """Deliver each receiver's rows of Y."""
        effects = {}
        for node, own in zip(nodes, rows, strict=True):
            block = Block(slot.iteration, slot.phase, Y[:, own], beta)
            if node in self._faults.oldest:
                effects[node] = self._faults.effect(node, slot, RX, len(Y))
                self._hand_with_faults(node, slot, block, effects[node])
            elif self._is_live(node):
                self._blocks[node][slot.phase] = block
        return effects

    def _hand_with_faults(self, node: str, slot: Slot, block: Block | None, effect: Effect) -> None:
        if block and (oldest := self._faults.oldest[node]):
            self._history[node, slot.phase, slot.iteration] = block
            self._history.pop((node, slot.phase, slot.iteration - oldest - 1), None)
        if not self._is_live(node):
            return
        causes, _, age = effect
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

    def holds(self, node: str, phase: str, drops: int) -> Flags:
        """[drop]: where that phase's block has reached the node, which has not yet collected it."""
        block = self._blocks.get(node, {}).get(phase)
        return np.full(drops, block is not None) if block is None or block.missed is None else ~block.missed

    def hand_parcels(self, phase: Open, sent: list[tuple[str, Parcel]], delay: int) -> Receptions:
        """Relay (sender, parcel) pairs `delay` iterations from now, and deliver those that are due."""
        slot = phase.slot
        self._in_transit[slot.phase, slot.iteration + delay] = sent
        return self.deliver(phase, self._in_transit.pop((slot.phase, slot.iteration), []))

    def deliver(self, phase: Open, sent: list[tuple[str, Parcel]]) -> Receptions:
        slot = phase.slot
        receivers = dict.fromkeys(parcel.peer for _, parcel in sent)
        effects = {node: self._faults.effect(node, slot, RX) for node in receivers}
        for sender, parcel in sent:
            receiver = parcel.peer
            if effects[receiver].causes[0] or not self._is_live(receiver):
                continue
            delivered = replace(parcel, peer=sender, iteration=slot.iteration, phase=slot.phase)
            if phase.kind == PLANNING:
                self.plans.parcels[receiver].append(delivered)
            else:
                self._parcels[receiver][slot.phase, sender, parcel.name] = delivered
        for node, effect in effects.items():
            if (why := effect.causes[0]) and self._is_live(node):
                self._incidents.miss(node, why)
        return effects

    def collect(self, node: str, iteration: int) -> tuple[tuple[Block, ...], tuple[Parcel, ...]]:
        """Empty a node's inbox. What is older than the last iteration is of no use any more."""
        blocks = self._blocks.pop(node, {}).values()
        parcels = self._parcels.pop(node, {}).values()
        return (
            tuple([block for block in blocks if block.iteration >= iteration - 1]) if blocks else (),
            tuple([parcel for parcel in parcels if parcel.iteration >= iteration - 1]) if parcels else (),
        )
