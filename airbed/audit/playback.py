"""The run's results again: the real conductor and tally, with the recording in place of an air."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from airbed.audit.differences import differences
from airbed.audit.twin import RecordedBatch
from airlink.control import Absent, Admit, Begin, Done, End, Open, PhaseReport, RecordingDigest
from airlink.errors import RunFailed
from airlink.messages import Slot
from airlink.names import BS, index_of, role_of
from airlink.settings import POWER_MARGIN
from orchestrator.conductor import Conductor
from orchestrator.launchers.base import Launcher
from orchestrator.plan import Plan
from orchestrator.tally import BatchResult

_FIRST_MARGIN = 1e-9  # that of release 0.1.0


class OffPlan(Exception):
    """The recording holds another run than the scenario asks for."""

    def __init__(self, text: str, slot: Slot | None) -> None:
        super().__init__(text)
        self.slot = slot


class _Playback(Launcher):
    def __init__(self, plan: Plan, batch: RecordedBatch) -> None:
        super().__init__()
        self._plan, self._begun = plan, batch.begun
        self._phases: Iterator[tuple[Open, PhaseReport]] = iter(batch.phases)

    def launch(self) -> None:
        """There is nothing to start."""

    def answer_to(self, request: object) -> object:
        if not isinstance(request, Open | End):
            return (
                self._begun
                if isinstance(request, Begin)
                else Absent()
                if isinstance(request, Admit)
                else Done()
            )
        recorded = next(self._phases, None)
        if isinstance(request, End):
            if recorded:
                raise OffPlan("the recording goes on where the scenario ends", recorded[0].slot)
            return RecordingDigest()
        if recorded is None:
            raise OffPlan("the scenario asks for this phase, and the recording has ended", request.slot)
        opened, report = recorded
        for place, how in differences(opened, request):
            raise OffPlan(f"the phase is not the one that the scenario asks for: {place} {how}", opened.slot)
        for node in self._plan.faults.down(opened.slot.iteration):
            if role_of(node) == opened.sender and report.heard[index_of(node)]:
                raise OffPlan(f"{node} was heard, though a fault had taken it off the air", opened.slot)
        return report


def play(plan: Plan, batch: RecordedBatch, first_release: bool) -> BatchResult:
    """Raises OffPlan. `first_release` counts powers over the limit as release 0.1.0 did."""
    try:
        part = Conductor(plan, _Playback(plan, batch), lambda event: None).run(batch.drops)
    except RunFailed as error:
        raise OffPlan(f"the run should have failed: {str(error).rstrip('.')}", None) from None
    if first_release:
        part = replace(
            part, arrays=part.arrays | {"over_limit": part.arrays["over_limit"] + _borderline(plan, batch)}
        )
    return part


def _borderline(plan: Plan, batch: RecordedBatch) -> NDArray[np.int64]:
    """The transmissions between the two margins, [drop, radio phase]."""
    names = [phase.name for phase in plan.schedule.radio]
    counts = np.zeros((len(batch.drops), len(names)), np.int64)
    training = np.ones(len(batch.drops), np.bool_)
    for opened, report in batch.phases:
        if report.power is not None and opened.slot.phase in names:
            limit = plan.setup.bs_power if opened.sender == BS else plan.setup.ue_power
            between = (report.power > limit * (1 + _FIRST_MARGIN)) & (
                report.power <= limit * (1 + POWER_MARGIN)
            )
            counts[:, names.index(opened.slot.phase)] += training * between.sum(axis=1)
        training = training if report.settled is None else ~report.settled
    return counts
