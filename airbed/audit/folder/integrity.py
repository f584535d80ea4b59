"""The recording check: it is whole and unedited, and the whole run folder follows from it."""

import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from airbed.audit.differences import differences
from airbed.audit.findings import Check, Findings
from airbed.audit.folder import settings
from airbed.audit.folder.data_phase import DataCheck
from airbed.audit.folder.playback import OffPlan, play
from airbed.audit.folder.rerun import Rerun
from airbed.audit.folder.rescoring import Rescoring
from airbed.audit.recording.evidence import Evidence
from airbed.audit.recording.reader import Frame, RecordingReader
from airbed.config.bill import Bill
from airbed.config.job import Job
from airbed.display.console import size
from airbed.results.folder import merge
from airbed.results.metrics import Arrays
from airbed.results.reading import read_arrays, reading
from airbed.results.summary import bill_of, results_of, summarise, warnings_after
from airbed.upgrade import recordings as upgrade
from airlink.errors import BadInput
from airlink.names import common_parts
from nodes.loading.declaration import Declaration
from orchestrator.tally import BatchResult

# Of summary.json's keys, these tell of the machine or the command, and the recording's preamble has them.
_AS_BEGUN = ("scheme", "backend", "batch", "warnings", "versions")
# Nothing shows these, or the seals have been checked already.
_UNCHECKED = ("wall_s", "iteration_ms", "placement", "recording")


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
        wrong = list(settings.edits(evidence))
        self._compared = declared is not None
        if declared and not wrong:
            try:
                job = settings.job_of(evidence, declared)
                wrong = [
                    text for path in evidence.configs for text in settings.mismatches(job, evidence, path)
                ]
                wrong = wrong or list(self._results(job))
                if not (wrong or self.found.count):
                    self.rerun.compare(job)
            except BadInput as error:
                wrong = [str(error).rstrip(".")]
            except OffPlan as error:
                self.found.add(str(error), None, error.slot)
        for text in dict.fromkeys(wrong):
            self.found.add(text)

    def result(self, complete: bool) -> Check:
        if not self._compared and not self.found.count:
            return Check(
                "Recording", "its results need the scheme to load behind the replay's wall", checked=False
            )
        shown = f"{size(self._evidence.size)}, whole and unedited; every score and setting follows from it"
        return self.found.check(shown, complete)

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
        due = json.loads(
            json.dumps(summarise(job, parts, str(evidence.summary.error) if failed else None).to_json())
        )
        due = {key: value for key, value in due.items() if key not in _UNCHECKED}
        begun = [
            json.loads(text)
            for path in evidence.configs
            if (text := evidence.preamble(path).get("summary.json"))
        ]
        walls = [one.get("wall", ()) for one in begun] + [()] * (len(evidence.configs) - len(begun))
        due["wall"] = list(common_parts(walls))
        # A run that was resumed tells of its last attempt, which may have recorded nothing.
        free = evidence.resumed or len(begun) < len(evidence.configs)
        for key in _AS_BEGUN:
            if key != "scheme" or not free:
                due[key] = stored.get(key) if free else begun[0].get(key)
        if not free:
            due["warnings"] = [*due["warnings"], *warnings_after(job.plan, parts)]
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
            if not (folder / name).exists():
                continue
            if not (self._scratch / name).exists():
                yield f"{name} is no part of this run"
                continue
            with (
                reading(folder / name),
                np.load(folder / name) as stored,
                np.load(self._scratch / name) as due,
            ):
                for key in sorted({*stored, *due}):  # one at a time, as they may be large
                    yield from _within(
                        name, *({key: one[key]} if key in one else {} for one in (stored, due))
                    )


def _within(name: str, stored: Mapping[str, Any], due: Mapping[str, Any]) -> Iterator[str]:
    return (f"in {name}, {place} {how}" for place, how in differences(stored, due))
