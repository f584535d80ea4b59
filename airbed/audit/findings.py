"""What one check finds: its violations, or why it could not be made."""

from dataclasses import dataclass

from airlink.wire.messages import Slot

PASS = "pass"
NOT_CHECKED = "not checked"  # it does not apply, or rests on a check that has failed
COULD_NOT_CHECK = "could not check"  # it was due, and something stood in its way
_MOST_KEPT = 50


@dataclass(frozen=True)
class Violation:
    text: str
    node: str | None = None
    iteration: int | None = None
    phase: str | None = None

    @staticmethod
    def at(text: str, node: str | None, slot: Slot | None) -> "Violation":
        return Violation(text, node, *((slot.iteration, slot.phase) if slot else ()))

    def __str__(self) -> str:
        when = None if self.iteration is None else f"iteration {self.iteration}"
        where = ", ".join(filter(None, (self.node, when, self.phase and f"phase {self.phase}")))
        return f"{where}: {self.text}" if where else self.text


@dataclass(frozen=True)
class Check:
    """A row of the audit's table."""

    name: str
    verdict: str
    detail: str
    violations: tuple[Violation, ...] = ()

    @property
    def passed(self) -> bool:
        return self.verdict == PASS


class Findings:
    """The first violations of one check, and how many there were."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._kept: list[Violation] = []
        self._obstacle = ""
        self.count = 0

    def add(self, text: str, node: str | None = None, slot: Slot | None = None) -> None:
        self.count += 1
        if len(self._kept) < _MOST_KEPT:
            self._kept.append(Violation.at(text, node, slot))

    def cannot_check(self, why: str) -> None:
        """`why` has the cause and the remedy."""
        self._obstacle = self._obstacle or why

    def check(self, detail: str, verdict: str = PASS) -> Check:
        """`detail` and `verdict` are those of the row if nothing was found."""
        if self.count:
            count = "1 violation" if self.count == 1 else f"{self.count} violations"
            return Check(self._name, "violated", count, tuple(self._kept))
        if self._obstacle:
            return Check(self._name, COULD_NOT_CHECK, self._obstacle)
        return Check(self._name, verdict, detail)
