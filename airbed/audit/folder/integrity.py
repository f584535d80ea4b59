"""The recording check: it is whole and unedited, and the folder's settings and results follow from it."""

import json
import tomllib
from collections.abc import Callable, Iterator
from dataclasses import MISSING, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from airbed.audit.differences import ROUNDING, differences
from airbed.audit.findings import NOT_CHECKED, Check, Findings
from airbed.audit.folder.rerun import Rerun
from airbed.audit.folder.rescoring import DataCheck, OffPlan, Rescoring, play
from airbed.audit.recording import Evidence, Frame, RecordingReader
from airbed.config import scores
from airbed.config.bill import Bill
from airbed.config.facts import FoundScheme, gather
from airbed.config.job import Job, checked, resolve
from airbed.config.request import Capabilities, Request
from airbed.display.console import size
from airbed.results.folder import merge
from airbed.results.metrics import Arrays
from airbed.results.reading import ORIGIN, read_arrays, reading
from airbed.results.summary import bill_of, results_of, summarise, warnings_after
from airbed.upgrade import recordings as upgrade
from airbed.upgrade.recordings import Recording
from airbed.upgrade.scenarios import retired_in
from airlink.channel_file import SetupSurvey, Survey
from airlink.errors import BadInput
from airlink.names import common_parts
from airlink.settings import AirSettings, PublicSettings
from airlink.wire.control import Description
from nodes.loading import catalogue, data_files
from nodes.loading.declaration import Declaration
from orchestrator.tally import BatchResult

# Of summary.json's keys, these tell of the machine or the command, and the recording's preamble has them.
_AS_BEGUN = ("scheme", "backend", "batch", "warnings", "versions")
# Nothing shows these, or the seals have been checked already.
_UNCHECKED = ("wall_s", "iteration_ms", "timing", "placement", "recording")
_READERS: dict[str, Callable[[str], Any]] = {"scenario.toml": tomllib.loads, ORIGIN: json.loads}


