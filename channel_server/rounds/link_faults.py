"""What the `drop` and `delay` faults do to one node's link in one phase.

The draws depend on the seed, the fault, the node, the iteration and the phase. They are the same in
every drop, so they do not depend on the batch. Those of an `independent` fault depend on the drop too.
A message carries a whole batch, so such a run has batches of one drop.
"""

from collections import defaultdict
from typing import NamedTuple

from airlink.entropy import Label, uniform
from airlink.incidents import Cause
from airlink.settings import AirSettings, LinkFault
from airlink.states import FaultKind
from airlink.wire.messages import WITH_TEST_SYMBOLS, Slot

TX = "tx"
RX = "rx"
_DROPPED = {TX: Cause.TRANSMISSION_DROPPED, RX: Cause.RECEPTION_DROPPED}
_LATE = {TX: Cause.TRANSMISSION_LATE, RX: Cause.RECEPTION_LATE}


class Effect(NamedTuple):
    lost: Cause | None = None  # why the message does not arrive
    hold_s: float = 0.0
    age: int = 0


_NONE = Effect()


class LinkFaults:
    def __init__(self, air_settings: AirSettings) -> None:
        self._air_settings = air_settings
        self.plan(air_settings.faults)

    def plan(self, faults: tuple[LinkFault, ...]) -> None:
        """Apply these from now on."""
        self._by_node: dict[str, list[tuple[int, LinkFault]]] = defaultdict(list)
        for place, fault in enumerate(faults):
            for node in fault.nodes:
                self._by_node[node].append((place if fault.pattern is None else fault.pattern, fault))
        # How many iterations of blocks the air must keep, for each node that has a fault.
        self.oldest = {node: max(fault.stale for _, fault in own) for node, own in self._by_node.items()}

    def effect(self, node: str, slot: Slot, direction: str) -> Effect:
        if node not in self._by_node or slot.phase in WITH_TEST_SYMBOLS:
            return _NONE
        hold_s = 0.0
        age = 0
        for number, fault in self._by_node[node]:
            applies = fault.first <= slot.iteration <= fault.last and fault.phase in (None, slot.phase)
            label: tuple[Label, ...] = ("fault", number, node, slot.iteration, slot.phase, direction)
            if fault.independent:
                label += ("drop", slot.drop)
            if (
                applies
                and fault.direction in ("both", direction)
                and uniform(self._air_settings.key, *label) < fault.p
            ):
                if fault.kind is FaultKind.DROP:
                    return Effect(_DROPPED[direction])
                jitter_ms = fault.jitter_ms * (2 * uniform(self._air_settings.key, *label, "jitter") - 1)
                hold_s += max(fault.ms + jitter_ms, 0) / 1000
                age = max(age, fault.stale)
        if hold_s > self._air_settings.deadline_s:
            return Effect(_LATE[direction], self._air_settings.deadline_s)
        return Effect(None, hold_s, age)
