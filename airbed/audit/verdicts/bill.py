"""The bill: how much room training had, on the air, in β and on the backhaul."""

import math

from airbed.audit.recording.evidence import Evidence
from airbed.audit.recording.reader import Frame, RecordingReader
from airbed.audit.verdicts.verdict import Bill
from airlink.names import ORCHESTRATOR
from airlink.wire.control import Begin
from airlink.wire.messages import DATA, DOWNLINK, UPLINK

_FLOAT_BITS = 64
_FLOAT_SPAN_DB = 6320  # from the least positive float to the greatest


class Meter:
    def __init__(self, evidence: Evidence) -> None:
        step_db = evidence.scenario.training.beta_step_db
        on_grid = math.ceil(math.log2(_FLOAT_SPAN_DB / step_db)) if step_db > 1e-9 else _FLOAT_BITS
        self._beta_bits = on_grid if evidence.summary.get("beta") is None else 0
        self._drops = self._phases = self._symbols = self._bits = self._bytes = 0

    def see(self, reader: RecordingReader, frame: Frame) -> None:
        if frame.peer == ORCHESTRATOR and isinstance(frame.message, Begin):
            self._drops += len(reader.drops)
        elif (closed := reader.closed_by(frame)) and closed.report and closed.request.slot.phase != DATA:
            request = closed.request
            training = int((~reader.settled).sum())
            if request.kind in (DOWNLINK, UPLINK):
                self._phases += training
                self._symbols += training * request.symbols
            if request.slot.phase in request.beta:
                self._bits += training * self._beta_bits
            self._bytes += training * (closed.report.backhaul_bytes // len(reader.drops))

    def bill(self) -> Bill:
        drops = max(self._drops, 1)
        totals = self._phases, self._symbols, self._bits, self._bytes
        return Bill(*(total / drops if total % drops else total // drops for total in totals))
