"""The audit of a recorded run. docs/isolation.md says what each check proves."""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Protocol

import numpy as np

from airbed.audit.checks.backhaul import BackhaulCheck
from airbed.audit.checks.beta import check_replayed_beta
from airbed.audit.checks.containers import check_containers
from airbed.audit.checks.inbox import InboxCheck
from airbed.audit.checks.planning import PlanningCheck
from airbed.audit.checks.schedule import ScheduleCheck
from airbed.audit.findings import COULD_NOT_CHECK, Check, Findings
from airbed.audit.folder.integrity import IntegrityCheck
from airbed.audit.recording.evidence import Evidence
from airbed.audit.recording.reader import Frame, RecordingReader
from airbed.audit.replays.check import ReplayCheck
from airbed.audit.replays.processes import Replayer
from airbed.audit.verdicts.blindness import Silences, blindness
from airbed.audit.verdicts.fairness import FairnessCheck
from airbed.audit.verdicts.notes import circumstances, notes
from airbed.audit.verdicts.verdict import NO, NOT_SHOWN, YES, Ruling, Verdict
from airbed.results.folder import is_finished
from airlink.errors import BadInput, LaterRelease, NoPermission, RunFailed
from airlink.host.files import cannot_write
from airlink.wire.recording import Damaged

_LEAST_PATIENCE_S = 60.0
_UPGRADED = "recording"  # in the scratch folder: the files of an earlier format, written again


class Watcher(Protocol):
    def see(self, reader: RecordingReader, frame: Frame) -> None:
        """It is shown every frame of the recording, in order."""


class Checker(Watcher, Protocol):
    def result(self, complete: bool) -> Check:
        """Its row of the table. `complete` is false if the recording could not be read to its end."""


def audit_run(folder: Path) -> Verdict:
    """Check a run against its recording, and write audit.json beside it if that folder can be written."""
    try:
        evidence = Evidence.of(folder)
    except BadInput as error:
        if not _was_tampered_with(folder, error):
            raise
        found = Findings("Recording")
        found.add(f"the folder cannot be held against its recording: {str(error).rstrip('.')}")
        verdict = _unreadable((found.check(""),))
    else:
        try:
            with tempfile.TemporaryDirectory(prefix="airbed-audit-", ignore_cleanup_errors=True) as scratch:
                verdict = _judge(evidence, Path(scratch))
        except OSError as error:
            raise cannot_write(Path(error.filename or tempfile.gettempdir()), error) from None
    try:
        verdict.save(folder)
    except RunFailed:
        note = f"audit.json was not saved, because {folder} cannot be written."
        verdict = replace(verdict, notes=(*verdict.notes, note))
    return verdict


def _was_tampered_with(folder: Path, error: BadInput) -> bool:
    """Whether a run that ended with a recording does not open. An earlier pass must not stand then."""
    ended = is_finished(folder) or ((folder / "summary.json").exists() and not (folder / "parts").exists())
    excused = isinstance(error, LaterRelease | NoPermission)
    return ended and not excused and any(folder.glob("recording/*.rec"))


def _judge(evidence: Evidence, scratch: Path) -> Verdict:
    integrity = IntegrityCheck(evidence, scratch / "air")
    evidence.unseal(integrity.found, scratch / _UPGRADED)
    if not (seals := integrity.result(True)).passed:
        return _unreadable((seals,))

    setup = evidence.config.setup
    containers = check_containers(evidence.folder, setup.nodes)
    evidence.contained = containers.passed
    with _replayers(evidence, scratch) as replayers:
        schedule = ScheduleCheck()
        inbox = InboxCheck(evidence)
        replay = ReplayCheck(replayers, evidence)
        backhaul = BackhaulCheck(evidence.scenario.backhaul.allowed)
        # A new check goes in this tuple. It then has a row in the table, and `passed` needs it.
        checkers: tuple[Checker, ...] = (integrity, schedule, inbox, replay, backhaul)
        planning = PlanningCheck()
        fairness = FairnessCheck(evidence)
        silences = Silences(evidence.trusted)
        if not _read(evidence, (*checkers, planning, fairness, silences), integrity.found):
            return _unreadable((integrity.result(False),))

        if declared := replay.declare(evidence.first.source):
            schedule.compare(declared.under(setup.options))
            replay.run()
            check_replayed_beta(evidence, replay.reports, replay.found)
        if not evidence.walled:
            silences.leave_open(replay.found)
        integrity.compare(declared)
        checks = (
            *(checker.result(True) for checker in checkers),
            *([planning.result(True)] if planning.used else []),
            containers,
        )
        replayed = replay if replay.result(True).passed else None
        fair = fairness.ruling(Ruling.on(checks), replayed, silences)
        blind = blindness(tuple(one.result(True) for one in (schedule, inbox, replay)), replayed, silences)
    run = circumstances(
        evidence,
        backhaul=backhaul.used,
        planning=planning.used,
        shared_process=bool(integrity.rerun.shared),
        loudest=inbox.loudest,
    )
    remarks = (*notes(evidence, blind.outcome == YES), *integrity.notes)
    return Verdict(checks, blind, fair, integrity.bill, remarks, run)


@contextmanager
def _replayers(evidence: Evidence, scratch: Path) -> Iterator[dict[Path, Replayer]]:
    """Where to replay each file of the recording. The scheme's libraries load while that is read."""
    air_settings = evidence.config.air_settings
    hidden = [
        evidence.folder,
        scratch / _UPGRADED,
        *([Path(air_settings.file.path)] if air_settings.file else []),
    ]
    patience_s = max(2 * air_settings.timeout_s, _LEAST_PATIENCE_S)
    sources = {path: recording.source for path, recording in evidence.recordings.items()}
    with ExitStack() as stack:
        replayers = {
            source: stack.enter_context(
                Replayer(source, scratch / f"replays-{n}", hidden, evidence.open_run, patience_s)
            )
            for n, source in enumerate(set(sources.values()))
        }
        yield {path: replayers[source] for path, source in sources.items()}


def _read(evidence: Evidence, watchers: Sequence[Watcher], found: Findings) -> bool:
    """Whether every file could be read to its end."""
    for path in evidence.configs:
        with path.open("rb") as file, np.errstate(all="ignore"):
            reader = RecordingReader(file)
            try:
                for frame in reader:
                    for watcher in watchers:
                        watcher.see(reader, frame)
            except (
                ValueError,
                LookupError,
                TypeError,
            ) as error:  # also from fields that contradict each other
                why = error if isinstance(error, Damaged) else "its messages do not fit together"
                found.add(f"{path.name} cannot be read to its end: {why}", None, reader.slot)
                return False
    return True


def _unreadable(checks: tuple[Check]) -> Verdict:
    """Without a sound recording, nothing else can be checked."""
    why = "it needs the recording and the folder to be whole"
    rest = (
        Check(name, why, checked=False) for name in ("Schedule", "Inbox", "Replay", "Backhaul", "Containers")
    )
    if Ruling.on(checks).outcome == COULD_NOT_CHECK:
        blind = fair = Ruling(COULD_NOT_CHECK, ("The recording could not be read.",))
    else:
        blind, fair = (Ruling(outcome, ("The run has not passed the audit.",)) for outcome in (NOT_SHOWN, NO))
    return Verdict((*checks, *rest), blind, fair)
