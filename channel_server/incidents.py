"""Incidents since the last phase closed, counted so that a flood takes no more room than one message."""

from collections import Counter

from airlink.control import Incident


class IncidentLog:
    def __init__(self) -> None:
        self._counts: Counter[tuple[str, str, str]] = Counter()

    def note(self, what: str, node: str, why: str) -> None:
        self._counts[what, node, why] += 1

    def refuse_transmission(self, node: str, why: str) -> None:
        """A reply in its turn is refused, so its sender has missed the phase."""
        self.note("refusal", node, why)
        self.note("miss", node, "transmission refused")

    def drain(self) -> tuple[Incident, ...]:
        incidents = tuple(Incident(*key, count) for key, count in sorted(self._counts.items()))
        self._counts.clear()
        return incidents
