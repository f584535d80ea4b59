"""What an audit finds, on the terminal and as audit.json."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path

from airbed.display import console
from airlink.files import write_text
from airlink.messages import Slot

FORMAT = 1
_MOST_KEPT = 50
_MOST_SHOWN = 5


@dataclass(frozen=True)
class Violation:
    text: str
    node: str | None = None
    iteration: int | None = None
    phase: str | None = None

    def __str__(self) -> str:
        when = None if self.iteration is None else f"iteration {self.iteration}"
        where = ", ".join(filter(None, (self.node, when, self.phase and f"phase {self.phase}")))
        return f"{where}: {self.text}" if where else self.text


@dataclass(frozen=True)
class Check:
    name: str
    detail: str
    violations: tuple[Violation, ...] = ()
    checked: bool = True

    @property
    def verdict(self) -> str:
        return "violated" if self.violations else "pass" if self.checked else "not checked"


class Findings:
    """The first violations of one check, and how many there were."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._kept: list[Violation] = []
        self.count = 0

    def add(self, text: str, node: str | None = None, slot: Slot | None = None) -> None:
        self.count += 1
        if len(self._kept) < _MOST_KEPT:
            self._kept.append(Violation(text, node, *((slot.iteration, slot.phase) if slot else ())))

    def check(self, shown: str, complete: bool = True) -> Check:
        """`shown` says what a pass has shown. Nothing passes on an incomplete recording."""
        if self.count:
            return Check(self._name, f"{self.count} violation{'s' * (self.count > 1)}", tuple(self._kept))
        return (
            Check(self._name, shown) if complete else Check(self._name, "the recording is damaged", (), False)
        )


@dataclass(frozen=True)
class Verdict:
    checks: tuple[Check, ...]
    notes: tuple[str, ...] = ()

    @property
    def passed(self) -> bool:
        return not any(check.violations for check in self.checks)

    @property
    def fair(self) -> bool:
        """No rule of fairness is checked yet, so none is shown to hold."""
        return False

    def save(self, folder: Path) -> None:
        checks = [
            {
                "name": c.name,
                "verdict": c.verdict,
                "detail": c.detail,
                "violations": list(map(asdict, c.violations)),
            }
            for c in self.checks
        ]
        body = {"format": FORMAT, "passed": self.passed, "checks": checks, "notes": self.notes}
        write_text(folder / "audit.json", json.dumps(body, indent=1) + "\n")

    def show(self) -> None:
        console.table([(check.name, check.verdict, check.detail) for check in self.checks])
        for check in self.checks:
            for violation in check.violations[:_MOST_SHOWN]:
                console.show(f"{check.name}: {violation}")
        for note in self.notes:
            console.show(f"Note: {note}")
        console.show("The audit passed." if self.passed else "The audit found a violation.")
