"""What one check finds: its violations, or why it could not be made."""

from dataclasses import dataclass

from airlink.wire.messages import Slot

COULD_NOT_CHECK = "could not check"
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
    """One that is not `checked` does not apply or rests on a failed one, unless it was due and is `stuck`."""

    name: str
    detail: str
    violations: tuple[Violation, ...] = ()
    checked: bool = True
    stuck: bool = False

    @property
    def passed(self) -> bool:
        return self.checked and not (self.violations or self.stuck)

    @property
    def verdict(self) -> str:
        if self.violations:
            return "violated"
        return COULD_NOT_CHECK if self.stuck else "pass" if self.checked else "not checked"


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

    def check(self, shown: str, complete: bool = True) -> Check:
        """`shown` says what a pass has shown. Nothing passes on an incomplete recording."""
        if self.count:
            detail = "1 violation" if self.count == 1 else f"{self.count} violations"
            return Check(self._name, detail, tuple(self._kept))
        if self._obstacle:
            return Check(self._name, self._obstacle, checked=False, stuck=True)
        return (
            Check(self._name, shown) if complete else Check(self._name, "the recording is damaged", (), False)
        )
