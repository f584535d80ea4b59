"""What the report knows about a run: its results, its audit, its first batch's phases and its look."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from airbed.display import palette
from airbed.report.audit import Audit, open_audit
from airbed.results.bill import Bill
from airbed.results.intervals import Estimate, estimate
from airbed.results.reading import read_events, reading
from airbed.results.result import Result, load
from airbed.upgrade.folders import scheme_shown
from airlink.incidents import IncidentKind
from airlink.names import BS, UE
from airlink.scores import FURTHER_SCORES, Score


class Phase(NamedTuple):
    """One phase of one iteration. Its bytes are for one drop, or in planning for one set-up."""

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

    @cached_property
    def live(self) -> bool:
        """Whether it began under the live view."""
        return next(read_events(self.result.folder), {}).get("live") is True

    @property
    def description(self) -> str:
        """The scheme's own sentence, unless it may have been copied with a built-in scheme's name."""
        _, text = scheme_shown(self.result.scenario, self.summary)
        return "" if text in self.style.label else text

    @property
    def bill(self) -> Bill | None:
        with reading(self.result.folder / "summary.json"):
            return Bill.read(stored) if (stored := self.result.bill) else None

    @property
    def realisations(self) -> int:
        return self.result.scenario.channel.realisations

    @property
    def setups(self) -> int:
        return len(np.unique(self.result.drop // self.realisations))

    @property
    def further_scores(self) -> list[Score]:
        """Those beside the rates. One of set-ups has no value until a set-up is whole."""
        return [score for score in FURTHER_SCORES if len(self.result.scores.get(score.name, ()))]

    def total(self, score: Score) -> tuple[Estimate, int]:
        """Its total over the UEs at the end of training, and on how many set-ups that rests."""
        totals = score.totals(self.result.scores[score.name])
        by_drop = "drop" in score.gathering.axes
        setups = self.result.drop // self.realisations if by_drop else np.arange(len(totals))
        return estimate(totals, setups), len(np.unique(setups))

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

    def incidents(self, *kinds: IncidentKind) -> list[dict[str, Any]]:
        return [incident for incident in self.summary.get("incidents", ()) if incident["what"] in kinds]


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
    schemes = [scheme_shown(result.scenario, result.summary)[0] for result in results]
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
    in_turn = False
    with suppress(ValueError, LookupError, TypeError):
        for event in read_events(result.folder):
            if event["event"] == "batch":
                if not event.get("lost") or event["drop"] in result.summary.get("lost_drops", ()):
                    break
                phases.clear()  # it has been run again since
            elif event["event"] == "start":  # resumed, so the batch before never finished
                phases.clear()
                in_turn = not event["own_processes"]  # the last node is always last
            elif event["event"] == "phase":
                timing = (event[key] for key in ("phase", "iteration", "drops", "ms"))
                sizes = (event[key] / event["drops"] for key in ("air_bytes", "backhaul_bytes"))
                phases.append(Phase._make((*timing, "" if in_turn else event["slowest"], *sizes)))
    return phases
