"""What the `drop` and `delay` faults do to one node's link in one phase.

The draws depend on the seed, the fault, the node, the iteration and the phase. They are the same in
every drop, so they do not depend on the batch. Those of an `independent` fault depend on the drop too.
A message can then be lost in some drops of its batch, and arrive in the others.

Only `_in_drop` tells the kinds of fault apart. The rest of the air acts on the `Effect`.
"""

from collections import defaultdict
from itertools import cycle
from typing import NamedTuple

import numpy as np

from airlink.arrays import Flags
from airlink.entropy import uniform
from airlink.incidents import Cause
from airlink.settings import AirSettings, LinkFault
from airlink.states import FaultKind
from airlink.wire.messages import WITH_TEST_SYMBOLS, Slot

TX = "tx"
RX = "rx"
_DROPPED = {TX: Cause.TRANSMISSION_DROPPED, RX: Cause.RECEPTION_DROPPED}
_LATE = {TX: Cause.TRANSMISSION_LATE, RX: Cause.RECEPTION_LATE}


class Effect(NamedTuple):
    """On one message."""

    causes: tuple[Cause | None, ...] = (None,)  # why it does not arrive: for each drop, or one for them all
    hold_s: float = 0.0  # the longest of any drop
    age: int = 0

    @property
    def lost(self) -> Flags:
        """[drop or 1]"""
        return np.array([cause is not None for cause in self.causes])

    def unless(self, silent: Flags) -> tuple[Cause | None, ...]:
        """The causes for each drop, but for those in which nothing was sent."""
        return tuple(None if quiet else cause for quiet, cause in zip(silent.tolist(), cycle(self.causes)))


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

    def effect(self, node: str, slot: Slot, direction: str, drops: int = 1) -> Effect:
        """On a message that carries this many drops."""
        if node not in self._by_node or slot.phase in WITH_TEST_SYMBOLS:
            return _NONE
        faults = [
            (f"fault/{number}/{node}/{slot.iteration}/{slot.phase}/{direction}", fault)
            for number, fault in self._by_node[node]
            if fault.first <= slot.iteration <= fault.last
            and fault.phase in (None, slot.phase)
            and fault.direction in ("both", direction)
        ]
        distinct = drops if any(fault.independent for _, fault in faults) else 1
        causes, holds_s, ages = zip(
            *(self._in_drop(faults, direction, slot.drop + row) for row in range(distinct)), strict=True
        )
        return Effect(causes, max(holds_s), max(ages))

    def _in_drop(
        self, faults: list[tuple[str, LinkFault]], direction: str, drop: int
    ) -> tuple[Cause | None, float, int]:
        """`faults` are those that apply, each with the label of its draws."""
        key = self._air_settings.key
        hold_s = 0.0
        age = 0
        for shared, fault in faults:
            label = f"{shared}/drop/{drop}" if fault.independent else shared
            if uniform(key, label) >= fault.p:
                continue
            if fault.kind is FaultKind.DROP:
                return _DROPPED[direction], 0.0, 0
            if fault.kind is FaultKind.DELAY:
                jitter_ms = fault.jitter_ms * (2 * uniform(key, label, "jitter") - 1)
                hold_s += max(fault.ms + jitter_ms, 0) / 1000
                age = max(age, fault.stale)
        if hold_s > self._air_settings.deadline_s:
            return _LATE[direction], self._air_settings.deadline_s, 0
        return None, hold_s, age