class IntegrityCheck:
    def __init__(self, evidence: Evidence, scratch: Path) -> None:
        self.found = Findings("Recording")
        self.notes: list[str] = []
        self.bill: Bill | None = None  # once the results have been computed again
        self._evidence = evidence
        self._scratch = scratch
        self._rescoring = Rescoring(self.found, scratch)
        self._data = DataCheck(self.found)
        self.rerun = Rerun(evidence, self.found)
        self._compared = True

    def see(self, reader: RecordingReader, frame: Frame) -> None:
        self._rescoring.see(reader, frame)
        self._data.see(reader, frame)
        self.rerun.see(reader, frame)

    def compare(self, declared: Declaration | None) -> None:
        """Hold the folder against what was seen. Without a declaration, only its settings can be."""
        evidence = self._evidence
        wrong = list(_edits(evidence))
        self._compared = declared is not None
        if declared and not wrong:
            try:
                job = _job_of(evidence, declared)
                for recording in evidence.recordings.values():
                    wrong += _mismatches(job, recording, evidence.trusted)
                wrong = wrong or list(self._results(job))
                if not (wrong or self.found.count):
                    self.rerun.compare(job)
            except BadInput as error:
                wrong = [str(error).rstrip(".")]
            except OffPlan as error:
                self.found.add(str(error), None, error.slot)
        for text in dict.fromkeys(wrong):
            self.found.add(text)

    def result(self) -> Check:
        if not self._compared:
            return self.found.check(
                "its results need the scheme to load behind the replay's wall", NOT_CHECKED
            )
        length = size(sum(seal.size for seal in self._evidence.summary.recording or ()))
        return self.found.check(f"{length}, whole and unedited; every score and setting follows from it")

    def _results(self, job: Job) -> Iterator[str]:
        evidence = self._evidence
        batches = sorted(self._rescoring.batches, key=lambda batch: batch.drops.start)
        drops = [drop for batch in batches for drop in batch.drops]
        failed = evidence.summary.status == "failed"
        if (
            not drops
            or drops != sorted({*drops} & {*range(job.drops)})
            or (len(drops) < job.drops and not failed)
        ):
            yield f"the recording holds {len(drops)} drops, which are not the scenario's {job.drops}"
            return
        parts = play(job.plan, batches, evidence.recordings)
        arrays = results_of(job, parts)
        self.bill = bill_of(job, arrays)
        yield from _within("results.npz", read_arrays(evidence.folder / "results.npz"), arrays)
        if failed:
            yield from _within("parts/", evidence.results, arrays)
        yield from self._summary(job, parts, arrays, failed)
        for kind in ("state", "traces"):
            yield from self._from_the_air(kind, parts, failed)

    def _summary(self, job: Job, parts: list[BatchResult], arrays: Arrays, failed: bool) -> Iterator[str]:
        evidence = self._evidence
        stored = {key: value for key, value in evidence.summary_json.items() if key not in _UNCHECKED}
        lost = {*evidence.summary.lost_drops} - {*arrays["drop"].tolist()} if failed else ()
        summary = summarise(job, parts, str(evidence.summary.error) if failed else None, lost)
        due = json.loads(json.dumps(summary.to_json()))
        due = {key: value for key, value in due.items() if key not in _UNCHECKED}
        begun = [json.loads(text) for files in evidence.preambles if (text := files.get("summary.json"))]
        walls = [one.get("wall", ()) for one in begun] + [()] * (len(evidence.recordings) - len(begun))
        due["wall"] = list(common_parts(walls))
        # A run that was resumed tells of its last attempt, which may have recorded nothing.
        free = evidence.resumed or len(begun) < len(evidence.recordings)
        for key in _AS_BEGUN:
            if key != "scheme" or not free:
                due[key] = stored.get(key) if free else begun[0].get(key)
        if not free:
            due["warnings"] = [*due["warnings"], *warnings_after(job, parts)]
        stored = upgrade.summary(evidence.recordings.values(), stored, due, job, arrays, free)
        yield from _within("summary.json", stored, due)

    def _from_the_air(self, kind: str, parts: list[BatchResult], failed: bool) -> Iterator[str]:
        """The air writes a file for each batch, and a run that finishes joins them."""
        folder = self._evidence.folder
        names = [(f"parts/{kind}-{part.first}.npz", len(part.drops)) for part in parts]
        if any((self._scratch / name).exists() for name, _ in names) and not failed:
            merge([(self._scratch / name, drops) for name, drops in names], self._scratch / f"{kind}.npz")
            if not (folder / f"{kind}.npz").exists():
                self.notes.append(
                    f"The run wrote {kind}.npz, and it is not in this folder, so it was not checked."
                )
        for name in (f"{kind}.npz", *(name for name, _ in names)):
            path = folder / name
            if not path.exists():
                continue
            if not (self._scratch / name).exists():
                yield f"{name} is no part of this run"
                continue
            with reading(path), np.load(path) as stored, np.load(self._scratch / name) as due:
                for key in sorted({*stored, *due}):  # one at a time, as they may be large
                    pair = [{key: one[key]} if key in one else {} for one in (stored, due)]
                    yield from _within(name, pair[0], pair[1])


def _within(name: str, stored: object, due: object, tolerance: float = ROUNDING) -> Iterator[str]:
    return (f"in {name}, {place} {how}" for place, how in differences(stored, due, "", tolerance))


def _edits(evidence: Evidence) -> Iterator[str]:
    """How the folder's settings, scheme and scores differ from those that the run began with."""
    folder = evidence.folder
    source = evidence.first.as_run
    texts = {(name, text) for preamble in evidence.preambles for name, text in preamble.items()}
    for name, text in sorted(texts):
        if read := _READERS.get(name):
            try:
                now = read((folder / name).read_text("utf-8"))
            except (OSError, ValueError):
                yield f"{name} is missing or damaged"
                continue
            yield from _within(name, now, read(text), tolerance=0)
    named = evidence.scenario.training.scheme
    if named in catalogue.BUILT_IN:
        if named != evidence.config.setup.scheme:
            yield f"scenario.toml names the scheme {named}, and {evidence.config.setup.scheme} ran"
        due: dict[Path, bytes] = {}
    else:
        if Path(named).resolve() != (folder / "scheme.py").resolve():
            yield f"scenario.toml names the scheme {named}, and not the folder's scheme.py"
        beside = data_files.folder_of_copy(Path("scheme.py"))
        due = {Path("scheme.py"): source.text.encode()} | {beside / name: data for name, data in source.files}
    users = [file for file in evidence.config.air_settings.score_files if file.users]
    due |= {Path(scores.COPIES, file.name): file.text.encode() for file in users}
    there = [folder / "scheme.py", *data_files.folder_of_copy(folder / "scheme.py").rglob("*")]
    there = [path for path in there if path.is_file() and path.parent.name != "__pycache__"]  # never loaded
    for path in sorted({*due, *(path.relative_to(folder) for path in there)}):
        if path not in due:
            yield f"{path} is no part of the recorded scheme"
        elif not (folder / path).is_file() or (folder / path).read_bytes() != due[path]:
            yield f"{path} is missing, or is not the one that ran"


