"""Writing a run folder, so that an interrupted run keeps its finished drops and can be resumed."""

import fcntl
import json
import os
import shutil
import time
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import asdict, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from airbed.config.job import Job
from airbed.config.scenario_io import dump_scenario
from airbed.results import origin, placing
from airbed.results.merging import merge
from airbed.results.reading import FORMAT, read_part, reading
from airbed.results.summary import results_of, summarise
from airlink.errors import BadInput
from airlink.host.files import atomic, cannot_write, write_text
from airlink.names import CONTAINER, common_parts
from airlink.settings import Storage
from airlink.wire.control import RecordingDigest
from nodes.wall.settings import lacking
from orchestrator.conductor import Event
from orchestrator.faults.effects import lost_unplanned
from orchestrator.tally import BatchResult

_WITH_THE_NEXT_SCORE = ("phase", "miss")  # events that are too many to write one by one


def is_finished(path: Path) -> bool:
    with suppress(OSError, ValueError, KeyError, TypeError):
        return json.loads((path / "summary.json").read_bytes())["status"] in ("ok", "degraded")
    return False


def save_part(path: Path, part: BatchResult) -> None:
    notes = {"format": FORMAT, "first": part.first, "iteration_ms": part.iteration_ms}
    notes |= {"incidents": part.incidents, "seal": asdict(part.seal), "wall": part.wall}
    with atomic(path) as file:
        np.savez(
            file, allow_pickle=False, notes=np.frombuffer(json.dumps(notes).encode(), np.uint8), **part.arrays
        )


def load_part(path: Path) -> BatchResult:
    notes, arrays = read_part(path)
    with reading(path):
        return BatchResult(
            notes["first"],
            arrays,
            notes["iteration_ms"],
            notes["incidents"],
            RecordingDigest(**notes["seal"]),
            tuple(notes.get("wall", ())),
        )


