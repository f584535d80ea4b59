"""Each β is the scenario's number, or follows from the UEs' reports by the scheme's rule.

On a grid, the last digit of a report can move β by a whole step, which every BS can read. So where a replay's
report is not quite the recorded one, β is worked out from the replay's too.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from airbed.audit.findings import Findings
from airbed.audit.recording.evidence import Evidence
from airbed.audit.recording.reader import Frame, RecordingReader
from airlink.arrays import Flags, Real
from airlink.names import UE, index_of, role_of
from airlink.wire.control import Begin
from airlink.wire.messages import FEEDBACK, Slot
from orchestrator.schedule import Scaling

Reports = Mapping[tuple[str, Slot], dict[str, Real]]  # by UE and phase

_OF_THE_RECORDED = 1e-9
_OF_THE_REPLAYED = 1e-6  # an exact β is as far off as the reports may be


class BetaRule:
    """`replayed` reports take the place of the recorded ones."""

    def __init__(self, evidence: Evidence, replayed: Reports | None = None) -> None:
        summary = evidence.summary
        self._scaling = Scaling(summary.beta, summary.beta_percentile, summary.beta_step_db)
        self._replayed = replayed or {}
        self._tolerance = _OF_THE_REPLAYED if replayed else _OF_THE_RECORDED
        self._reports: list[tuple[dict[str, Real], Flags]] = []  # each UE's, and in which drops it was heard
        self._due: dict[str, Real] = {}  # by those reports

    def breaches(self, reader: RecordingReader, frame: Frame) -> list[tuple[str, Slot]]:
        """It is shown the recording in order, and names each β that is wrong, with the phase that had it."""
        if isinstance(frame.message, Begin):
            self._reports = []
            self._due.clear()
        closed = reader.closed_by(frame)
        if closed is None or closed.report is None:
            return []
        slot = closed.request.slot
        wrong = [(name, slot) for name in self._wrong(reader, closed.request.beta)]
        if closed.request.kind == FEEDBACK:
            heard = closed.report.heard_in_drops
            self._due.clear()
            self._reports = [
                (self._replayed.get((node, slot), reply.scalars), heard[:, index_of(node)])
                for node, reply in closed.replies.items()
                if role_of(node) == UE and heard[:, index_of(node)].any()
            ]
        return wrong

    def _wrong(self, reader: RecordingReader, betas: dict[str, Real]) -> Iterator[str]:
        for name, beta in betas.items():
            if name not in self._due:
                self._due[name] = self._by_rule(reader, name)
            due = self._due[name]
            if beta.shape != due.shape or not (abs(beta - due) <= self._tolerance * due).all():
                yield name

    def _by_rule(self, reader: RecordingReader, name: str) -> Real:
        drops = len(reader.drops)
        reports = [scalars.get(name, np.zeros(drops)) for scalars, _ in self._reports]
        stacked = np.stack(reports, axis=1) if reports else None
        reported = np.array([heard for _, heard in self._reports]).T
        return self._scaling.beta(reader.setup.ue_power, drops, stacked, reported)


def check_replayed_beta(evidence: Evidence, replayed: Reports, found: Findings) -> None:
    rule = BetaRule(evidence, replayed)
    for path in evidence.configs if replayed else ():
        with path.open("rb") as file:
            reader = RecordingReader(file)
            for name, slot in (breach for frame in reader for breach in rule.breaches(reader, frame)):
                text = f"β of {name} is another one with the last digits of the replayed reports"
                evidence.note_rounding(found, text, None, slot)
