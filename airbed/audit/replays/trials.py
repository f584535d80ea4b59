"""One trial: a node is replayed from its inbox, perhaps varied, and must send what the recording implies."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from airbed.audit.recording import Span
from airbed.audit.replays.processes import Inconclusive, Replayer, ReplayProcess
from airbed.audit.replays.variations import OneDrop, Rotation
from airlink.arrays import Real, row_energy
from airlink.host.resources import cores
from airlink.names import BS, UE, role_of
from airlink.settings import PublicSettings
from airlink.wire import parcels
from airlink.wire.codec import decode, encode
from airlink.wire.messages import Failure, FailureCause, Order, Reply, Slot
from nodes.wall.hook import Access, Denial

_MOST_AT_ONCE = 8
_USUAL_CAUSES = (
    "; look for a clock, the environment, an unseeded generator, or a variable that nodes share, such as a "
    "module's generator. self.random gives numbers that a replay repeats"
)
SAME = 1e-7  # another machine's BLAS rounds differently
VARIED = 1e-5  # and so does the same one, on other numbers or shapes
_LARGE = 4096  # entries
_FAINT = 1e-100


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
    setup: PublicSettings
    path: Path
    node: str
    turns: list[Turn] = field(default_factory=list)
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


def run_trials(trials: list[Trial], one_by_one: bool = False) -> list[TrialFailure]:
    stuck: list[TrialFailure] = []

    def attempt(trial: Trial) -> TrialFailure | None:
        if stuck:  # the others would each wait as long, to no end
            return None
        try:
            with trial.path.open("rb") as file, trial.replayer.open(trial.node) as process:
                return _run(trial, process, file.fileno())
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


def _run(trial: Trial, process: ReplayProcess, file: int) -> TrialFailure | None:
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
        due = reply_in(turn.sent.read(file))
        if not variation and answer == encode(due):
            continue
        again = decode(answer)
        if not isinstance(again, Reply):
            failure = again if isinstance(again, Failure) else Failure("it sends no reply")
            return TrialFailure(trial, turn.slot, *explain_failure(failure, process.denied))
        pair = variation.pair(again, due) if variation else (again, due)
        gap = gap_between(*pair, role_of(trial.node), trial.setup)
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


def reply_in(frame: bytes) -> Reply:
    """A recorded one, less its time, which no replay repeats and no node is told."""
    reply = decode(frame)
    assert isinstance(reply, Reply)
    reply.compute_ms = None
    return reply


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


def gap_between(again: Reply, due: Reply, role: str, setup: PublicSettings) -> float:
    """The largest relative difference in anything that reaches another node or the score."""
    if again.scalars.keys() != due.scalars.keys() or _peers(again) != _peers(due):
        return np.inf
    if not np.array_equal(again.silent, due.silent):  # type: ignore[arg-type]
        return np.inf
    # A block far over the limit must not widen the tolerance until a second signal fits inside it.
    amplitude = np.sqrt(setup.ue_power if role == UE else setup.bs_power)
    gaps = [_relative(again.X, due.X, amplitude)]
    if role == BS:
        gaps.append(_relative(again.feedback, due.feedback, amplitude))
    else:  # the score ignores the length of each combiner, so each is judged on its own
        gaps.append(_relative(_by_column(again.feedback), _by_column(due.feedback)))
    gaps.append(
        _relative(_by_column(again.uplink), _by_column(due.uplink), amplitude if role == UE else np.inf)
    )
    gaps += [_relative(again.scalars[name], values) for name, values in due.scalars.items()]
    for ours, theirs in zip(again.parcels, due.parcels, strict=True):
        drops = (*parcels.shape(theirs), 0)[0]
        sound = parcels.is_sound(ours, drops) and parcels.is_sound(theirs, drops)
        gaps.append(_relative(parcels.unwrap(ours), parcels.unwrap(theirs)) if sound else np.inf)
    return max(gaps)


def _peers(reply: Reply) -> list[tuple[str, str]]:
    return [(parcel.peer, parcel.name) for parcel in reply.parcels]


def _by_column(v: NDArray[Any] | None) -> NDArray[Any] | None:
    return v if v is None or v.ndim < 3 else v.mT.reshape(-1, v.shape[-2])


def _relative(got: NDArray[Any] | None, due: NDArray[Any] | None, cap: float = np.inf) -> float:
    """Drop by drop, relative to the drop's largest entry, or to `cap` if that is less. Never NaN.

    Below SAME it may be too high.
    """
    if got is None or due is None or got.shape != due.shape:
        return 0.0 if got is due else np.inf
    drops = got.shape[0] if got.ndim else 1
    got = got.reshape(drops, -1)
    due = due.reshape(drops, -1)
    with np.errstate(all="ignore"):
        errors = got - due
        if got.size > _LARGE and (bound := _bound(errors, due, cap)) < SAME:
            return bound
        error = np.abs(errors).max(axis=1)
        size = np.minimum(np.abs(due).max(axis=1), cap)
        gap = float(np.where(error == 0, 0.0, error / size).max())
    return np.inf if np.isnan(gap) else gap


def _bound(errors: NDArray[Any], due: NDArray[Any], cap: float) -> float:
    """At least the gap, and quicker to find. It is NaN for a drop whose squares are out of range."""
    least_size = np.minimum(np.sqrt(row_energy(due) / due.shape[1]), cap)
    sound = (least_size > _FAINT) & np.isfinite(least_size)
    return float(np.where(sound, np.sqrt(row_energy(errors)) / least_size, np.nan).max())
