"""The phase that is open on the air: whose turn it is, who has answered, and how long it lasts."""

from collections import deque
from dataclasses import dataclass, field

from msgspec.structs import replace

from airlink.arrays import Flags
from airlink.incidents import Cause
from airlink.settings import AirSettings
from airlink.wire.control import Open, PhaseReport
from airlink.wire.messages import FEEDBACK, NEXT, Parcel, Reply
from channel_server.rounds.link_faults import TX, Effect, LinkFaults


@dataclass
class OpenPhase:
    request: Open
    opened_at: float
    progress_at: float
    hold_until: float
    waiting: set[str] = field(default_factory=set)
    answered: set[str] = field(default_factory=set)
    replies: dict[str, Reply] = field(default_factory=dict)
    lost: dict[str, Flags] = field(default_factory=dict)  # [drop or 1]: where a fault took what it sent
    slowest: str = ""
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

    def note_answer(self, node: str, now: float) -> None:
        self.waiting.remove(node)
        self.answered.add(node)
        self.progress_at = now
        self.slowest = node

    def take(
        self, node: str, reply: Reply, now: float, settings: AirSettings, faults: LinkFaults
    ) -> tuple[Cause | None, ...]:
        """Keep a valid reply. If a fault takes its transmission, it returns the causes of that `Effect`."""
        self.replies[node] = reply
        if settings.faults and self.request.kind != FEEDBACK and (reply.X is not None or reply.parcels):
            effect = faults.effect(node, reply.slot, TX, 1 if reply.X is None else len(reply.X))
            arrival = now + effect.hold_s
            deadline = self.turn_at + settings.deadline_s
            if Cause.TRANSMISSION_LATE in effect.causes:
                arrival = deadline
            elif settings.realtime and arrival > deadline:
                effect = Effect((Cause.TRANSMISSION_LATE,))
                arrival = deadline
            self.hold_until = max(self.hold_until, arrival)
            if any(effect.causes):
                self.lost[node] = effect.lost
                return effect.causes if reply.silent is None else effect.unless(reply.silent)
        if self.request.chain:
            self.passing = [(node, one) for one in reply.parcels if one.peer == NEXT] or self.passing
        return ()

    def passed_to(self, node: str) -> list[tuple[str, Parcel]]:
        """What the chain carries, addressed to this node."""
        return [(sender, replace(parcel, peer=node)) for sender, parcel in self.passing]
