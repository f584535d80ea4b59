"""The audit of a recorded run. docs/isolation.md says what each check proves."""

import tempfile
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Protocol

import numpy as np

from airbed.audit.checks.backhaul import BackhaulCheck, PlanningCheck
from airbed.audit.checks.containers import check_containers
from airbed.audit.checks.inbox import InboxCheck, check_replayed_beta
from airbed.audit.checks.schedule import ScheduleCheck
from airbed.audit.findings import COULD_NOT_CHECK, NOT_CHECKED, Check, Findings
from airbed.audit.folder.integrity import IntegrityCheck
from airbed.audit.recording import Evidence, Frame, RecordingReader
from airbed.audit.replays.check import ReplayCheck
from airbed.audit.verdicts.rules import FairnessCheck, blindness
from airbed.audit.verdicts.verdict import NO, NOT_SHOWN, YES, Ruling, Verdict, circumstances, notes
from airbed.results.folder import is_finished
from airlink.errors import BadInput, LaterRelease, NoPermission, RunFailed
from airlink.host.resources import cores
from airlink.host.scratch import cannot_write_scratch, check_scratch, disk_errors_in_words
from airlink.wire.recording import Damaged


class Checker(Protocol):
    def see(self, reader: RecordingReader, frame: Frame) -> None:
        """It is shown every frame of the recording, in order."""

    def result(self) -> Check:
        """Its row of the table."""


def audit_run(folder: Path, on_unsaved: Callable[[RunFailed], None] = lambda _: None) -> Verdict:
    """Check a run against its recording, and write audit.json beside it if that folder can be written."""
    try:
        evidence = Evidence.of(folder)
    except BadInput as error:
        if not _was_tampered_with(folder, error):
            raise
        found = Findings("Recording")
        found.add(f"the folder cannot be held against its recording: {str(error).rstrip('.')}")
        verdict = _unreadable(found.check(""))
    else:
        with (
            disk_errors_in_words(),
            tempfile.TemporaryDirectory(prefix="airbed-audit-", ignore_cleanup_errors=True) as scratch,
        ):
            try:
                verdict = _judge(evidence, Path(scratch))
            except OSError as error:
                raise cannot_write_scratch(error) from None
            if any(check.verdict == COULD_NOT_CHECK for check in verdict.checks):
                # a replay that got no folder is no fault of the run's
                check_scratch(cores(), size=0)
    try:
        verdict.save(folder)
    except RunFailed as error:
        on_unsaved(error)
        note = f"audit.json was not saved. {error}"
        verdict = replace(verdict, notes=(*verdict.notes, note))
    return verdict


def _was_tampered_with(folder: Path, error: BadInput) -> bool:
    """Whether a run that ended with a recording does not open. An earlier pass must not stand then."""
    ended = is_finished(folder) or ((folder / "summary.json").exists() and not (folder / "parts").exists())
    excused = isinstance(error, LaterRelease | NoPermission)
    return ended and not excused and any(folder.glob("recording/*.rec"))


def _judge(evidence: Evidence, scratch: Path) -> Verdict:
    integrity = IntegrityCheck(evidence, scratch / "air")
    evidence.unseal(integrity.found, scratch / "recording")
    if not integrity.result().passed:
        return _unreadable(integrity.result())

    setup = evidence.config.setup
    containers = check_containers(evidence.folder, setup.nodes)
    evidence.contained = containers.passed
    with ExitStack() as cleanup:
        schedule = ScheduleCheck()
        inbox = InboxCheck(evidence)
        replay = ReplayCheck(evidence, scratch, cleanup)
        backhaul = BackhaulCheck(evidence.scenario.backhaul.allowed)
        # A new check goes in this tuple. It then has a row in the table, and `passed` needs it.
        checkers: tuple[Checker, ...] = (integrity, schedule, inbox, replay, backhaul)
        planning = PlanningCheck()
        fairness = FairnessCheck(evidence)
        if not _read(evidence, (*checkers, planning, fairness), integrity.found):
            return _unreadable(integrity.result())

        if declared := replay.declare():
            schedule.compare(declared.under(setup.options))
            replay.run()
            if replay.reports:
                check_replayed_beta(evidence, replay.reports, replay.found)
        if not evidence.walled:  # a silence could tell of anything that the node had read
            for silence in fairness.silences.values():
                replay.found.cannot_check(
                    f"{silence} The nodes had no whole wall. Run again behind it, or with no such miss"
                )
        integrity.compare(declared)
        if planning.used:
            checkers += (planning,)
        checks = (*(checker.result() for checker in checkers), containers)
        fair = fairness.ruling(Ruling.on(checks), replay)
        blind = blindness((schedule.result(), inbox.result(), replay.result()), replay, fairness.silences)
    run = circumstances(
        evidence,
        backhaul=backhaul.used,
        planning=planning.used,
        shared_process=bool(integrity.rerun.shared),
        loudest=inbox.loudest,
    )
    remarks = (*notes(evidence, blind.outcome == YES), *integrity.notes)
    return Verdict(checks, blind, fair, integrity.bill, remarks, run)


def _read(evidence: Evidence, watchers: Sequence[Checker | FairnessCheck], found: Findings) -> bool:
    """Whether every file could be read to its end."""
    for reader in map(RecordingReader, evidence.recordings.values()):
        try:
            with np.errstate(all="ignore"):
                for frame in reader:
                    for watcher in watchers:
                        watcher.see(reader, frame)
        except (ValueError, LookupError, TypeError) as error:  # also from fields that contradict each other
            why = error if isinstance(error, Damaged) else "its messages do not fit together"
            found.add(f"{reader.path.name} cannot be read to its end: {why}", None, reader.slot)
            return False
    return True


def _unreadable(recording: Check) -> Verdict:
    """Without a sound recording, nothing else can be checked."""
    why = "it needs the recording and the folder to be whole"
    rest = (
        Check(name, NOT_CHECKED, why) for name in ("Schedule", "Inbox", "Replay", "Backhaul", "Containers")
    )
    if recording.verdict == COULD_NOT_CHECK:
        blind = fair = Ruling(COULD_NOT_CHECK, ("The recording could not be read.",))
    else:
        blind, fair = (Ruling(outcome, ("The run has not passed the audit.",)) for outcome in (NOT_SHOWN, NO))
    return Verdict((recording, *rest), blind, fair)
