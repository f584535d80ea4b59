"""A run folder's files as types, and reading them, whether the run finished, failed or was killed.

docs/runs.md says what each key means. This runs in the caller's process, where `nodes` and `orchestrator`
may be the user's own modules, so it must import neither.
"""

import json
import zipfile
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self

import msgspec
import numpy as np
from msgspec import Struct, field

from airbed.config import timing
from airbed.config.bill import Bill
from airbed.config.scenario import Scenario
from airbed.config.scenario_io import load_scenario, read_stored
from airbed.config.textfiles import read_toml
from airbed.results.metrics import METRICS, Arrays, Drops, concatenated, condensed, gathered
from airbed.results.timing import StoredTimes, Timing
from airbed.upgrade import Format, Json
from airbed.upgrade import folders as formats
from airbed.upgrade.scenarios import as_run, retired_in
from airlink.arrays import Real
from airlink.errors import BadInput, cannot_read, refuse_later_format
from airlink.events import BatchEnded, Ended, Event, IncidentCount, PhaseClosed, Ready, Started
from airlink.retired import Retired
from airlink.score_files import ScoreNotes
from airlink.scores import RATES, users_score
from airlink.wire.control import RecordingDigest
from airlink.wire.times import BatchTimes

Status = Literal["ok", "degraded", "failed"]
_NULLABLE = ("error", "beta")  # any other key of summary.json is left out where it has no value
ORIGIN = "origin.json"
TIMES = "times.json"
_READ_BACK = {kind.__struct_config__.tag: kind for kind in (Started, Ready, PhaseClosed, BatchEnded, Ended)}
_DAMAGE = (ValueError, LookupError, TypeError, AttributeError, ArithmeticError, RecursionError, EOFError)


def to_json(record: Struct) -> Json:
    plain: Json = msgspec.to_builtins(record, enc_hook=float)  # the hook is for NumPy's floats
    return plain


class PhaseCount(Struct):
    name: str
    sender: str
    transmissions: int
    over_limit: int


class PlannedFault(Struct):
    spec: str
    nodes: list[str]
    first: int
    last: int


class Summary(Struct, kw_only=True):
    """summary.json. A run that has not ended has only the fields without a default."""

    format: int = formats.SUMMARY.number
    status: Status
    error: str | None
    scheme: str
    scheme_summary: str = ""
    backend: str
    drops: int
    drops_finished: int
    lost_drops: list[int] = field(default_factory=list)
    batch: int = 1
    metrics: dict[str, float] = field(default_factory=dict)  # in the file, each is a key
    score_units: dict[str, str] | None = None  # of each array that a user's score has given
    score_failures: list[str] | None = None
    backhaul_bytes: int | None = None  # these five need a finished drop
    air_bytes: int | None = None
    bill: Bill | None = None
    iteration_ms: float | None = None
    phases: list[PhaseCount] | None = None
    beta: float | None = None
    beta_percentile: int | float = 100
    beta_step_db: float = 0.0
    power_limit: str | None = None
    options: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    faults: list[PlannedFault] = field(default_factory=list)
    incidents: list[IncidentCount] = field(default_factory=list)
    recording: list[RecordingDigest] | None = None
    versions: dict[str, str | int] | None = None
    positions: dict[str, list[list[float]]] | None = None
    wall: list[str] | None = None  # None where it is not known
    placement: dict[str, str] | None = None
    wall_s: float | None = None
    timing: Timing | None = None  # testbed time; it needs a finished drop

    @classmethod
    def from_json(cls, stored: Json) -> Self:
        users = [
            one for name in stored.get("score_units", ()) for one in (name, users_score(name, "", True).total)
        ]
        names = [*(metric.name for metric in METRICS), *users]
        metrics = {name: stored[name] for name in names if name in stored}
        return msgspec.convert(stored | {"metrics": metrics}, cls)

    def to_json(self) -> Json:
        flat: Json = {}
        for key, value in to_json(self).items():
            if key == "metrics":
                flat |= value
            elif value is not None or key in _NULLABLE:
                flat[key] = value
        return flat


