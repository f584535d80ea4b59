"""Writing a run folder, so that an interrupted run keeps its finished drops and can be resumed."""

import json
import os
import shutil
import time
import zipfile
from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import msgspec
import numpy as np

from airbed.config import scores
from airbed.config.job import Job
from airbed.config.scenario_io import dump_scenario
from airbed.results import leftovers, origin
from airbed.results.reading import ORIGIN, TIMES, PartNotes, Summary, read_parts, read_times, to_json
from airbed.results.summary import results_of, summarise
from airbed.results.timing import TimeLog
from airlink.errors import BadInput, RunFailed
from airlink.events import Ended, Event, NodeIncident, PhaseClosed
from airlink.host.files import atomic, cannot_write, write_text
from airlink.host.locks import LockedFolder
from airlink.incidents import IncidentKind
from airlink.names import CONTAINER, common_parts
from airlink.settings import Storage
from airlink.wire.control import RecordingDigest
from nodes.wall.settings import lacking
from orchestrator.tally import BatchResult

_NOTED = [name for name in PartNotes.__struct_fields__ if name != "format"]  # of a `BatchResult`


def is_finished(path: Path) -> bool:
    with suppress(OSError, ValueError, KeyError, TypeError):
        return json.loads((path / "summary.json").read_bytes())["status"] in ("ok", "degraded")
    return False


class RunFolder(LockedFolder):
    def __init__(self, path: Path, job: Job) -> None:
        super().__init__(path, "run")
        self.job = job
        self.parts: list[BatchResult] = []
        self.lost = range(0)  # the drops of a batch that lost a node, and so is no part of the run
        self.placement: dict[str, str] = {}
        self._times = TimeLog()
        self._wall: tuple[str, ...] = ()
        self._events: list[dict[str, Any]] = []
        self._log_path = path / "events.jsonl"
        self._began = time.monotonic()

    @classmethod
    def create(cls, job: Job) -> Self:
        """A new run in the folder that was asked for, or else in runs/<time> with a runs/latest link."""
        path = origin.make_folder(job.request.out, job.request.force)
        finished = BadInput(f"{path} holds a finished run. Choose another --out.")
        if is_finished(path):
            leftovers.tidy_finished(path)
            raise finished
        folder = cls(path, job)
        try:
            if is_finished(path):  # while this one took the lock
                raise finished
            origin.make_room(path, job, job.request.force)
            leftovers.remove_run_drafts(path)
            origin.write_origin(job, path)  # first, as it marks the folder as a run's
            if job.request.setups_in_scratch:
                folder.job = _move_setups(job, path.resolve() / origin.SETUPS)
            if not job.plan.source.trusted:
                job.plan.source.save(path / "scheme.py")
            for file in (file for file in job.plan.air_settings.score_files if file.users):
                write_text(path / scores.COPIES / file.name, file.text)
            _write_scenario(job, path)  # last, as a folder that has it can be resumed
        except BaseException:
            folder.__exit__()
            raise
        return folder

    @classmethod
    def reopen(cls, job: Job, path: Path) -> Self:
        origin.check_name(path)
        folder = cls(path, job)
        try:
            folder._read_back()
        except BaseException:
            folder.__exit__()
            raise
        return folder

    def _read_back(self) -> None:
        if is_finished(self.path):  # while this one took the lock
            raise BadInput(f"{self.path} holds a finished run, so there is nothing to resume.")
        leftovers.remove_run_drafts(self.path)
        self.parts = [
            BatchResult(arrays=arrays, **{name: getattr(notes, name) for name in _NOTED})
            for notes, arrays in read_parts(self.path)
        ]
        with suppress(BadInput):  # the results do not depend on it
            self._times = TimeLog(read_times(self.path))
        try:
            with suppress(FileNotFoundError), self._log_path.open("rb+") as events:
                events.truncate(events.read().rfind(b"\n") + 1)  # a kill may have cut its last line
        except OSError as error:
            raise cannot_write(self._log_path, error) from None

    @property
    def done(self) -> frozenset[int]:
        return frozenset(drop for part in self.parts for drop in part.drops)

    def delete_stale_outputs(self) -> None:
        """Remove what more drops will outdate. Wherever this stops, the folder is that of a killed run."""
        for path in (self.path / name for name in origin.OF_AN_ENDED_RUN):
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
            steered=self.job.request.live is not None,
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
        paths = (self.path / "scenario.toml", self.path / ORIGIN)
        files = {path.name: path.read_text("utf-8") for path in paths if path.exists()}
        begun = summarise(self.job, [], None)
        begun.wall = list(self._wall)
        return files | {"summary.json": json.dumps(begun.to_json())}

    def log(self, event: Event) -> None:
        """Phases and misses are too many to write one by one, so they wait for the next score."""
        line = to_json(event) | {"t": round(time.monotonic() - self._began, 4)}
        waits = isinstance(event, PhaseClosed) and event.sum_rate is None
        if isinstance(event, NodeIncident):
            line["event"] = line.pop("what")
            waits = event.what is IncidentKind.MISS
        self._events.append(line)
        if not waits:
            self._flush()

    def add(self, part: BatchResult) -> None:
        self._times.take(part.times)
        notes = PartNotes(**{name: getattr(part, name) for name in _NOTED})
        text = np.frombuffer(json.dumps(to_json(notes)).encode(), np.uint8)
        with atomic(self.path / "parts" / f"drops-{part.first}.npz", numbered=True) as file:
            np.savez(file, allow_pickle=False, notes=text, **part.arrays)
        self.parts.append(part)
        if len(self.parts) == 1 and len(part.drops) < self.job.drops:  # should the run be killed
            self._write_times()

    def finish(self, error: str | None = None) -> Summary:
        """Write the results. summary.json comes last, so a folder that has it has the rest."""
        summary = summarise(self.job, self.parts, error, self.lost)
        summary.wall = list(common_parts([part.wall for part in self.parts] or [self._wall]))
        summary.placement = self.placement or None
        summary.wall_s = round(time.monotonic() - self._began, 3)
        if self.parts:
            with atomic(self.path / "results.npz") as file:
                np.savez(file, allow_pickle=False, **results_of(self.job, self.parts))
            self._write_times()
        if not error:
            self._merge()
        self._trim_recording(summary.recording or [])
        self.log(Ended(summary.status, error, time.time()))
        write_text(
            self.path / "summary.json", json.dumps(summary.to_json(), indent=1, allow_nan=False) + "\n"
        )
        if not error:  # else they are needed to resume
            leftovers.remove_parts(self.path)
        return summary

    def _write_times(self) -> None:
        with atomic(self.path / TIMES) as file:
            file.write(msgspec.json.encode(self._times.stored()))

    def _flush(self) -> None:
        text = "".join([json.dumps(line) + "\n" for line in self._events])
        whole = None
        try:
            with self._log_path.open("ab") as file:
                whole = file.tell()
                file.write(text.encode())
        except OSError as error:
            if whole is not None:  # should there be room again, no line must follow half of one
                with suppress(OSError):
                    os.truncate(self._log_path, whole)
            raise cannot_write(self._log_path, error) from None
        self._events.clear()

    def _trim_recording(self, seals: list[RecordingDigest]) -> None:
        """An air that was killed leaves the start of a batch that never finished."""
        sizes = {seal.file: seal.size for seal in seals}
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
    """scenario.toml names the folder's own copies of the scheme, the scores and the set-ups."""
    scenario = job.scenario.model_copy(deep=True)
    scenario.score.extra = scores.with_copies_in(scores.COPIES, scenario.score) or None
    if job.request.setups_in_scratch:
        scenario.channel.setups = origin.SETUPS
    if not job.plan.source.trusted:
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
    request = replace(job.request, setups_in_scratch=False)
    air_settings = replace(plan.air_settings, file=replace(file, path=str(path)))
    wall = plan.wall and replace(plan.wall, hidden=(str(path),))
    return replace(
        job, scenario=scenario, request=request, plan=replace(plan, air_settings=air_settings, wall=wall)
    )


