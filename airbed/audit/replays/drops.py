"""Replaying every drop alone, quickly: all nodes of a drop share a fresh process, which hears no other drop.

If they send what they sent in their batch, that followed from this drop alone. That each node kept to its own
inbox is the plain replay's to show. If they send something else, sharing a process may be the cause. So this
module finds no fault: the check then gives each node of each drop a process.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from math import inf
from typing import Any

from msgspec.structs import replace

from airbed.audit.replays.processes import Inconclusive, ReplayProcess
from airbed.audit.replays.trials import VARIED, Trial, Turn, gap_between, reply_in
from airbed.audit.replays.variations import each_alone, rows_of, split
from airlink.host.resources import cores
from airlink.names import role_of
from airlink.settings import PublicSettings
from airlink.wire.codec import decode, encode
from airlink.wire.messages import Order, Reply

_LEAST_AT_ONCE = 12  # processes, which share the auditor's work of reading a frame
_MOST_TURNS = 32  # that a process gets at once, and has to answer within its time-out

_Bundle = list[tuple[str, Turn]]  # each with its node


def drops_repeat(batch: range, trials: list[Trial]) -> bool:
    """Whether each drop of the batch is shown to. Each of the `trials` has one node's turns in that batch."""
    replayer, path, setup = trials[0].replayer, trials[0].path, trials[0].setup
    bundles = list(_bundles({trial.node: trial.turns for trial in trials}))
    at_once = max(_LEAST_AT_ONCE, 2 * cores())
    for first in range(0, len(batch), at_once):
        drops = batch[first : first + at_once]
        try:
            with path.open("rb") as file, ExitStack() as stack:
                processes = [stack.enter_context(replayer.open(f"drop-{drop}")) for drop in drops]
                for (node, turn), *answers in _answers(processes, drops, bundles, file.fileno()):
                    if turn.sent and not _as_sent(node, answers, turn.sent.read(file.fileno()), drops, setup):
                        return False
        except Inconclusive:
            return False
    return True


def _bundles(turns: Mapping[str, list[Turn]]) -> Iterator[_Bundle]:
    """All turns in the recording's order. An order that may tell of a reply never travels with its order."""
    bundle: _Bundle = []
    answered_at = inf
    every = [(node, turn) for node, own in turns.items() for turn in own]
    for node, turn in sorted(every, key=lambda one: one[1].received.offset):
        if turn.received.offset > answered_at or len(bundle) == _MOST_TURNS:
            yield bundle
            bundle = []
            answered_at = inf
        bundle.append((node, turn))
        answered_at = min(answered_at, turn.sent.offset if turn.sent else inf)
    yield bundle


def _answers(
    processes: list[ReplayProcess], drops: range, bundles: list[_Bundle], file: int
) -> Iterator[tuple[Any, ...]]:
    """Each order's node and turn, and then each process's answer. They work on the next bundle meanwhile."""
    asked: _Bundle = []
    for bundle in (*bundles, []):
        frames = [_frames(turn, drops, file) for _, turn in bundle]
        answers = []
        for place, process in enumerate(processes):
            answers.append([process.take() for _ in asked])
            process.give((node, own[place]) for (node, _), own in zip(bundle, frames, strict=True))
        yield from zip(asked, *answers, strict=True)
        asked = [(node, turn) for node, turn in bundle if turn.slot]


def _frames(turn: Turn, drops: range, file: int) -> Sequence[bytes]:
    """What each drop's process gets in this turn."""
    frame = turn.received.read(file)
    if turn.slot is None:
        return [frame] * len(drops)
    order = decode(frame)
    assert isinstance(order, Order)
    return [encode(alone) for alone in each_alone(order, drops)]


def _as_sent(node: str, answers: list[bytes], sent: bytes, drops: range, setup: PublicSettings) -> bool:
    """`answers` are those of these drops, and `sent` is the whole batch's reply."""
    whole = reply_in(sent)
    due = split(whole, rows_of(drops, whole.slot))
    for drop, reply, answer in zip(drops, due, answers, strict=True):
        reply.slot = replace(whole.slot, drop=drop)
        if answer == encode(reply):  # most schemes repeat every bit
            continue
        again = decode(answer)
        if not (isinstance(again, Reply) and gap_between(again, reply, role_of(node), setup) <= VARIED):
            return False
    return True
