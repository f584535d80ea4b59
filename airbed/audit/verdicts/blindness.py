"""The verdict `blind`: what each BS sent does not depend on how its antennas are numbered or rotated."""

from airbed.audit.findings import COULD_NOT_CHECK, Check, Violation
from airbed.audit.replays.check import ReplayCheck
from airbed.audit.verdicts.silences import Silences
from airbed.audit.verdicts.verdict import NOT_SHOWN, Ruling
from airlink.names import BS, listing

_NO_FAULT = "This is no violation, and takes nothing from `passed`."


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
