"""The run's results again: the real conductor and tally, with the recording in place of an air."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from itertools import groupby
from pathlib import Path

from airbed.audit.differences import differences
from airbed.audit.folder.rescoring import RecordedBatch
from airbed.upgrade.recordings import Recording
from airlink.errors import RunFailed
from airlink.names import index_of, role_of
from airlink.wire.control import Absent, Admit, Begin, Done, End, Open, PhaseReport, RecordingDigest
from airlink.wire.messages import Slot
from orchestrator.conductor import Conductor
from orchestrator.launchers.base import Launcher
from orchestrator.plan import Plan
from orchestrator.tally import BatchResult


class OffPlan(Exception):
    """The recording holds another run than the scenario asks for."""

    def __init__(self, text: str, slot: Slot | None) -> None:
        super().__init__(text)
        self.slot = slot


@contextmanager
def failure_as_off_plan() -> Iterator[None]:
    """Around a conductor that repeats a recorded run, which did not fail there."""
    try:
        yield
    except RunFailed as error:
        raise OffPlan(f"the run should have failed: {str(error).rstrip('.')}", None) from None


class _Playback(Launcher):
    def __init__(self, plan: Plan, batches: list[RecordedBatch]) -> None:
        super().__init__()
        self._plan = plan
        self._batches = iter(batches)
        self._phases: Iterator[tuple[Open, PhaseReport]] = iter(())

    def launch(self) -> None:
        """There is nothing to start."""

    def answer_to(self, request: object) -> object:
        if isinstance(request, Begin):
            batch = next(self._batches)
            self._phases = iter(batch.phases)
            return batch.begun
        if not isinstance(request, Open | End):
            return Absent() if isinstance(request, Admit) else Done()
        recorded = next(self._phases, None)
        if isinstance(request, End):
            if recorded:
                raise OffPlan("the recording goes on where the scenario ends", recorded[0].slot)
            return RecordingDigest()
        if recorded is None:
            raise OffPlan("the scenario asks for this phase, and the recording has ended", request.slot)
        opened, report = recorded
        if difference := next(differences(opened, request), None):
            place, how = difference
            raise OffPlan(f"the phase is not the one that the scenario asks for: {place} {how}", opened.slot)
        for node in self._plan.faults.down(opened.slot.iteration):
            if role_of(node) == opened.sender and report.heard[index_of(node)]:
                raise OffPlan(f"{node} was heard, though a fault had taken it off the air", opened.slot)
        return report


def play(plan: Plan, batches: list[RecordedBatch], recordings: Mapping[Path, Recording]) -> list[BatchResult]:
    """Each file of the recording had a conductor of its own. Raises OffPlan."""
    parts = []
    for path, of_file in groupby(batches, lambda batch: batch.path):
        own = list(of_file)
        as_run = replace(plan, power_margin=recordings[path].power_margin)
        conductor = Conductor(as_run, _Playback(plan, own), lambda event: None)
        with failure_as_off_plan():
            parts += [conductor.run(batch.drops) for batch in own]
    return parts