class PartNotes(Struct):
    """What a file of parts/ holds beside its arrays."""

    first: int
    iteration_ms: list[float]
    incidents: list[IncidentCount]
    seal: RecordingDigest
    wall: tuple[str, ...]
    times: BatchTimes = field(default_factory=BatchTimes)  # without its sample
    scores: ScoreNotes = field(default_factory=ScoreNotes)
    format: int = formats.PART.number


class Origin(Struct, kw_only=True):
    """origin.json: what a run began with, so that it is never resumed with anything else."""

    format: int = formats.ORIGIN.number
    airbed: str | None  # the release, if it is known
    scheme: str
    modules: dict[str, str]
    scores: dict[str, str] = field(default_factory=dict)  # the SHA-256 of each one's text
    channel_file: str | None
    motion: str | None
    seed_drawn: bool
    phases: list[dict[str, str]]  # the `name` of each on the air
    settings: dict[str, Any]


class StoredRun(NamedTuple):
    scenario: Scenario
    summary: Summary
    summary_json: Json  # as the file has it
    arrays: Arrays  # of every finished drop

    def drops(self) -> Drops:
        return Drops(condensed(self.arrays), self.scenario, units=self.summary.score_units or {})


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Whatever is wrong with this file becomes a BadInput that names it."""
    try:
        yield
    except BadInput:
        raise
    except OSError as error:
        raise cannot_read(path, error) from None
    except msgspec.ValidationError as error:
        raise BadInput(f"{path} is damaged. {error}.") from None
    except (*_DAMAGE, zipfile.BadZipFile):
        raise BadInput(f"{path} is damaged.") from None


def read_json(path: Path, form: Format) -> Json | None:
    """A file as it is stored, or None if there is none. Raises LaterRelease for a later format."""
    with reading(path):
        if not path.exists():
            return None
        stored: Json = json.loads(path.read_bytes())
        refuse_later_format(path, stored["format"], form.number)
        return stored


def read_upgraded(path: Path, form: Format) -> Json | None:
    """As `read_json`, in today's form."""
    with reading(path):
        stored = read_json(path, form)
        return stored and form.upgraded(path, stored)


def read_origin(folder: Path) -> Origin:
    path = folder / ORIGIN
    scenario = folder / "scenario.toml"
    stored = read_json(path, formats.ORIGIN)
    stored = stored or formats.origin_without_a_file(read_stored(scenario) or read_toml(scenario))
    if stored is None:
        raise BadInput(
            f"{folder} has no {ORIGIN}, so nothing shows how the run began. Put that file back, or start "
            "a new run with its scenario.toml."
        )
    with reading(path):
        return msgspec.convert(formats.ORIGIN.upgraded(path, stored), Origin)


def read_times(folder: Path) -> StoredTimes | None:
    """None if no batch has finished, or if the run is of release 0.3.0 or before."""
    with reading(path := folder / TIMES):
        return msgspec.convert(read_upgraded(path, formats.TIMES), StoredTimes | None)


def elapsed_of(folder: Path, run: StoredRun) -> Real:
    """[drop, iteration]. Where a release stored no network time, its delays took none."""
    if "elapsed_s" in run.arrays:
        return run.arrays["elapsed_s"]
    phases = radio_phases(folder, run.summary)
    iterations = np.arange(run.arrays[RATES.name].shape[1])
    last = run.arrays["last_iteration"][:, None]
    spent: Real = np.where(last, np.minimum(iterations, last), iterations)
    return spent * timing.iteration_s(run.scenario, timing.in_an_iteration(phases))


def radio_phases(folder: Path, summary: Summary) -> list[str]:
    """Their names, from the start's first to an iteration's last. A run that was killed has no summary."""
    return [one.name for one in summary.phases or ()] or [one["name"] for one in read_origin(folder).phases]


