"""The audit, as the report words it: three verdicts, the checks behind them, and the bill."""

from pathlib import Path
from typing import Any, NamedTuple

from airbed.display import console
from airbed.results.reading import read_audit, reading

_SAYS = {
    "passed": "What each node sent follows from its own inbox, and the run folder from the recording.",
    "blind": "No other node could have learnt a BS's channel matrix, even through the UEs.",
    "fair": "The score can stand beside another scheme's.",
}
_CONCLUSIONS = {
    "yes": "The audit passed.",
    "no": "The audit found a violation.",
    "could not check": "The audit could not check this run. That is neither a violation nor a pass.",
}
_BILL = {"phases": "Phases on the air", "symbols": "Symbols on the air", "feedback_bits": "Bits of feedback"}


class Verdict(NamedTuple):
    word: str  # for its badge
    text: list[str]  # what it says if it is true, and else the reasons


class Audit(NamedTuple):
    verdicts: list[Verdict]
    conclusion: str
    checks: list[dict[str, Any]]
    bill: dict[str, str]
    notes: list[str]


def open_audit(folder: Path) -> Audit | None:
    if (audit := read_audit(folder)) is None:
        return None
    with reading(folder / "audit.json"):
        checks = [
            {key: check[key] for key in ("name", "verdict", "detail", "violations")}
            for check in audit["checks"]
        ]
        outcomes = audit["outcomes"]
        conclusion = _CONCLUSIONS.get(outcomes["passed"], _CONCLUSIONS["could not check"])
        verdicts = []
        for name, says in _SAYS.items():
            outcome = outcomes[name]
            text = audit["reasons"][name] or [says if outcome == "yes" else "See the checks below."]
            verdicts.append(Verdict(_word(name, outcome), text))
        return Audit(verdicts, conclusion, checks, _bill(audit["bill"]), audit["notes"])


def _bill(bill: dict[str, float] | None) -> dict[str, str]:
    if not bill:
        return {}
    counts = {label: f"{bill[key]:,.1f}".removesuffix(".0") for key, label in _BILL.items()}
    return counts | {"Backhaul": console.size(bill["backhaul_bytes"])}


def _word(name: str, outcome: str) -> str:
    if outcome == "yes":
        return name
    if name == "passed":
        return "violated" if outcome == "no" else outcome
    return f"not {name}" if outcome == "no" else f"{name}: {outcome}"
