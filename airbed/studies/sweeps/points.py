"""The points of a study, and the folder that keeps them with its seed and the files that it may replace.

A point is one scheme in one scenario. It is known by all that decides its numbers.
"""

import hashlib
import json
import re
import shutil
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import msgspec
import numpy as np

from airbed.config.facts import FoundScheme
from airbed.config.job import Job
from airbed.config.scenario import EXECUTION_KEYS, Scenario
from airbed.config.scenario_io import tables_of
from airbed.config.scores import ReadScores
from airbed.display import console
from airbed.results.metrics import Arrays, concatenated, condensed
from airbed.results.origin import cannot_make
from airbed.results.reading import read_arrays, read_upgraded, reading
from airbed.running.lifecycle import job_for
from airbed.upgrade.folders import STUDY
from airlink.errors import BadInput, LaterRelease
from airlink.host.files import atomic, cannot_write, draft_of, refuse_to_overwrite, remove_drafts, write_text
from airlink.host.locks import LockedFolder
from airlink.host.writers import WRITER
from airlink.score_files import ScoreNotes
from airlink.scores import ESTIMATED, SCORES
from airlink.values import to_plain
from airlink.version import VERSION
from orchestrator.faults.effects import fault_had_effect
from orchestrator.plan import Freeze, Plan
from orchestrator.tally import BatchResult

# These keys of [run] say how a point is run, and change none of its numbers.
NEUTRAL_KEYS = (*EXECUTION_KEYS, "record", "save_state")
# Those of them that may change its time. A time-out only ends a run that has failed.
TIMED_KEYS = tuple(f"run.{key}" for key in EXECUTION_KEYS if not key.endswith("timeout_s"))
HAD_EFFECT = "felt"  # [drop, fault] in a point's file: 1 where the fault caused a miss in the drop's batch
# Each point's file has these, beside its further scores. All have a leading axis of drops.
ALWAYS_KEPT = {
    *("sum_rates", "ue_rates", "last_iteration", "backhaul_bytes", "planning_bytes", "degraded", HAD_EFFECT),
    *("uplink_over_limit", "ue_transmissions", "ue_over_limit", "bs_transmissions", "bs_over_limit"),
    *("ue_scaled_down_db", "bs_scaled_down_db", "elapsed_s"),
}
_UNITS = "score_units"  # in a point's file: JSON with the unit of each of the users' arrays
_INDEX = "study.json"
_OF_A_POINT = re.compile(r"[0-9a-f]{24}\.(npz|json)")
_RUN = re.compile(rf"\.run\.{WRITER}\.tmp")


@dataclass(frozen=True)
class Point:
    name: str  # for messages
    job: Job
    settings: str  # JSON of all that determines the numbers of a drop

    @classmethod
    def of(
        cls,
        name: str,
        scenario: Scenario,
        scheme: FoundScheme | None = None,
        scores: ReadScores | None = None,
    ) -> Self:
        """Raises BadInput, naming the point, if it cannot run."""
        scenario = scenario.model_copy(deep=True)
        scenario.run.record = scenario.run.save_state = False
        try:
            job = job_for(scenario, scheme=scheme, scores=scores)
        except BadInput as error:
            raise BadInput(f"For {name}: {error}") from None
        return cls(name, job, json.dumps(_settings(job), sort_keys=True))

    @property
    def key(self) -> str:
        return digest(self.settings.encode())[:24]

    @property
    def file(self) -> str:
        return f"points/{self.key}.npz"


