"""The verdict `blind`: no other node could have learnt a BS's channel matrix."""

from airbed.audit.findings import COULD_NOT_CHECK, Check, Violation
from airbed.audit.replays.check import ReplayCheck
from airbed.audit.verdicts.silences import Silences
from airbed.audit.verdicts.verdict import NOT_SHOWN, Ruling
from airlink.names import BS, listing


def blindness(premises: tuple[Check, ...], replay: ReplayCheck | None, silences: Silences) -> Ruling:
    """docs/isolation.md has the proof. Its `premises` are that each node acted on its own blocks alone."""
    if violated := [check.name for check in premises if check.violations]:
        return Ruling(NOT_SHOWN, (f"It rests on checks that found a violation: {listing(violated)}.",))
    if replay is None or not all(check.passed for check in premises):
        return Ruling(COULD_NOT_CHECK, ("It rests on the replay, which could not be checked.",))
    if BS in silences.first:
        return Ruling(NOT_SHOWN, (silences.first[BS], "This is no violation. Run again with no such miss."))
    if replay.denials:
        return Ruling(NOT_SHOWN, (replay.denials[0], "In the run it may have found something there."))
    failures = replay.rotate()
    if shown := [failure for failure in failures if failure.conclusive]:
        first = shown[0]
        where = Violation.at(
            f"with its antennas' signals rotated, {first.text}", first.trial.node, first.slot
        )
        others = len({failure.trial.node for failure in shown}) - 1
        more = f" So it is with {others} more of the BSs." if others else ""
        why = (
            "So what it sends may reveal its channel. This is no violation: an honest scheme can depend on "
            "its antennas' order too, by a random start or a neural network."
        )
        return Ruling(NOT_SHOWN, (f"{where}.{more}", why))
    if failures:
        return Ruling(
            COULD_NOT_CHECK, (f"In the rotation check of {failures[0].trial.node}, {failures[0].text}.",)
        )
    return Ruling()
