"""The audit, as the report words it: three verdicts, and the checks behind them."""

from pathlib import Path
from typing import Any, NamedTuple

from airbed.display.claims import CONCLUSIONS
from airbed.results.reading import read_audit, reading
from airbed.upgrade.folders import claims_of


class Verdict(NamedTuple):
    word: str  # for its badge
    text: list[str]  # what it says if it is true, and else the reasons


class Audit(NamedTuple):
    verdicts: list[Verdict]
    conclusion: str
    checks: list[dict[str, Any]]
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
        conclusion = CONCLUSIONS.get(outcomes["passed"], CONCLUSIONS["could not check"])
        verdicts = []
        for name, said in claims_of(audit).items():
            outcome = outcomes[name]
            text = audit["reasons"][name] or (said if outcome == "yes" else ["See the checks below."])
            verdicts.append(Verdict(_word(name, outcome), text))
        if outcomes["passed"] == "yes" and audit.get("isolated") is False:
            verdicts[0] = verdicts[0]._replace(word="passed, with a backhaul")
        return Audit(verdicts, conclusion, checks, audit["notes"])


def _word(name: str, outcome: str) -> str:
    if outcome == "yes":
        return name
    if name == "passed":
        return "violated" if outcome == "no" else outcome
    return f"not {name}" if outcome == "no" else f"{name}: {outcome}"