@dataclass(frozen=True)
class Kept:
    """Some of a point's drops, which follow each other."""

    arrays: Arrays
    scores: ScoreNotes = field(default_factory=ScoreNotes)
    printed: dict[str, str] = field(default_factory=dict)  # by each file of a score; it is not stored

    def __len__(self) -> int:
        return len(self.arrays["last_iteration"])

    @classmethod
    def of(cls, plan: Plan, parts: Iterable[BatchResult]) -> Self:
        return cls.joined([cls(kept_of(plan, part), part.scores, part.printed) for part in parts])

    @classmethod
    def joined(cls, parts: Sequence["Kept"]) -> Self:
        arrays = concatenated([part.arrays for part in parts])
        printed = {file: text for part in reversed(parts) for file, text in part.printed.items()}
        return cls(arrays, ScoreNotes.joined([part.scores for part in parts], arrays), printed)


def kept_of(plan: Plan, part: BatchResult) -> Arrays:
    """What a study keeps of a batch."""
    count = len(part.drops)
    arrays = condensed(part.arrays, [phase.sender for phase in plan.schedule.radio])
    scores = {name for score in SCORES for name in (score.kept_as, score.curves, f"ue_{score.name}")}
    wanted = {*ALWAYS_KEPT, *scores, *part.scores.units, "scene"}
    return {name: array for name, array in arrays.items() if name in wanted} | {
        "planning_bytes": arrays.get("planning_bytes", np.zeros(count)),
        "uplink_over_limit": arrays.get("uplink_over_limit", np.zeros((count, 1))).mean(axis=1),
        "degraded": np.array([float(drop in part.degraded_drops) for drop in part.drops]),
        HAD_EFFECT: np.tile(np.array(fault_had_effect(plan, [part]), float), (count, 1)),
    }


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def deciding_tables(scenario: Scenario) -> dict[str, Any]:
    """The scenario's tables, less the number of drops and the keys that only say how to run or show it."""
    tables = tables_of(scenario)
    score = tables["score"]
    score.pop("lead", None)
    if {*score.get("extra", ())} <= {ESTIMATED.asked_by}:  # only `nr` and users' files are told these
        del score["prelog"], score["bandwidth_mhz"]
    if extra := score.pop("extra", None):
        score["extra"] = sorted({Path(entry).name for entry in extra})
    tables["run"] = {
        key: value for key, value in tables["run"].items() if key not in (*NEUTRAL_KEYS, "drops")
    }
    return tables


def how_it_runs(scenario: Scenario) -> dict[str, Any]:
    """The values of the keys that bear on testbed time alone."""
    return {key: value for key, value in tables_of(scenario)["run"].items() if f"run.{key}" in TIMED_KEYS}


def by_the_clock(plan: Plan) -> bool:
    """Whether real time, and with it the way of running, bears on the numbers."""
    return plan.air_settings.realtime or any(
        isinstance(fault, Freeze) for fault in plan.faults.faults.values()
    )


def _settings(job: Job) -> dict[str, Any]:
    tables = deciding_tables(job.scenario)
    tables["training"]["scheme"] = job.plan.source.identity
    tables["training"]["options"] = to_plain(job.plan.setup.options)
    tables["training"].pop("block_frames", None)  # applied when the table is made
    tables["training"]["modules"] = job.plan.setup.modules
    if texts := {
        file.name: digest(file.text.encode()) for file in job.plan.air_settings.score_files if file.users
    }:
        tables["score"]["extra"] = sorted(texts.get(name, name) for name in tables["score"]["extra"])
    if job.channels:
        tables["channel"][job.scenario.channel.input_key] = job.channels.digest
    settings = {"format": STUDY.number, "airbed": VERSION, "scenario": tables}
    if by_the_clock(job.plan):
        settings["run"] = how_it_runs(job.scenario) if job.backend.own_processes else job.backend.name
    return settings


def kept_seed(path: Path, force: bool = False) -> int | None:
    """The seed of the first study that ran in this folder."""
    index = _read_index(path, force)
    return int(index["seed"]) if index else None


