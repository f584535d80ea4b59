"""The verdict `blind`: what each BS sent does not depend on how its antennas are numbered or rotated."""

from airbed.audit.findings import COULD_NOT_CHECK, Check, Findings, Violation
from airbed.audit.recording.reader import Frame, RecordingReader
from airbed.audit.replays.check import ReplayCheck
from airbed.audit.verdicts.verdict import NOT_SHOWN, Ruling
from airlink.incidents import Cause, IncidentKind
from airlink.names import BS, listing, role_of

_NO_FAULT = "This is no violation, and takes nothing from `passed`."


class Silences:
    """The first phase, by role, that a node missed, or was lost in, with no planned fault to explain it.

    As far as anyone can tell, it chose to be late. A silence is a signal that no replay repeats.
    """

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


def blindness(premises: tuple[Check, ...], replay: ReplayCheck | None, silences: Silences) -> Ruling:
    """Its `premises` are that each node acted on its own blocks alone."""
    if violated := [check.name for check in premises if check.violations]:
        return Ruling(NOT_SHOWN, (f"It rests on checks that found a violation: {listing(violated)}.",))
    if replay is None or not all(check.passed for check in premises):
        return Ruling(COULD_NOT_CHECK, ("It rests on the replay, which could not be checked.",))
    if BS in silences.first:
        return Ruling(NOT_SHOWN, (_NO_FAULT, silences.first[BS], "Run again with no such miss."))
    if replay.denials:
        return Ruling(
            NOT_SHOWN, (replay.denials[0], "With what it was looking for, it might send something else.")
        )
    failures = replay.rotate()
    if shown := [failure for failure in failures if failure.conclusive]:
        first = shown[0]
        where = Violation.at(
            f"with its antennas' signals rotated, {first.text}", first.trial.node, first.slot
        )
        others = len({failure.trial.node for failure in shown}) - 1
        more = f" So it is with {others} more of the BSs." if others else ""
        honest = f"{_NO_FAULT} Many honest schemes depend on their antennas' order."
        return Ruling(NOT_SHOWN, tuple(filter(None, (honest, f"{where}.{more}", first.cause))))
    if failures:
        return Ruling(
            COULD_NOT_CHECK, (f"In the rotation check of {failures[0].trial.node}, {failures[0].text}.",)
        )
    return Ruling()
