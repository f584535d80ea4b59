"""One trial: a node is replayed from its inbox, perhaps varied, and must send what the recording implies."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from airbed.audit.recording.reader import Span
from airbed.audit.replays.gaps import SAME, VARIED, gap_between
from airbed.audit.replays.processes import Inconclusive, Replayer, ReplayProcess
from airbed.audit.replays.variations import OneDrop, Rotation
from airlink.arrays import Real
from airlink.host.system import cores
from airlink.names import role_of
from airlink.settings import PublicSettings
from airlink.wire.codec import decode, encode
from airlink.wire.messages import Failure, FailureCause, Order, Reply, Slot
from nodes.wall.hook import Access, Denial

_MOST_AT_ONCE = 8
_USUAL_CAUSES = (
    "; look for a clock, the environment, an unseeded generator, or a variable that nodes share, such as a "
    "module's generator. self.random gives numbers that a replay repeats"
)


@dataclass(slots=True)
class Turn:
    """A welcome, which has no slot, or an order with the reply that it got."""

    received: Span
    slot: Slot | None = None
    drops: range = range(0)
    sent: Span | None = None
    planning: bool = False
    exact: bool = False  # its replay must repeat the reply bit for bit


@dataclass(frozen=True)
class Trial:
    replayer: Replayer
    node: str
    path: Path
    turns: list[Turn]
    variation: Rotation | OneDrop | None = None
    # A UE's reports as replayed, where they are not quite those of the run. The trial fills this in.
    reports: dict[Slot, dict[str, Real]] = field(default_factory=dict)


@dataclass(frozen=True)
class TrialFailure:
    """How a trial has failed. One that is not `conclusive` says nothing against the scheme."""

    trial: Trial
    slot: Slot | None
    text: str
    conclusive: bool = True
    harmless: bool = False  # the wall denied it something, and all that it sent was the same without that
    rounded: bool = False  # a reply that had to be exact differs, and only in its last digits
    cause: str = ""  # a sentence, where the difference suggests one


def run_trials(setup: PublicSettings, trials: list[Trial], one_by_one: bool = False) -> list[TrialFailure]:
    stuck: list[TrialFailure] = []

    def attempt(trial: Trial) -> TrialFailure | None:
        if stuck:  # the others would each wait as long, to no end
            return None
        try:
            with trial.path.open("rb") as file, trial.replayer.open(trial.node) as process:
                return _run(trial, process, file.fileno(), setup)
        except Inconclusive as error:
            stuck.append(TrialFailure(trial, None, str(error), conclusive=False))
            return None

    with ThreadPoolExecutor(1 if one_by_one else min(cores() + 1, _MOST_AT_ONCE)) as pool:
        try:
            return [failure for failure in pool.map(attempt, trials) if failure] + stuck[:1]
        except BaseException:
            for replayer in {trial.replayer for trial in trials}:
                replayer.stop()
            raise


def _run(trial: Trial, process: ReplayProcess, file: int, setup: PublicSettings) -> TrialFailure | None:
    variation = trial.variation
    inexact = None
    for turn in trial.turns:
        frame = turn.received.read(file)
        if variation and turn.slot:
            order = decode(frame)
            assert isinstance(order, Order)
            frame = encode(variation.order(order))
        process.give([(trial.node, frame)])
        if turn.slot is None:
            continue
        answer = process.take()
        if turn.sent is None:
            continue  # in the run it was killed, or cut off, before it could answer
        sent = turn.sent.read(file)
        if answer == sent and not variation:
            continue
        again = decode(answer)
        due = decode(sent)
        assert isinstance(due, Reply)
        if not isinstance(again, Reply):
            failure = again if isinstance(again, Failure) else Failure("it sends no reply")
            return TrialFailure(trial, turn.slot, *explain_failure(failure, process.denied))
        pair = variation.pair(again, due) if variation else (again, due)
        gap = gap_between(*pair, role_of(trial.node), setup)
        if not gap <= (VARIED if variation else SAME):
            amount = f" (off by {gap:.2g} of its size)" if np.isfinite(gap) else ""
            cause = "" if variation else _USUAL_CAUSES
            if process.denied and process.denied.sought_information:
                cause = f"; it tried to {process.denied.what}"
            likely = variation.cause(again, due, gap) if isinstance(variation, Rotation) else ""
            return TrialFailure(trial, turn.slot, f"it sends something else{amount}{cause}", cause=likely)
        if not variation and _bits(again) != _bits(due):
            if again.scalars:
                trial.reports[turn.slot] = again.scalars
            inexact = inexact or (turn.slot if turn.exact else None)
    if inexact:
        return TrialFailure(trial, inexact, "the last digits of what it sends change", rounded=True)
    if process.denied and process.denied.sought_information and not variation:
        return TrialFailure(trial, None, f"it tried to {process.denied.what}", harmless=True)
    return None


def explain_failure(failure: Failure, denied: Denial | None) -> tuple[str, bool]:
    """A scheme's error behind the wall in words, and whether that speaks against the scheme."""
    last = failure.text.strip().rpartition("\n")[2][:300].rstrip(".")
    if failure.cause is FailureCause.DEBUGGER:
        return "it starts a debugger. Remove that from the scheme, and run again", False
    if failure.cause is FailureCause.MEMORY:
        return f"it ran out of memory ({last}). Audit on a larger machine", False
    if failure.cause is FailureCause.LIBRARY:
        return f"it needs a library ({last}). Install that with pip or conda where the audit runs", False
    if denied and not denied.sought_information:
        remedy = (
            "Install it wholly inside this Python"
            if denied.access is Access.IMPORT
            else "Have the scheme do without that; `print` and `self.trace` get values out"
        )
        return f"the replay's wall does not let it {denied.what}. {remedy}", False
    if failure.cause is FailureCause.FILE or (denied and denied.access is Access.READ):
        return f"it fails: {last}. A file that it needs belongs in Scheme(files=...)", True
    return f"it fails: {last}", True


def _bits(reply: Reply) -> bytes:
    """All that reaches another node or a score. Bytes tell 0.0 from −0.0, which a comparison does not."""
    return encode(replace(reply, traces=(), denied=()))
