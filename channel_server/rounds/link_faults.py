"""What the `drop` and `delay` faults do to one node's link in one phase, and how long a phase waits for them.

The draws depend on the seed, the fault, the node, the iteration and the phase. They are the same in
every drop, so they do not depend on the batch. Those of an `independent` fault depend on the drop too.
A message can then be lost in some drops of its batch, and arrive in the others.

Only `_in_drop` tells the kinds of fault apart. The rest of the air acts on the `Effect`.
"""

import math
from collections import defaultdict
from itertools import cycle
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from airlink.arrays import Flags, Real
from airlink.entropy import Label, by_lot, uniform
from airlink.incidents import Cause
from airlink.settings import AirSettings, LinkFault
from airlink.states import FaultKind
from airlink.timetable import Timetable
from airlink.wire.messages import WITH_TEST_SYMBOLS, Slot

TX = "tx"
RX = "rx"
_DROPPED = {TX: Cause.TRANSMISSION_DROPPED, RX: Cause.RECEPTION_DROPPED}
_LATE = {TX: Cause.TRANSMISSION_LATE, RX: Cause.RECEPTION_LATE}
_LEAST_DRAW = 2.0**-54  # in place of 0, which has no normal quantile


class Effect(NamedTuple):
    """On one message. Its tuples have an entry for each drop, or one for them all."""

    causes: tuple[Cause | None, ...] = (None,)  # why it does not arrive
    holds_s: tuple[float, ...] = (0.0,)  # at most the deadline
    age: int = 0

    @property
    def lost(self) -> Flags:
        """[drop or 1]"""
        return np.array([cause is not None for cause in self.causes])

    def unless(self, silent: Flags) -> "Effect":
        """With none in the drops in which nothing was sent."""
        by_drop = zip(silent.tolist(), cycle(zip(self.causes, self.holds_s, strict=True)))
        causes, holds_s = zip(*((None, 0.0) if quiet else own for quiet, own in by_drop), strict=True)
        return Effect(causes, holds_s, self.age)


_NONE = Effect()


class Wait:
    """One phase's wait in network time: the longest hold of any message, in each drop.

    A chain's messages follow each other, so it waits for each hop in turn.
    """

    def __init__(self) -> None:
        self._earlier_s: Real | float = 0.0
        self._hop_s: Real | float = 0.0

    def hold(self, effect: Effect) -> float:
        """Returns the longest of any drop, for which the testbed holds the batch's message."""
        if longest_s := max(effect.holds_s):
            self._hop_s = np.maximum(self._hop_s, effect.holds_s)
        return longest_s

    def next_hop(self) -> None:
        self._earlier_s, self._hop_s = self._earlier_s + self._hop_s, 0.0

    def seconds(self, drops: int) -> Real | None:
        """[drop], or None if no drop has waited."""
        total_s = self._earlier_s + self._hop_s
        return None if isinstance(total_s, float) else total_s + np.zeros(drops)


class LinkFaults:
    def __init__(self, air_settings: AirSettings) -> None:
        self._air_settings = air_settings
        self.plan(air_settings.faults)

    def plan(self, faults: tuple[LinkFault, ...]) -> None:
        """Apply these from now on."""
        self._faults = faults
        self._numbers = [place if one.pattern is None else one.pattern for place, one in enumerate(faults)]
        self._timetable = Timetable((fault.first, fault.last) for fault in faults)
        # How many iterations of blocks the air must keep, for each node that has a fault.
        self.oldest: dict[str, int] = {}
        for fault in sorted(faults, key=lambda fault: fault.stale):
            self.oldest |= dict.fromkeys(fault.nodes, fault.stale)
        self._bits = {node: bit for bit, node in enumerate(self.oldest)}
        self._now = -1, -1  # the batch's first drop and the iteration, which these two are for
        self._in_force: dict[str, list[int]] = {}  # the places of each node's faults
        self._shares: dict[int, dict[Label, int]] = {}  # by place and drop: the bits of the nodes drawn

    def _move_to(self, slot: Slot) -> None:
        places = self._timetable.at(slot.iteration)
        kept = self._shares if slot.drop == self._now[0] else {}
        self._shares = {place: kept.get(place, {}) for place in places if self._faults[place].chosen}
        self._now = slot.drop, slot.iteration
        self._in_force = defaultdict(list)
        for place in places:
            for node in self._faults[place].nodes:
                self._in_force[node].append(place)

    def _is_drawn(self, node: str, place: int, drop: int) -> bool:
        """Whether the node is among the share that this fault takes."""
        fault, known = self._faults[place], self._shares[place]
        draw: Label = drop if fault.independent else "all"
        if draw not in known:
            label = "fault", self._numbers[place], "share", draw
            drawn = by_lot(fault.nodes, fault.chosen, self._air_settings.key, *label)
            known[draw] = sum(1 << self._bits[one] for one in drawn)
        return bool(known[draw] >> self._bits[node] & 1)

    def effect(self, node: str, slot: Slot, direction: str, drops: int = 1) -> Effect:
        """On a message that carries this many drops."""
        if node not in self.oldest or slot.phase in WITH_TEST_SYMBOLS:
            return _NONE
        if (slot.drop, slot.iteration) != self._now:
            self._move_to(slot)
        faults = [
            (place, f"fault/{self._numbers[place]}/{node}/{slot.iteration}/{slot.phase}/{direction}", fault)
            for place in self._in_force.get(node, ())
            if (fault := self._faults[place]).phase in (None, slot.phase)
            and fault.direction in ("both", direction)
        ]
        if not faults:
            return _NONE
        distinct = drops if any(fault.independent for *_, fault in faults) else 1
        causes, holds_s, ages = zip(
            *(self._in_drop(node, faults, direction, slot.drop + row) for row in range(distinct)), strict=True
        )
        return Effect(causes, holds_s, max(ages))

    def _in_drop(
        self, node: str, faults: list[tuple[int, str, LinkFault]], direction: str, drop: int
    ) -> tuple[Cause | None, float, int]:
        """`faults` are those that apply, each with its place and the label of its draws."""
        key = self._air_settings.key
        hold_s = 0.0
        age = 0
        for place, shared, fault in faults:
            if fault.chosen and not self._is_drawn(node, place, drop):
                continue
            label = f"{shared}/drop/{drop}" if fault.independent else shared
            if fault.p < 1 and uniform(key, label) >= fault.p:
                continue
            if fault.kind is FaultKind.DROP:
                return _DROPPED[direction], 0.0, 0
            hold_s += _delay_ms(fault, uniform(key, label, "jitter")) / 1000
            age = max(age, fault.stale)
        if hold_s > self._air_settings.deadline_s:
            return _LATE[direction], self._air_settings.deadline_s, 0
        return None, hold_s, age


def _delay_ms(fault: LinkFault, draw: float) -> float:
    """That quantile of the fault's distribution."""
    if fault.dist == "exponential":
        return -fault.ms * math.log1p(-draw)
    if fault.dist == "lognormal":
        return fault.ms * math.exp(fault.sigma * NormalDist().inv_cdf(draw or _LEAST_DRAW))
    return max(fault.ms + fault.jitter_ms * (2 * draw - 1), 0.0)
