"""The data phase, held against its rules. A UE measures its own SINR, and a scheme could bend that."""

from airbed.audit.differences import differences
from airbed.audit.findings import Findings
from airbed.audit.recording.reader import Frame, RecordingReader
from airlink.arrays import Complex, herm
from airlink.data_phase import measure, symbols
from airlink.entropy import derive
from airlink.incidents import Cause
from airlink.names import BS, index_of, role_of
from airlink.subcarriers import precode
from airlink.wire.messages import AFTER_TRAINING, DATA, DATA_REPORT, Order, Reply

_TOLERANCE = 1e-7


class DataCheck:
    def __init__(self, found: Findings) -> None:
        self._found = found
        self._blocks: dict[str, Complex] = {}  # what each UE received

    def see(self, reader: RecordingReader, frame: Frame) -> None:
        if isinstance(order := frame.message, Order) and order.slot.phase == DATA_REPORT:
            for block in order.blocks:
                if block.phase == DATA:
                    self._blocks[frame.peer] = block.Y
        elif (closed := reader.closed_by(frame)) and closed.report:
            slot = closed.request.slot
            incidents = closed.report.incidents
            if slot.phase not in AFTER_TRAINING:
                return
            refused = {one.node for one in incidents if one.why == Cause.TRANSMISSION_REFUSED}
            replies = {node: reply for node, reply in closed.replies.items() if node not in refused}
            if slot.phase == DATA:
                self._blocks.clear()
                wrong = self._other_blocks(reader, replies)
                text = "its block is not its W times the test symbols"
            elif slot.phase == DATA_REPORT:
                wrong = self._other_reports(reader, replies)
                text = "it reports other than what it received"
            else:
                wrong = self._other_blocks(reader, replies)
                text = "its block is not its x times the test symbols"
            for node in wrong:
                self._found.add(text, node, slot)

    def _other_blocks(self, reader: RecordingReader, replies: dict[str, Reply]) -> list[str]:
        sent = _symbols(reader)
        wrong = []
        for node, reply in replies.items():
            at_bs = role_of(node) == BS
            precoder = reply.feedback if at_bs else reply.uplink
            own = sent if at_bs else _symbols(reader, node)
            if precoder is not None and any(differences(reply.X, precode(precoder, own), "", _TOLERANCE)):
                wrong.append(node)
        return wrong

    def _other_reports(self, reader: RecordingReader, replies: dict[str, Reply]) -> list[str]:
        wrong = []
        for node, reply in replies.items():
            v = reply.feedback
            Y = self._blocks.get(node)
            due = {}
            if v is not None and Y is not None:
                due = measure(_symbols(reader, node), herm(v) @ Y, reader.setup.subcarriers)
            if any(differences(reply.scalars, due, "", _TOLERANCE)):
                wrong.append(node)
        return wrong


def _symbols(reader: RecordingReader, ue: str | None = None) -> Complex:
    """Of every stream, or of that UE's."""
    key = derive(reader.air_settings.key, "shared")
    return symbols(reader.setup, key, reader.drops, None if ue is None else index_of(ue))
