"""What the report knows about a run: its results, its audit, its first batch's phases and its look."""

import json
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from airbed.display import palette
from airbed.report.audit import Audit, open_audit
from airbed.results.intervals import Estimate, estimate
from airbed.results.reading import backend_traits, scheme_name
from airbed.results.result import Result, load
from airlink.names import BS, UE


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
    audit: Audit | None

    @property
    def summary(self) -> dict[str, Any]:
        return self.result.summary

    @property
    def iterations(self) -> int:
        return int(self.result.rates.shape[1]) - 1

    @property
    def description(self) -> str:
        """The scheme's own sentence, unless it may have been copied with a built-in scheme's name."""
        trusted = scheme_name(self.result.scenario, self.summary) == self.summary["scheme"]
        text: str = self.summary.get("scheme_summary", "") if trusted else ""
        return "" if text in self.style.label else text

    @property
    def realisations(self) -> int:
        return self.result.scenario.channel.realisations

    @property
    def setups(self) -> int:
        return len(np.unique(self.result.drop // self.realisations))

    @property
    def sum_rate(self) -> Estimate:
        return estimate(self.result.rates[:, -1].sum(axis=1), self.result.drop // self.realisations)

    @property
    def streams(self) -> list[int]:
        """Of each UE."""
        network = self.result.scenario.network
        return (
            network.ue_streams if isinstance(network.ue_streams, list) else [network.ue_streams] * network.ues
        )

    @property
    def enforced(self) -> bool:
        return self.result.scenario.training.power_limit == "enforce"

    @property
    def broke(self) -> list[str]:
        """The roles whose excess over their power limit the air let through."""
        return [role for role in (BS, UE) if self.summary.get(f"{role}_over_limit") and not self.enforced]

    def incidents(self, *kinds: str) -> list[dict[str, Any]]:
        return [incident for incident in self.summary.get("incidents", ()) if incident["what"] in kinds]


def node_order(node: str) -> tuple[str, int, str]:
    return node[:2], len(node), node


def open_runs(folders: Sequence[Path]) -> list[Run]:
    """The runs, each named by as much of its path as tells it from the others."""
    results = list({result.folder: result for result in map(load, folders)}.values())
    common = os.path.commonpath([result.folder.parent for result in results])
    return [
        Run(str(r.folder.relative_to(common)), r, style, _first_batch(r), open_audit(r.folder))
        for r, style in zip(results, _styles(results), strict=True)
    ]


def _styles(results: list[Result]) -> list[palette.Style]:
    """A scheme's first run has the scheme's usual look, and each further run has another."""
    schemes = [scheme_name(result.scenario, result.summary) for result in results]
    keys = [scheme if scheme not in schemes[:n] else f"{n} {scheme}" for n, scheme in enumerate(schemes)]
    styles: list[palette.Style] = []
    for scheme, style in zip(schemes, palette.styles(keys).values(), strict=True):
        if any(style.colour == other.colour for other in styles):
            style = replace(style, dashes=(len(styles), 2, 1, 2))
        styles.append(replace(style, label=palette.style(scheme).label))
    return styles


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