class StudyFolder(LockedFolder):
    """`outputs` names the files that will be written."""

    def __init__(self, path: Path, seed: int, outputs: Iterable[str], force: bool = False) -> None:
        self._force = force
        try:
            path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise cannot_make(path, error) from None
        super().__init__(path, "study")
        try:
            self._index = _read_index(path, force) or {"format": STUDY.number, "seed": str(seed), "files": {}}
            for name in outputs:
                self._refuse_to_overwrite(name)
            self._remove_leftovers()
            self._save_index()
        except BaseException:
            self.__exit__()
            raise

    def load(self, point: Point) -> Kept | None:
        """The drops that are kept of this point: the first few, all, or more than it asks for."""
        path = self.path / point.file
        if not path.exists():
            return None
        with suppress(BadInput, msgspec.DecodeError), reading(path):
            kept = read_arrays(path)
            units = msgspec.json.decode(bytes(kept.pop(_UNITS, b"{}")), type=dict[str, str])
            scored = bool(units) == any(file.users for file in point.job.plan.air_settings.score_files)
            whole = scored and kept.keys() >= {*ALWAYS_KEPT, *units}
            if kept.pop("settings").tobytes().decode() == point.settings and whole:
                return Kept(kept, ScoreNotes(units))
        console.say(f"Warning: {path} is damaged, so its point is run again.")
        return None

    def keep(self, point: Point, kept: Kept) -> None:
        texts = {"settings": point.settings}
        if kept.scores.units:
            texts[_UNITS] = json.dumps(kept.scores.units)
        notes = {name: np.frombuffer(text.encode(), np.uint8) for name, text in texts.items()}
        with atomic(self.path / point.file, numbered=True) as file:
            np.savez(file, allow_pickle=False, **notes, **kept.arrays)

    def write(self, name: str, data: bytes) -> None:
        """The index learns of the new content first, so the file is known as ours wherever this stops."""
        self._refuse_to_overwrite(name)
        path = self.path / name
        earlier = [digest(path.read_bytes())] if self._is_ours(path) else []
        self._index["files"][name] = [digest(data), *earlier]
        self._save_index()
        with atomic(path) as file:
            file.write(data)

    def discard(self, name: str) -> None:
        """Remove what an earlier study wrote and this one does not, unless the user has edited it."""
        if self._is_ours(path := self.path / name):
            try:
                path.unlink()
            except OSError as error:
                raise cannot_write(path, error) from None

    @property
    def run_folder(self) -> Path:
        """Where a point with real nodes runs. If that is killed, the next study removes it."""
        return draft_of(self.path / "run")

    def _remove_leftovers(self) -> None:
        remove_drafts(self.path, {_INDEX, *self._index["files"]}.__contains__, locked=True)
        for name in ("points", "timings"):
            remove_drafts(self.path / name, _OF_A_POINT.fullmatch, locked=True)
        for run in filter(lambda path: _RUN.fullmatch(path.name), self.path.iterdir()):
            shutil.rmtree(run, ignore_errors=True)

    def _is_ours(self, path: Path) -> bool:
        known = self._index["files"].get(path.name, ())
        return bool(known) and path.is_file() and digest(path.read_bytes()) in known

    def _refuse_to_overwrite(self, name: str) -> None:
        refuse_to_overwrite(self.path / name, self._is_ours, "part of this study", self._force)

    def _save_index(self) -> None:
        write_text(self.path / _INDEX, json.dumps(self._index, indent=1) + "\n")


def _read_index(folder: Path, force: bool) -> dict[str, Any] | None:
    """None if there is none, or if `force` gives up another file of that name."""
    path = folder / _INDEX
    try:
        index = read_upgraded(path, STUDY)
        if index and 0 <= int(index["seed"]) < 2**256 and isinstance(index["files"], dict):
            return index
    except LaterRelease:
        raise BadInput(
            f"{path} is from a later release of Airbed. Upgrade this one, or choose another --out."
        ) from None
    except (ValueError, KeyError, TypeError):
        pass
    refuse_to_overwrite(path, lambda _: False, "a study's index", force)
    return None