def _job_of(evidence: Evidence, declared: Declaration) -> Job:
    """The folder's scenario, resolved again with the recorded scheme and without a channel file.

    Raises BadInput if it cannot run.
    """
    setup = evidence.config.setup
    scenario = evidence.scenario.model_copy(deep=True)
    scenario.run.batch = 1
    backend = Capabilities(name="audit", runs_now=False)
    if declared.name != setup.scheme:  # it was marked as an edited copy
        declared = replace(declared, name=setup.scheme, summary="")
    if evidence.first.stops_without_uplink and not np.any(evidence.results.get("last_iteration")):
        declared = replace(declared, iterates=False)
    file = _fitting_file(setup, scenario.run.drops or 1)
    if recorded := evidence.config.air_settings.file:
        file = replace(file, digest=recorded.digest)
    if recorded and recorded.setups:
        file = replace(file, bs_antennas=0, setups=SetupSurvey(recorded.arrays))
    elif scenario.channel.setups:
        raise BadInput("It names channel.setups, and the run had none.")
    facts = gather(
        scenario, backend, lambda _: file, FoundScheme(evidence.first.as_run, declared, setup.modules)
    )
    if retired_in(scenario) and not evidence.tolerant:
        raise BadInput("scenario.toml claims to be of an earlier release than its recording.")
    request = Request(retired=retired_in(scenario))
    job = checked(resolve(scenario, request, backend, facts), facts)
    schedule = job.plan.schedule
    beta = evidence.summary.beta
    statistical = scenario.training.power_scaling == "statistical" and schedule.scaling.fixed is not None
    if job.plan.air_settings.file and statistical and beta is not None:
        # It follows from the whole file, which is not recorded. Each phase is held against it.
        schedule = replace(schedule, scaling=replace(schedule.scaling, fixed=beta))
    return replace(job, plan=replace(job.plan, schedule=schedule))


def _fitting_file(setup: PublicSettings, drops: int) -> Description:
    """A flawless channel file of the run's sizes. Its own one has been through the checks."""
    counts = {one.name: 0 for one in fields(Survey) if one.default is MISSING}
    gains = dict.fromkeys(("weakest_gain", "median_gain", "strongest_gain"), 1.0)
    given: dict[str, Any] = counts | gains | {"bs": setup.bs, "ues": setup.ues}
    survey = replace(Survey(**given), usable_drops=drops, filled_drops=drops)
    antennas = max(setup.bs_antennas), max(setup.ue_antennas)
    return Description(drops, setup.bs, setup.ues, *antennas, mean_gain=1.0, typical_gain=1.0, survey=survey)


def _mismatches(job: Job, recording: Recording, trusted: bool) -> Iterator[str]:
    """How the settings that the scenario gives differ from those that the air was given."""
    config = recording.config
    setup, recorded = job.plan.setup, config.setup
    if trusted:  # a later release may have resumed the run, with another text and more options
        setup = replace(setup, scheme_digest=recording.as_run.digest)
        recorded = replace(recorded, options={name: recorded.options.get(name) for name in setup.options})
    ours = job.plan.air_settings
    theirs = config.air_settings
    if ours.key != theirs.key:
        yield "the seed in scenario.toml is not the one that the run used"
    for got, due in ((setup, recorded), (_comparable(ours, theirs), theirs)):
        for place, how in differences(got, due):
            yield f"scenario.toml gives other settings than the run had: {place} {how}"


def _comparable(ours: AirSettings, theirs: AirSettings) -> AirSettings:
    """With the recording's values for what depends on the machine, back end, command or release."""
    file = ours.file
    if file and theirs.file:
        file = replace(file, path=theirs.file.path, digest=theirs.file.digest, stamp=theirs.file.stamp)
        file = replace(file, skipped=theirs.file.skipped, sizes=theirs.file.sizes)
    free = ("key", "largest_frame", "timeout_s", "realtime", "seed_drawn", "scores", "data_as_scored")
    return replace(ours, file=file, **{name: getattr(theirs, name) for name in free})