def merge(batches: list[tuple[Path, int]], out: Path) -> None:
    """Join what the air wrote for each batch into one file, with one batch's array in memory at a time.

    `batches` has each one's file and number of drops, in order. What a batch lacks becomes NaN.
    """
    layouts: dict[str, tuple[tuple[int, ...], np.dtype[Any]]] = {}  # the shape for one drop, and the type
    for path in (path for path, _ in batches if path.exists()):
        with np.load(path) as found:
            for name, array in found.items():
                shape = array.shape[1:]
                known, dtype = layouts.get(name, (shape, array.dtype))
                if known != shape:
                    raise RunFailed(
                        f"{name} has the shape {known} in some drops and {shape} in others. Keep one."
                    )
                layouts[name] = shape, np.result_type(dtype, array.dtype)
    drops = sum(count for _, count in batches)
    with atomic(out) as file, zipfile.ZipFile(file, "w") as archive:
        for name, (shape, dtype) in layouts.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                header = {"descr": dtype.str, "fortran_order": False, "shape": (drops, *shape)}
                np.lib.format.write_array_header_1_0(member, header)
                for path, count in batches:
                    with np.load(path) if path.exists() else nullcontext({}) as found:
                        array = found[name] if name in found else np.full((count, *shape), np.nan)
                    member.write(array.astype(dtype, copy=False).tobytes())