def read_arrays(path: Path) -> Arrays:
    with reading(path), path.open("rb") as file, np.load(file) as archive:
        return dict(archive)


def read_run(folder: Path) -> StoredRun:
    path = folder / "summary.json"
    stored = read_json(path, formats.SUMMARY)
    if not (folder / "scenario.toml").is_file():
        why = "it has no scenario.toml" if folder.is_dir() else "there is no such folder"
        raise BadInput(f"{folder} is no run folder: {why}.")
    scenario = load_scenario(folder / "scenario.toml")
    with reading(path):
        scenario = as_run(scenario, stored or {})
        if stored and stored["status"] != "failed":
            arrays = read_arrays(folder / "results.npz")
        else:
            arrays, scores = _finished_drops(folder, scenario)
            with reading(folder / "results.npz"):
                finished = len(arrays["drop"])
            if not stored or stored["drops_finished"] != finished:  # then it is from before a --resume
                stored = {
                    "format": formats.SUMMARY.number,
                    "status": "failed",
                    "error": "The run has not ended: it is still going, or it was killed.",
                    "scheme": Path(scenario.training.scheme).name,
                    "backend": scenario.run.backend,
                    "drops": scenario.run.drops,
                    "drops_finished": finished,
                }
                stored |= {"score_units": scores.units} if scores.units else {}
                stored |= {"score_failures": list(scores.failures.values())} if scores.failures else {}
    return StoredRun(scenario, parse_summary(folder, stored, scenario, arrays), stored, arrays)


def parse_summary(folder: Path, stored: Json, scenario: Scenario, arrays: Arrays) -> Summary:
    with reading(path := folder / "summary.json"):
        return Summary.from_json(formats.SUMMARY.upgraded(path, stored, scenario, arrays))


def joined(batches: Sequence[tuple[int, Arrays]], realisations: int, retired: Collection[Retired]) -> Arrays:
    """The arrays of results.npz, from each batch's first drop and arrays."""
    firsts, parts = zip(*sorted(batches, key=lambda batch: batch[0]), strict=True)
    drops = [first + np.arange(len(part[RATES.name])) for first, part in zip(firsts, parts, strict=True)]
    return gathered(concatenated(parts), np.concatenate(drops), realisations, retired)


def _finished_drops(folder: Path, scenario: Scenario) -> tuple[Arrays, ScoreNotes]:
    if parts := list(read_parts(folder)):
        with reading(folder / "parts"):
            batches = [(notes.first, arrays) for notes, arrays in parts]
            arrays = joined(batches, scenario.channel.realisations, retired_in(scenario))
            return arrays, ScoreNotes.joined([notes.scores for notes, _ in parts], arrays)
    if (folder / "results.npz").exists():
        return read_arrays(folder / "results.npz"), ScoreNotes()
    raise BadInput(f"{folder} has no finished drop. Complete the run with `airbed run --resume`.")


def read_parts(folder: Path) -> Iterator[tuple[PartNotes, Arrays]]:
    """The finished batches in parts/."""
    for path in folder.glob("parts/drops-*.npz"):
        arrays = read_arrays(path)
        with reading(path):
            notes = formats.PART.upgraded(path, json.loads(arrays.pop("notes").tobytes()))
            yield msgspec.convert(notes, PartNotes), arrays


def read_events(folder: Path) -> Iterator[Event]:
    """The log's starts, phases, batches and ends. Raises BadInput at one whose fields are wrong.

    A line that is no event at all is skipped, as a kill can leave one. So is a log that cannot be read.
    """
    path = folder / "events.jsonl"
    number = formats.EVENT.number
    with suppress(OSError), path.open("rb") as lines:
        for line in lines:
            try:
                logged = json.loads(line)
                kind = _READ_BACK[logged["event"]]
            except _DAMAGE:
                continue
            with reading(path):
                number = formats.event_format(logged, number)
                event = msgspec.convert(formats.EVENT.upgraded(path, logged | {"format": number}), kind)
            yield event
