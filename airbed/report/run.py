"""What the report knows about a run: its results, its audit, its first batch's phases and its look."""

import json
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from airbed.display import palette
from airbed.results.reading import backend_traits, read_json, reading
from airbed.results.result import Result, load


class Phase(NamedTuple):
    """One phase of one iteration. Its bytes are for one drop."""

    name: str
    iteration: int
    drops: int
    ms: float
    slowest: str
    air_bytes: float
    backhaul_bytes: float


@dataclass(frozen=True)
class Run:
    name: str
    result: Result
    style: palette.Style
    phases: list[Phase]
    audit: dict[str, Any] | None

    @property
    def summary(self) -> dict[str, Any]:
        return self.result.summary

    @property
    def iterations(self) -> int:
        return int(self.result.rates.shape[1]) - 1

    def incidents(self, *kinds: str) -> list[dict[str, Any]]:
        return [incident for incident in self.summary.get("incidents", ()) if incident["what"] in kinds]


def open_runs(folders: Sequence[Path]) -> list[Run]:
    """The runs, each named by as much of its path as tells it from the others."""
    results = list({result.folder: result for result in map(load, folders)}.values())
    common = os.path.commonpath([result.folder.parent for result in results])
    return [
        Run(str(r.folder.relative_to(common)), r, style, _first_batch(r), _audit(r.folder))
        for r, style in zip(results, _styles(results), strict=True)
    ]


def _styles(results: list[Result]) -> list[palette.Style]:
    """A scheme's first run has the scheme's usual look, and each further run has another."""
    schemes = [result.summary["scheme"] for result in results]
    keys = [scheme if scheme not in schemes[:n] else f"{n} {scheme}" for n, scheme in enumerate(schemes)]
    styles: list[palette.Style] = []
    for scheme, result, style in zip(schemes, results, palette.styles(keys).values(), strict=True):
        own = result.scenario.training.scheme.endswith(".py") and scheme != "ota-residual"
        if any(style.colour == other.colour for other in styles):
            style = replace(style, dashes=(len(styles), 2, 1, 2))
        styles.append(replace(style, label=scheme if own else palette.style(scheme).label))
    return styles


def _audit(folder: Path) -> dict[str, Any] | None:
    path = folder / "audit.json"
    if (audit := read_json(path)) is None:
        return None
    with reading(path):
        checks = [
            {key: c[key] for key in ("name", "verdict", "detail", "violations")} for c in audit["checks"]
        ]
        return {"passed": audit["passed"], "checks": checks, "notes": audit["notes"]}


def _first_batch(result: Result) -> list[Phase]:
    """The phases of the first batch that finished. The rest of the log, however long, is not read."""
    phases: list[Phase] = []
    path, in_turn = result.folder / "events.jsonl", False
    with suppress(OSError, ValueError, LookupError, TypeError), path.open("rb") as log:
        for event in map(json.loads, log):
            if event["event"] == "batch":
                break
            if event["event"] == "start":  # resumed, so the batch before never finished
                phases.clear()
                in_turn = not backend_traits(event)["own_processes"]  # the last node is always last
            elif event["event"] == "phase":
                timing = (event[key] for key in ("phase", "iteration", "drops", "ms"))
                sizes = (event[key] / event["drops"] for key in ("air_bytes", "backhaul_bytes"))
                phases.append(Phase._make((*timing, "" if in_turn else event["slowest"], *sizes)))
    return phases
