"""What an audit finds, on the terminal and as audit.json."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path

from airbed.audit.findings import COULD_NOT_CHECK, Check
from airbed.display import console
from airlink.host.files import write_text

FORMAT = 1  # keys keep their meaning, and a reader skips those it does not know
YES = "yes"
NO = "no"
NOT_SHOWN = "not shown"
_MOST_SHOWN = 5


@dataclass(frozen=True)
class Ruling:
    """One of the three verdicts. Its `reasons` are whole sentences, and a yes has none."""

    outcome: str = YES
    reasons: tuple[str, ...] = ()

    @staticmethod
    def on(checks: tuple[Check, ...]) -> "Ruling":
        """Whether all these checks pass, of those that apply."""
        if violated := [check for check in checks if check.violations]:
            return Ruling(NO, tuple(f"{check.name}: {check.violations[0]}." for check in violated))
        if stuck := [check.detail for check in checks if check.stuck]:
            return Ruling(
                COULD_NOT_CHECK, tuple(f"The audit is incomplete: {why}." for why in dict.fromkeys(stuck))
            )
        return Ruling()


@dataclass(frozen=True)
class Bill:
    """What training took, as a mean over the drops."""

    phases: float = 0
    symbols: float = 0
    feedback_bits: float = 0
    backhaul_bytes: float = 0

    def __str__(self) -> str:
        phases, symbols, bits, size = (f"{round(value, 1):,}" for value in asdict(self).values())
        return (
            f"per drop, {phases} phases and {symbols} symbols on the air, "
            f"{bits} bits of feedback in β, and {size} bytes of backhaul"
        )


@dataclass(frozen=True)
class Verdict:
    checks: tuple[Check, ...]
    blindness: Ruling
    fairness: Ruling
    bill: Bill | None = None  # None where the recording cannot be read
    notes: tuple[str, ...] = ()
    shared_process: bool = False  # the nodes ran in the air's process

    @property
    def rulings(self) -> dict[str, Ruling]:
        return {"passed": Ruling.on(self.checks), "blind": self.blindness, "fair": self.fairness}

    @property
    def passed(self) -> bool:
        return self.rulings["passed"].outcome == YES

    @property
    def blind(self) -> bool:
        return self.blindness.outcome == YES

    @property
    def fair(self) -> bool:
        return self.fairness.outcome == YES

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
        rulings = self.rulings.items()
        body = {
            "format": FORMAT,
            **{name: ruling.outcome == YES for name, ruling in rulings},
            "outcomes": {name: ruling.outcome for name, ruling in rulings},
            "reasons": {name: ruling.reasons for name, ruling in rulings},
            "bill": self.bill and asdict(self.bill),
            "checks": checks,
            "notes": self.notes,
        }
        write_text(folder / "audit.json", json.dumps(body, indent=1) + "\n")

    def show(self) -> None:
        console.table([(check.name, check.verdict, check.detail) for check in self.checks])
        for check in self.checks:
            for violation in check.violations[:_MOST_SHOWN]:
                console.show(f"{check.name}: {violation}")
        closing = _CLOSING[self.rulings["passed"].outcome]
        if self.passed and (rest := [name for name, one in self.rulings.items() if one.outcome != YES]):
            closing += (
                f" That is the first of three verdicts: it cannot also call the run {' or '.join(rest)}."
            )
        console.show(closing)
        console.show("")
        rows = []
        for name, ruling in self.rulings.items():
            meaning = _MEANINGS[name]
            if name == "passed" and self.shared_process:
                meaning += " Nodes shared a process with the air."
            first, *rest = ruling.reasons or (meaning,)
            rows += [(name, ruling.outcome, first), *(("", "", reason) for reason in rest)]
        console.table(rows)
        if self.bill:
            console.show(f"Bill: {self.bill}.")
        for note in self.notes:
            console.show(f"Note: {note}")


_CLOSING = {
    YES: "The audit passed.",
    NO: "The audit found a violation.",
    COULD_NOT_CHECK: "The audit could not check this run.",
}
_MEANINGS = {
    "passed": "What each node sent follows from its own inbox, and the folder from the recording.",
    "blind": "No other node could have learnt a BS's channel matrix.",
    "fair": "The score can stand beside another scheme's.",
}
