"""Nodes that chose to be late, as far as anyone can tell. A silence is a signal that no replay repeats."""

from airbed.audit.findings import Findings, Violation
from airbed.audit.recording.reader import Frame, RecordingReader
from airlink.incidents import Cause, IncidentKind
from airlink.names import role_of


class Silences:
    """The first phase, by role, that a node missed, or was lost in, with no planned fault to explain it."""

    def __init__(self, trusted: bool) -> None:
        """A `trusted` scheme is a built-in one, which reads no clock."""
        self._trusted = trusted
        self.first: dict[str, str] = {}

    def see(self, reader: RecordingReader, frame: Frame) -> None:
        closed = reader.closed_by(frame)
        if self._trusted or closed is None or closed.report is None:
            return
        for one in closed.report.incidents:
            # Unless deadlines are real, an answer that is recorded and late was held by a fault.
            late = one.why == Cause.TRANSMISSION_LATE and (
                reader.air_settings.realtime or one.node not in closed.replies
            )
            missed = one.what is IncidentKind.MISS and (late or one.why == Cause.LOST)
            if missed or one.what is IncidentKind.LOST:
                where = Violation.at("it was late or lost by itself", one.node, closed.request.slot)
                self.first.setdefault(role_of(one.node), f"{where}, and a silence can carry a message.")

    def leave_open(self, replay: Findings) -> None:
        """For a run with no whole wall, where a silence could tell of anything that the node had read."""
        for silence in self.first.values():
            replay.cannot_check(
                f"{silence} The nodes had no whole wall. Run again behind it, or with no such miss"
            )
