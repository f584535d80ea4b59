"""What an audit finds, on the terminal and as audit.json."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path

from airbed.audit.findings import COULD_NOT_CHECK, Check
from airbed.config.bill import Bill
from airbed.display import console
from airbed.display.claims import CONCLUSIONS, Circumstances, claims
from airbed.upgrade.folders import AUDIT
from airlink.host.files import write_text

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
class Verdict:
    checks: tuple[Check, ...]
    blindness: Ruling
    fairness: Ruling
    bill: Bill | None = None  # None where the results could not be computed again
    notes: tuple[str, ...] = ()
    circumstances: Circumstances = field(default_factory=Circumstances)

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

    @property
    def claims(self) -> dict[str, list[str]]:
        """What each verdict says of this run, which is nothing unless it is a yes."""
        said = claims(self.circumstances)
        return {name: said[name] if one.outcome == YES else [] for name, one in self.rulings.items()}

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
            "format": AUDIT.number,
            **{name: ruling.outcome == YES for name, ruling in rulings},
            "outcomes": {name: ruling.outcome for name, ruling in rulings},
            "reasons": {name: ruling.reasons for name, ruling in rulings},
            "claims": self.claims,
            "isolated": self.passed and not self.circumstances.backhaul,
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
        console.show(CONCLUSIONS[self.rulings["passed"].outcome])
        console.show("")
        rows = []
        for name, ruling in self.rulings.items():
            first, *rest = ruling.reasons or self.claims[name]
            rows += [(name, ruling.outcome, first), *(("", "", sentence) for sentence in rest)]
        console.table(rows)
        if self.bill:
            console.show(f"Bill: per drop, {self.bill}.")
        for note in self.notes:
            console.show(f"Note: {note}")
