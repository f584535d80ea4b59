"""The open phase: whose turn it is, how long it lasts, and what a reply must look like to be summed."""

from collections import deque
from dataclasses import dataclass, field

import numpy as np

from airlink.arrays import Flags
from airlink.incidents import Cause
from airlink.names import CPU, UE, role_of
from airlink.settings import LARGEST_ENERGY, AirSettings, PublicSettings
from airlink.wire import parcels
from airlink.wire.control import Open, PhaseReport
from airlink.wire.messages import (
    BACKHAUL,
    DOWNLINK,
    FEEDBACK,
    MOST_PHASES,
    NEXT,
    PLANNING,
    UPLINK,
    Parcel,
    Reply,
)
from channel_server.rounds.link_faults import TX, Effect, LinkFaults, Wait


@dataclass
class OpenPhase:
    request: Open
    progress_at: float
    hold_until: float
    waiting: set[str] = field(default_factory=set)
    answered: set[str] = field(default_factory=set)
    replies: dict[str, Reply] = field(default_factory=dict)
    lost: dict[str, Flags] = field(default_factory=dict)  # [drop or 1]: where a fault took what it sent
    wait: Wait = field(default_factory=Wait)
    closed: PhaseReport | None = None
    queue: deque[str] = field(default_factory=deque)  # the senders whose turn has not come
    passing: list[tuple[str, Parcel]] = field(default_factory=list)  # what a chain carries, with its sender
    turn_at: float = 0.0  # when the senders that it waits for were called

    def due(self, settings: AirSettings) -> float:
        """When it goes on, if no reply comes first."""
        if not self.waiting:
            return 0.0 if self.queue else self.hold_until
        if settings.realtime:
            return self.turn_at + settings.deadline_s
        return self.progress_at + settings.timeout_s

    def take(
        self, node: str, reply: Reply, now: float, settings: AirSettings, faults: LinkFaults
    ) -> tuple[tuple[Cause | None, ...], float]:
        """Keep a valid reply. Returns why faults take it, if they do, and for how long they hold it."""
        self.replies[node] = reply
        causes: tuple[Cause | None, ...] = ()
        held_s = 0.0
        if self.request.chain:
            self.wait.next_hop()
        if settings.faults and self.request.kind != FEEDBACK and (reply.X is not None or reply.parcels):
            effect = faults.effect(node, reply.slot, TX, 1 if reply.X is None else len(reply.X))
            held_s = self.wait.hold(effect if reply.silent is None else effect.unless(reply.silent))
            left_s = self.turn_at + settings.deadline_s - now
            if settings.realtime and held_s > left_s:
                effect = Effect((Cause.TRANSMISSION_LATE,))
                held_s = max(left_s, 0.0)
            self.hold(now, held_s)
            if any(effect.causes):
                self.lost[node] = effect.lost
                causes = (effect if reply.silent is None else effect.unless(reply.silent)).causes
        if self.request.chain and not causes:
            self.passing = [(node, one) for one in reply.parcels if one.peer == NEXT] or self.passing
        return causes, held_s

    def hold(self, now: float, seconds: float) -> None:
        """Put off its close by testbed time. The holds of a chain follow each other."""
        start = max(self.hold_until, now) if self.request.chain else now
        self.hold_until = max(self.hold_until, start + seconds)


class Refused(Exception):
    """Its text is one of a fixed set of reasons, so that counting them takes bounded memory."""


class ReplyValidator:
    def __init__(self, setup: PublicSettings, backhaul: bool) -> None:
        self._backhaul = backhaul
        self._uplink = setup.uplink
        self._antennas = dict(zip(setup.nodes, setup.bs_antennas + setup.ue_antennas, strict=False))
        of_W = [(*setup.precoder_axes, M, sum(setup.streams)) for M in setup.bs_antennas]
        of_v = list(zip(setup.ue_antennas, setup.streams, strict=True))
        self._shapes = dict(zip(setup.nodes, [*of_W, *of_v], strict=False))
        self._nodes = set(setup.nodes)

    def check(self, node: str, reply: Reply, phase: Open, drops: int) -> None:
        """Raises Refused. The numbers in blocks and feedback are checked all at once, by `Batch`."""
        if reply.parcels:
            self._check_parcels(node, reply, phase, drops)
        if reply.scalars:
            if phase.kind != FEEDBACK:
                raise Refused("scalars outside a feedback phase")
            if len(reply.scalars) > MOST_PHASES:
                raise Refused("too many scalars")
            for values in reply.scalars.values():
                if values.shape != (drops,):
                    raise Refused("wrong shape")
                if not np.all((values >= 0) & (values < LARGEST_ENERGY)):
                    raise Refused("not finite")

        downlink = phase.kind == DOWNLINK
        if reply.X is not None and phase.kind not in (DOWNLINK, UPLINK):
            raise Refused("a block outside a radio phase")
        if (reply.feedback is not None) != (phase.score or (downlink and reply.X is not None)):
            raise Refused("wrong feedback")
        if (reply.uplink is not None) != (self._uplink and reply.feedback is not None):
            raise Refused("wrong feedback")
        for shown in (reply.feedback, reply.uplink):
            if shown is not None and shown.shape != (drops, *self._shapes.get(node, (None,))):
                raise Refused("wrong shape")
        if reply.X is not None and reply.X.shape != (drops, self._antennas.get(node), phase.symbols):
            raise Refused("wrong shape")
        if reply.silent is not None:
            if reply.silent.shape != (drops,):
                raise Refused("wrong shape")
            sent = [array for array in (reply.X, *reply.scalars.values()) if array is not None]
            if reply.parcels or any(array[reply.silent].any() for array in sent):
                raise Refused("not silent")

    def _check_parcels(self, node: str, reply: Reply, phase: Open, drops: int) -> None:
        if not (self._backhaul or phase.kind == PLANNING):
            raise Refused("the scheme declares no backhaul")
        if phase.kind not in (BACKHAUL, PLANNING):
            raise Refused("parcels outside a backhaul phase")
        once = len({(parcel.peer, parcel.name) for parcel in reply.parcels}) == len(reply.parcels)
        if not (once and all(self._may_send(node, parcel.peer, phase) for parcel in reply.parcels)):
            raise Refused("a parcel for no BS or CPU")
        if not all(parcels.is_sound(parcel, drops) for parcel in reply.parcels):
            raise Refused("a parcel of the wrong shape, or not finite")

    def _may_send(self, node: str, peer: str, phase: Open) -> bool:
        planning = phase.kind == PLANNING
        if peer == node:
            return planning
        if phase.chain:
            return peer == NEXT or (peer == CPU and CPU in self._nodes)
        return peer in self._nodes and (role_of(peer) != UE or (planning and node == CPU))
