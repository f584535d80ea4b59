"""Incidents since the last phase closed, counted so that a flood takes no more room than one message.

A phase carries a batch of drops. So a miss, or the refusal of a reply, counts once for each drop that it
hits, and no count depends on the size of a batch. What belongs to no drop, such as garbage, counts once.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence

from airlink.incidents import Cause, IncidentKind
from airlink.wire.control import Incident
from airlink.wire.messages import LONGEST_DENIAL, MOST_DENIALS


class IncidentLog:
    def __init__(self) -> None:
        self._counts: Counter[tuple[IncidentKind, str, str]] = Counter()
        self._in_every_drop: Counter[tuple[IncidentKind, str, str]] = Counter()
        self._drops: dict[tuple[str, Cause], list[int]] = defaultdict(list)  # of misses in single drops
        self._denials: Counter[str] = Counter()  # by node, in the whole run

    def note(self, what: IncidentKind, node: str, why: str) -> None:
        self._counts[what, node, why] += 1

    def miss(self, node: str, cause: Cause) -> None:
        self._in_every_drop[IncidentKind.MISS, node, cause] += 1

    def lose(self, node: str, first_drop: int, causes: Sequence[Cause | None]) -> None:
        """A fault has taken a message, where it has a cause: one for each drop, or one for the batch."""
        for drop, cause in enumerate(causes, first_drop):
            if cause and len(causes) == 1:
                self.miss(node, cause)
            elif cause:
                self._drops[node, cause].append(drop)

    def refuse(self, node: str, why: str) -> None:
        self.note(IncidentKind.REFUSAL, node, why)

    def refuse_reply(self, node: str, why: str) -> None:
        self._in_every_drop[IncidentKind.REFUSAL, node, why] += 1

    def refuse_transmission(self, node: str, why: str) -> None:
        """A reply in its turn is refused, so its sender has missed the phase."""
        self.refuse_reply(node, why)
        self.miss(node, Cause.TRANSMISSION_REFUSED)

    def deny(self, node: str, denials: tuple[str, ...]) -> None:
        """These are the node's own words, so only its first few are kept."""
        for text in denials[: MOST_DENIALS - self._denials[node]]:
            self._denials[node] += 1
            self.note(IncidentKind.DENIED, node, text[:LONGEST_DENIAL])

    def drain(self, batch: int) -> tuple[Incident, ...]:
        """`batch` is the number of drops in the phase that has closed."""
        self._counts.update({key: count * batch for key, count in self._in_every_drop.items()})
        incidents = [Incident(*key, count) for key, count in sorted(self._counts.items())]
        for key, drops in sorted(self._drops.items()):
            incidents.append(Incident(IncidentKind.MISS, *key, len(drops), tuple(drops)))
        self._counts.clear()
        self._in_every_drop.clear()
        self._drops.clear()
        return tuple(incidents)
