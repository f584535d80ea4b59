"""What the report knows about a run: its results, its audit, its first batch's phases and its look."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
import numpy as np

from airbed.display import palette
from airbed.display.claims import CONCLUSIONS
from airbed.results.metrics import Drops, condensed
from airbed.results.reading import read_events, read_upgraded, reading
from airbed.results.result import Result, load, summary_of
from airbed.results.stored import Summary
from airbed.upgrade.folders import AUDIT
from airlink.errors import BadInput
from airlink.events import BatchEnded, IncidentCount, PhaseClosed, Started
from airlink.incidents import IncidentKind
from airlink.names import BS, UE

_VERDICTS = ("passed", "blind", "fair")


class Badge(NamedTuple):
    word: str
    text: list[str]  # what its verdict says if it is true, and else the reasons


class CheckRow(msgspec.Struct):
    name: str
    verdict: str
    detail: str
    violations: list[dict[str, Any]]


class Audit(msgspec.Struct):
    """What the report shows of audit.json."""

    outcomes: dict[str, str]
    reasons: dict[str, list[str]]
    claims: dict[str, list[str]]
    isolated: bool
    checks: list[CheckRow]
    notes: list[str]

    def __post_init__(self) -> None:
        if not all(
            name in table for name in _VERDICTS for table in (self.outcomes, self.reasons, self.claims)
        ):
            raise ValueError("It lacks a verdict")

    @property
    def conclusion(self) -> str:
        return CONCLUSIONS.get(self.outcomes["passed"], CONCLUSIONS["could not check"])

    @property
    def verdicts(self) -> list[Badge]:
        return [self._badge(name, self.outcomes[name]) for name in _VERDICTS]

    def _badge(self, name: str, outcome: str) -> Badge:
        if outcome == "yes":
            word = "passed, with a backhaul" if name == "passed" and not self.isolated else name
            return Badge(word, self.reasons[name] or self.claims[name])
        if name == "passed":
            word = "violated" if outcome == "no" else outcome
        else:
            word = f"not {name}" if outcome == "no" else f"{name}: {outcome}"
        return Badge(word, self.reasons[name] or ["See the checks below."])


@dataclass(frozen=True)
class ReportedRun:
    name: str
    result: Result
    style: palette.Style
    phases: list[PhaseClosed]  # of its first batch
    audit: Audit | None

    @cached_property
    def summary(self) -> Summary:
        return summary_of(self.result)

    @cached_property
    def drops(self) -> Drops:
        result = self.result
        by_drop = {"drop": result.drop, "last_iteration": result.last_iteration}
        return Drops(condensed(result.scores) | by_drop, result.scenario)

    @cached_property
    def metrics(self) -> dict[str, float]:
        """A run that was killed has no summary, and so only those that its scores give."""
        return self.summary.metrics | self.drops.metrics()

    @property
    def iterations(self) -> int:
        return int(self.result.rates.shape[1]) - 1

    @cached_property
    def live(self) -> bool:
        """Whether it began under the live view."""
        with suppress(BadInput):
            first = next(read_events(self.result.folder), None)
            return isinstance(first, Started) and first.live
        return False

    @property
    def description(self) -> str:
        """The scheme's own sentence, unless its label says the same."""
        text = self.summary.scheme_summary
        return "" if text in self.style.label else text

    @property
    def realisations(self) -> int:
        return self.result.scenario.channel.realisations

    @property
    def setups(self) -> int:
        return len(np.unique(self.drops.setups))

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
        return [role for role in (BS, UE) if self.metrics.get(f"{role}_over_limit") and not self.enforced]

    def incidents(self, *kinds: IncidentKind) -> list[IncidentCount]:
        return [incident for incident in self.summary.incidents if incident.what in kinds]


def open_runs(folders: Sequence[Path]) -> list[ReportedRun]:
    """The runs, each named by as much of its path as tells it from the others."""
    results = list({result.folder: result for result in map(load, folders)}.values())
    common = os.path.commonpath([result.folder.parent for result in results])
    return [
        ReportedRun(str(r.folder.relative_to(common)), r, style, _first_batch(r), _audit(r.folder))
        for r, style in zip(results, _styles(results), strict=True)
    ]


def _styles(results: list[Result]) -> list[palette.Style]:
    """A scheme's first run has the scheme's usual look, and each further run has another."""
    schemes = [summary_of(result).scheme for result in results]
    keys = [scheme if scheme not in schemes[:n] else f"{n} {scheme}" for n, scheme in enumerate(schemes)]
    styles: list[palette.Style] = []
    for scheme, style in zip(schemes, palette.styles(keys).values(), strict=True):
        if any(style.colour == other.colour for other in styles):
            style = replace(style, dashes=(len(styles), 2, 1, 2))
        styles.append(replace(style, label=palette.style(scheme).label))
    return styles


def _audit(folder: Path) -> Audit | None:
    path = folder / "audit.json"
    with reading(path):
        stored = read_upgraded(path, AUDIT)
        return None if stored is None else msgspec.convert(stored, Audit)


def _first_batch(result: Result) -> list[PhaseClosed]:
    """The phases of the first batch that finished. The rest of the log, however long, is not read."""
    phases: list[PhaseClosed] = []
    in_turn = False
    with suppress(BadInput):
        for event in read_events(result.folder):
            if isinstance(event, BatchEnded):
                if not event.lost or event.drop in summary_of(result).lost_drops:
                    break
                phases.clear()  # it has been run again since
            elif isinstance(event, Started):  # resumed, so the batch before never finished
                phases.clear()
                in_turn = not event.own_processes  # the last node is always last
            elif isinstance(event, PhaseClosed):
                phases.append(msgspec.structs.replace(event, slowest="") if in_turn else event)
    return phases
