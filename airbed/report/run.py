"""What the report knows about a run: its results, its audit, its times and its look."""

import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
import numpy as np

from airbed.config.timing import in_an_iteration, iteration_s
from airbed.display import palette
from airbed.display.claims import CONCLUSIONS
from airbed.results.reading import (
    StoredRun,
    elapsed_of,
    radio_phases,
    read_events,
    read_parts,
    read_run,
    read_upgraded,
    reading,
)
from airbed.results.timing import timing_of
from airbed.upgrade.folders import AUDIT
from airlink.arrays import Real
from airlink.errors import BadInput
from airlink.events import BatchEnded, IncidentCount, PhaseClosed, Started
from airlink.incidents import IncidentKind
from airlink.names import BS, UE
from airlink.scores import RATES, ByIteration, Score

_VERDICTS = ("passed", "blind", "fair")
_ROUNDING_S = 1e-9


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
        if not set(_VERDICTS) <= self.outcomes.keys() & self.reasons.keys() & self.claims.keys():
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


class ReportedRun:
    def __init__(self, name: str, folder: Path, stored: StoredRun, style: palette.Style) -> None:
        self.name = name
        self.folder = folder
        self.style = style
        self.scenario, self.summary, _, self.arrays = stored
        self.iteration_s = 0.0  # the network time of one with no wait
        with suppress(BadInput), reading(folder / "results.npz"):  # a killed run needs its origin.json
            phases = in_an_iteration(radio_phases(folder, self.summary))
            self.iteration_s = iteration_s(self.scenario, phases)
            self.arrays = self.arrays | {"elapsed_s": elapsed_of(folder, stored)}
        with reading(folder / "results.npz"):
            _, rows, ues = self.arrays[RATES.name].shape
            self.drops = stored._replace(arrays=self.arrays).drops()
            self.setups = len(np.unique(self.drops.setups))
            # A run that was killed has no summary, and so only the metrics that its arrays give.
            self.metrics = self.summary.metrics | self.drops.metrics()
            self.powers_w = {
                role: [self.arrays[f"{role}_power_{kind}_w"] for kind in ("mean", "peak")]
                for role in (BS, UE)
            }
        self.iterations: int = rows - 1
        self.prelog = self.scenario.score.prelog
        self.realisations = self.scenario.channel.realisations
        self.streams = np.broadcast_to(self.scenario.network.ue_streams, ues)  # of each UE
        self.enforced = self.scenario.training.power_limit == "enforce"
        self.live = False  # it began under the live view
        self.phases: list[PhaseClosed] = []
        with suppress(BadInput):
            self._read_first_batch()
        self.timing = self.summary.timing
        batch = self.summary.batch
        if self.summary.iteration_ms is None:  # it was killed, or is still going
            batches = [
                (notes.iteration_ms, notes.times) for notes, _ in read_parts(folder) if notes.times.nodes
            ]
            self.timing = timing_of(batches) if batches else None
            batch = max((phase.drops for phase in self.phases), default=self.scenario.run.batch or 1)
        self.batch = min(batch, len(self.drops))
        with reading(folder / "audit.json"):
            self.audit = msgspec.convert(read_upgraded(folder / "audit.json", AUDIT), Audit | None)

    def _read_first_batch(self) -> None:
        """The phases of the first batch that finished. The rest of the log, however long, is not read."""
        in_turn = False
        for number, event in enumerate(read_events(self.folder)):
            if isinstance(event, BatchEnded):
                if not event.lost or event.drop in self.summary.lost_drops:
                    break
                self.phases.clear()  # it has been run again since
            elif isinstance(event, Started):  # if it was resumed, the batch before never finished
                self.phases.clear()
                self.live |= number == 0 and event.live
                in_turn = not event.own_processes  # the last node is always last
            elif isinstance(event, PhaseClosed):
                self.phases.append(msgspec.structs.replace(event, slowest="") if in_turn else event)

    @property
    def scores(self) -> list[Score]:
        """Those to show, the lead first. A downlink that is not there is left out."""
        drops = self.drops
        asked = drops.lead, drops.leading_curve
        there = (score for score in drops.scores if not (score.downlink and drops.no_downlink))
        return list(dict.fromkeys((*asked, *there)))

    def links(self, unit: str) -> list[Score]:
        """The scores of each iteration in this unit, that of the leading link first."""
        kept = (one for one in self.scores if isinstance(one.gathering, ByIteration) and one.unit == unit)
        return sorted(kept, key=lambda score: score.uplink != self.drops.leading_curve.uplink)

    def values(self, score: Score) -> Real:
        """Its whole array, as it is shown. `arrays` lacks the pre-log factor."""
        return score.shown(self.arrays[score.name], self.prelog)

    @property
    def waited_s(self) -> float:
        """The network time that went on delays, as a mean over drops."""
        if self.drops.elapsed_s is None or not self.iteration_s:
            return 0.0
        waits_s = np.diff(self.drops.elapsed_s) - self.iteration_s
        return float(waits_s[waits_s > _ROUNDING_S].sum() / len(self.drops))

    def incidents(self, *kinds: IncidentKind) -> list[IncidentCount]:
        return [incident for incident in self.summary.incidents if incident.what in kinds]


def open_runs(folders: Sequence[Path]) -> list[ReportedRun]:
    """The runs, each named by as much of its path as tells it from the others."""
    paths = [Path(os.path.realpath(folder.expanduser())) for folder in folders]
    runs = {path: read_run(path) for path in paths}
    common = os.path.commonpath([path.parent for path in runs])
    styles = palette.styles_of_runs([run.summary.scheme for run in runs.values()])
    return [
        ReportedRun(str(path.relative_to(common)), path, run, style)
        for (path, run), style in zip(runs.items(), styles, strict=True)
    ]