class RunFolder:
    """Holds a lock on the folder while it is open."""

    def __init__(self, path: Path, job: Job) -> None:
        self.path = path
        self.job = job
        self._lock = os.open(path, os.O_RDONLY)
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(self._lock)
            raise BadInput(f"Another run is writing to {path}.") from None
        except OSError:
            pass  # a file system without locks
        self.parts: list[BatchResult] = []
        self.placement: dict[str, str] = {}
        self._wall: tuple[str, ...] = ()
        self._events: list[str] = []
        self._began = time.monotonic()

    @classmethod
    def create(cls, job: Job, out: Path | None, force: bool = False, runs: Path = Path("runs")) -> Self:
        """A new run in `out`, or else in <runs>/<time> with a <runs>/latest link."""
        path = placing.make_folder(out, runs, force)
        folder = cls(path, job)
        try:
            if is_finished(path):
                raise BadInput(f"{path} holds a finished run. Choose another --out.")
            placing.make_room(path, job, force)
            placing.remove_drafts(path)
            origin.write_origin(job, path)  # first, as it marks the folder as a run's
            if job.scenario._setups_in_scratch:
                folder.job = _move_setups(job, path.resolve() / placing.SETUPS)
            if not job.plan.built_in:
                job.plan.source.save(path / "scheme.py")
            _write_scenario(job, path)  # last, as a folder that has it can be resumed
        except BaseException:
            folder.__exit__()
            raise
        return folder

    @classmethod
    def reopen(cls, job: Job, path: Path) -> Self:
        placing.check_name(path)
        folder = cls(path, job)
        placing.remove_drafts(path)
        folder.parts = [load_part(part) for part in path.glob("parts/drops-*.npz")]
        with suppress(FileNotFoundError), (path / "events.jsonl").open("rb+") as events:
            events.truncate(events.read().rfind(b"\n") + 1)  # a kill may have cut its last line
        return folder

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        os.close(self._lock)

    @property
    def done(self) -> frozenset[int]:
        return frozenset(drop for part in self.parts for drop in part.drops)

    @property
    def drops_to_rerun(self) -> frozenset[int]:
        """The drops that lost nodes, and the rest of their file of the recording, which can have no gap."""
        drops: set[int] = set()
        files: set[str] = set()
        for part in sorted(self.parts, key=lambda part: part.first):
            if lost_unplanned(self.job.plan, part.incidents) or (part.seal.file and part.seal.file in files):
                drops.update(part.drops)
                files.add(part.seal.file)
        return frozenset(drops)

    def delete_stale_outputs(self, batches: Iterable[range]) -> None:
        """Remove what these drops will outdate. Wherever this stops, the folder is that of a killed run."""
        drops = {drop for batch in batches for drop in batch}
        again = sorted((part.first for part in self.parts if part.first in drops), reverse=True)
        names = [f"parts/{kind}-{first}.npz" for first in again for kind in ("drops", "state", "traces")]
        self.parts = [part for part in self.parts if part.first not in drops]
        for path in (self.path / name for name in (*placing.OF_AN_ENDED_RUN, *names)):
            try:
                path.unlink(missing_ok=True)
            except OSError as error:
                raise cannot_write(path, error) from None

    def note_wall(self, parts: tuple[str, ...]) -> str:
        """Learn what stands around the nodes. Returns a warning if that is less than was asked for."""
        self._wall = parts
        due = self.job.plan.wall and self.job.backend.own_processes and CONTAINER not in parts
        if not (due and (missing := lacking(parts))):
            return ""
        warning = (
            f"The wall around the nodes lacks {missing}. Python's audit hook stands in, which compiled code "
            "can pass. Set run.wall = true to refuse such a run, or false to do without the wall."
        )
        self.job = replace(self.job, warnings=(*self.job.warnings, warning))
        return warning

    def amend(self, job: Job) -> None:
        """The run has other faults or iterations from now on."""
        self.job = job
        stored = self.path / "scenario.toml"
        try:
            began = stored.stat()
            origin.write_origin(job, self.path)
            _write_scenario(job, self.path)
            # The audit takes this time for the run's start, and hides from its replays what is newer.
            os.utime(stored, ns=(began.st_atime_ns, began.st_mtime_ns))
        except OSError as error:
            raise cannot_write(stored, error) from None
        vars(self).pop("_preamble", None)

    def storage(self, first: int) -> Storage:
        """What an air that starts at this drop is to write."""
        run = self.job.scenario.run
        plan = self.job.plan
        storage = Storage(
            str(self.path.resolve()),
            save_state=run.save_state,
            trace_shape=(self.job.drops, plan.schedule.iterations + 1),
            steered=self.job.scenario._live is not None,
        )
        if not run.record:
            return storage
        return replace(
            storage,
            recording=f"{first:08d}.rec",
            scheme_source=plan.source.text,
            scheme_files=dict(plan.source.files),
            preamble=self._preamble,
        )

    @cached_property
    def _preamble(self) -> dict[str, str]:
        """The folder's files as the run begins. The audit cannot recompute all that is in them."""
        paths = (self.path / "scenario.toml", self.path / origin.NAME)
        files = {path.name: path.read_text("utf-8") for path in paths if path.exists()}
        return files | {"summary.json": json.dumps(summarise(self.job, [], None) | {"wall": self._wall})}

    def log(self, event: Event) -> None:
        self._events.append(json.dumps({"t": round(time.monotonic() - self._began, 4), **event}) + "\n")
        if event["event"] not in _WITH_THE_NEXT_SCORE or "sum_rate" in event:
            self._flush()

    def add(self, part: BatchResult) -> None:
        save_part(self.path / "parts" / f"drops-{part.first}.npz", part)
        self.parts.append(part)

    def finish(self, error: str | None = None) -> dict[str, Any]:
        """Write the results. summary.json comes last, so a folder that has it has the rest."""
        summary = summarise(self.job, self.parts, error)
        summary["wall"] = list(common_parts([part.wall for part in self.parts] or [self._wall]))
        if self.placement:
            summary["placement"] = self.placement
        summary["wall_s"] = round(time.monotonic() - self._began, 3)
        if self.parts:
            with atomic(self.path / "results.npz") as file:
                np.savez(file, allow_pickle=False, **results_of(self.job, self.parts))
        if not error:
            self._merge()
        self._trim_recording(summary["recording"])
        self.log({"event": "end", "status": summary["status"], "error": error, "time": time.time()})
        write_text(self.path / "summary.json", json.dumps(summary, indent=1, allow_nan=False) + "\n")
        if not (error or summary["lost_drops"]):  # else they are needed to resume
            shutil.rmtree(self.path / "parts", ignore_errors=True)
        return summary

    def _flush(self) -> None:
        path = self.path / "events.jsonl"
        text = "".join(self._events)
        self._events.clear()
        try:
            with path.open("a") as file:
                file.write(text)
        except OSError as error:
            raise cannot_write(path, error) from None

    def _trim_recording(self, seals: list[dict[str, Any]]) -> None:
        """An air that was killed leaves the start of a batch that never finished."""
        sizes = {seal["file"]: seal["size"] for seal in seals}
        for path in self.path.glob("recording/*.rec"):
            with suppress(OSError):
                if path.name not in sizes:
                    path.unlink()
                elif path.stat().st_size > sizes[path.name]:
                    os.truncate(path, sizes[path.name])

    def _merge(self) -> None:
        """Join the air's files. One on another host has kept them there."""
        parts = sorted(self.parts, key=lambda part: part.first)
        states, traces = (
            [(self.path / "parts" / f"{kind}-{part.first}.npz", len(part.drops)) for part in parts]
            for kind in ("state", "traces")
        )
        if self.job.scenario.run.save_state and all(path.exists() for path, _ in states):
            merge(states, self.path / "state.npz")
        if any(path.exists() for path, _ in traces):
            merge(traces, self.path / "traces.npz")


def _write_scenario(job: Job, path: Path) -> None:
    """scenario.toml names the folder's own copies of the scheme and the set-ups."""
    scenario = job.scenario.model_copy(deep=True)
    if scenario._setups_in_scratch:
        scenario.channel.setups = placing.SETUPS
    if not job.plan.built_in:
        scenario.training.scheme = "scheme.py"
    write_text(path / "scenario.toml", dump_scenario(scenario))


def _move_setups(job: Job, path: Path) -> Job:
    """The job, with its file of set-ups at this path."""
    plan = job.plan
    file = plan.air_settings.file
    assert file is not None
    with atomic(path) as copy, Path(file.path).open("rb") as scratch:
        shutil.copyfileobj(scratch, copy)
    Path(file.path).unlink()
    scenario = job.scenario.model_copy(deep=True)
    scenario.channel.setups = str(path)
    scenario._setups_in_scratch = False
    air_settings = replace(plan.air_settings, file=replace(file, path=str(path)))
    wall = plan.wall and replace(plan.wall, hidden=(str(path),))
    return replace(job, scenario=scenario, plan=replace(plan, air_settings=air_settings, wall=wall))
