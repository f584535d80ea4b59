"""The replays: each node as it ran, its planning alone, each BS with its antennas turned, each drop alone."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import dropwhile
from pathlib import Path

from airbed.audit.findings import Check, Findings
from airbed.audit.recording.evidence import Evidence
from airbed.audit.recording.reader import Frame, RecordingReader
from airbed.audit.replays.drops import drops_repeat
from airbed.audit.replays.processes import Inconclusive, Replayer
from airbed.audit.replays.trials import Span, Trial, TrialFailure, Turn, explain_failure, run_trials
from airbed.audit.replays.variations import Copies, OneDrop, Rotation
from airlink.entropy import derive, uniform
from airlink.names import BS, index_of, is_node, role_of
from airlink.wire.messages import PLANNING, Order, Welcome
from nodes.loading import declaration
from nodes.loading.catalogue import Source
from nodes.loading.failures import LoadFailed
from nodes.replays.replay import DECLARATION

# Of each drop in each BS of a user's scheme. A bit that half of all rotations change escapes once in 2²⁰.
ROTATIONS = 20
_FEW_TURNS = 500  # of all BSs together: up to here, each rotation has a process of its own
_GROWN_BYTES = 1 << 20  # of a message that holds several rotations; more would save no time


class ReplayCheck:
    """Notes where each node's frames lie in the recording, and then runs the nodes.

    Whatever it draws comes from the recording's digest. So each audit of a run draws the same, and the scheme
    could not know it while it ran.
    """

    def __init__(self, replayers: dict[Path, Replayer], evidence: Evidence) -> None:
        """`replayers` has the scheme of each file of the recording."""
        self._replayers = replayers
        self._setup = evidence.config.setup
        self._keys = evidence.digests
        self._trusted = evidence.built_in
        self._walled = evidence.walled
        self._rotations = 1 if evidence.built_in else ROTATIONS
        self._first = next(iter(replayers.values()))
        self._found = Findings("Replay")
        self.denials: list[str] = []  # by the wall, which changed no reply
        self.notes: list[str] = []
        self.rotated_together = False  # several rotations shared a batch
        self._mixes_drops = False
        self._turns: dict[tuple[Path, str], list[Turn]] = defaultdict(list)

    def see(self, reader: RecordingReader, frame: Frame) -> None:
        if not is_node(frame.peer):
            return
        turns = self._turns[reader.path, frame.peer]
        span = Span(frame.offset, len(frame.data))
        if frame.asked_for:
            next(turn for turn in reversed(turns) if turn.slot).sent = span
        elif not frame.to_air and isinstance(frame.message, Welcome):
            turns.append(Turn(span))
        elif not frame.to_air and isinstance(order := frame.message, Order):
            drops = range(order.slot.drop, order.slot.drop + order.drops)
            turns.append(Turn(span, order.slot, drops, planning=order.kind == PLANNING))

    def declare(self, source: Source) -> declaration.Declaration | None:
        """The scheme's declaration, as read behind the wall. None if it does not load there."""
        try:
            with self._first.open(DECLARATION) as process:
                data = process.take()
            return declaration.read(data, source)
        except Inconclusive as error:
            text = str(error)
            conclusive = False
        except LoadFailed as error:
            text, conclusive = explain_failure(error.failure, process.denied)
        (self._found.add if conclusive else self._found.cannot_check)(f"as the scheme loads, {text}")
        return None

    def run(self) -> None:
        """Each node must send what it sent in the run."""
        trials = [
            Trial(self._replayers[path], node, path, turns, exact=not self._trusted)
            for (path, node), turns in self._turns.items()
        ]
        failures = run_trials(self._setup, trials)
        for failure in failures:
            if failure.harmless:
                self.denials.append(f"{failure.trial.node}: {failure.text}, which the replay's wall refused.")
            self._judge(failure, "alone")
        if not self._found.count:
            self._plan_unheard(trials, _rounded(failures))

    def _judge(self, failure: TrialFailure, how: str) -> None:
        if not failure.conclusive:
            self._found.cannot_check(f"{failure.trial.node}: {failure.text}")
        elif not (failure.harmless or failure.rounded):
            self._found.add(f"{how}, {failure.text}", failure.trial.node, failure.slot)

    def _plan_unheard(self, whole: list[Trial], rounded: dict[tuple[Path, str], bytes]) -> None:
        """A node that has heard no drop must plan as it did after the drops of earlier set-ups.

        Planning has no noise, so its last digits could carry a message. This machine may round otherwise than
        the run's did, so they are held against those of the `whole` replays.
        """
        trials = [
            replace(trial, turns=_planning(trial.turns))
            for trial in whole
            if any(turn.planning for turn in dropwhile(lambda one: one.planning or not one.slot, trial.turns))
        ]
        how = "when it plans without having heard the drops of earlier set-ups"
        failures = run_trials(self._setup, trials)
        for failure in failures:
            self._judge(failure, how)
        again = _rounded(failures)
        for trial in trials if all(one.harmless or one.rounded for one in failures) else ():
            if again.get((trial.path, trial.node)) != rounded.get((trial.path, trial.node)):
                self._found.add(f"{how}, the last digits of what it sends change", trial.node)
        if rounded and self._walled:
            self.notes.append(
                "The replay repeated planning only to within rounding, so its last digits could carry "
                "the fading of earlier set-ups. On the run's machine, it should repeat every bit."
            )
        elif rounded:  # a node could have read this set-up's channel, and sent it to itself in those digits
            self._found.cannot_check(
                "planning repeats only to within rounding, and the run had no wall. Audit on the run's "
                "machine, with its libraries, or run again with --fair on processes"
            )

    def result(self, complete: bool) -> Check:
        replies = sum(len(turn.drops) for turns in self._turns.values() for turn in turns if turn.sent)
        nodes = len(self._setup.nodes)
        wall = self._first.wall
        return self._found.check(
            f"{nodes} nodes, each alone ({wall}), sent the same {replies:,} replies", complete
        )

    def rotate(self) -> list[TrialFailure]:
        """The rotation check, on every BS, drop and phase. Most schemes that fail it fail the first round."""
        later = range(1, self._rotations)
        if (failures := self._rotated([range(1)])) or not later:
            return failures
        together = self._rotations_together()
        rounds = [later[first : first + together] for first in range(0, len(later), together)]
        # A scheme may fail in a grown batch for another reason, such as its random numbers.
        if (failures := self._rotated(rounds)) and together > 1:
            together = 1
            failures = self._rotated([range(number, number + 1) for number in later])
        self.rotated_together = together > 1
        return failures

    def _rotated(self, rounds: list[range]) -> list[TrialFailure]:
        """Each round has the numbers of the rotations that share a process."""
        trials = [
            Trial(self._replayers[path], node, path, turns, self._rotation(path, node, numbers))
            for numbers in rounds
            for (path, node), turns in self._turns.items()
            if role_of(node) == BS
        ]
        return run_trials(self._setup, trials)

    def _rotation(self, path: Path, node: str, numbers: range) -> Rotation:
        keys = [derive(self._keys[path], "rotation", node, number) for number in numbers]
        return Rotation(self._setup.bs_antennas[index_of(node)], keys)

    def _rotations_together(self) -> int:
        """How many rotations may share a batch. That shows less, so it is only for a long recording."""
        turns = [turn for (_, node), own in self._turns.items() if role_of(node) == BS for turn in own]
        if len(turns) <= _FEW_TURNS or self._mixes_drops or any(turn.planning for turn in turns):
            return 1
        largest = max(span.size for turn in turns for span in (turn.received, turn.sent) if span)
        return max(_GROWN_BYTES // largest, 1)

    def separate_drops(self, every: bool) -> list[TrialFailure]:
        """Replay each drop alone in each node, or else one drop of each batch, at random for each node."""
        planning = []
        batches: dict[tuple[Path, range], dict[str, list[Turn]]] = defaultdict(dict)
        for (path, node), turns in self._turns.items():
            planned = dict(_batches(_planning(turns)))
            if every and len(planned) > 1:  # each set-up's planning alone
                planning += [
                    Trial(self._replayers[path], node, path, own, OneDrop(first.start, first))
                    for first, own in planned.items()
                ]
            its_batches = dict(_batches([turn for turn in turns if not turn.planning]))
            if sum(map(len, its_batches)) > 1:  # else it was alone in the run
                for batch, own in its_batches.items():
                    batches[path, batch][node] = own
        shown = every and all(
            drops_repeat(self._replayers[path], path, self._setup, batch, turns)
            for (path, batch), turns in batches.items()
        )
        one_by_one = [
            Trial(self._replayers[path], node, path, own, OneDrop(drop, batch))
            for (path, batch), turns in batches.items()
            for node, own in turns.items()
            for drop in (batch if every else [self._drawn(path, node, batch)])
            if not shown
        ]
        failures = run_trials(self._setup, planning + one_by_one)
        self._mixes_drops = bool(failures)
        return failures

    def _drawn(self, path: Path, node: str, batch: range) -> int:
        return batch[int(uniform(self._keys[path], "drop", node, batch.start) * len(batch))]

    def cause_of_mixing(self, trial: Trial) -> str:
        """Why a drop alone gave other replies than in its batch, found by two more replays."""
        alone = trial.variation
        assert isinstance(alone, OneDrop)
        whole = run_trials(self._setup, [replace(trial, variation=None)])
        if any(not failure.harmless for failure in whole):
            return (
                "It keeps something from an earlier batch. Look for a variable or a generator of the module "
                "or the class: keep state in `self`, and draw with self.random."
            )
        if not run_trials(self._setup, [replace(trial, variation=Copies(alone.drop, alone.batch))]):
            return (
                "What the other drops hear makes no difference, but their number or this drop's place does. "
                "Look for a generator of your own, such as a seeded np.random.default_rng, and draw with "
                "self.random instead."
            )
        return (
            "What the other drops hear changes it. Look for a sum, a norm or a maximum without an axis, or "
            "for a loop that stops when the whole batch has converged: run a fixed number of steps, or leave "
            "each drop as it is once it has converged."
        )


def _planning(turns: list[Turn]) -> list[Turn]:
    """With the welcomes."""
    return [turn for turn in turns if turn.planning or turn.slot is None]


def _rounded(failures: list[TrialFailure]) -> dict[tuple[Path, str], bytes]:
    return {(one.trial.path, one.trial.node): one.rounded for one in failures if one.rounded}


def _batches(turns: list[Turn]) -> Iterator[tuple[range, list[Turn]]]:
    """Each batch's turns, after the welcome that was in force when it began."""
    welcome: list[Turn] = []
    own: list[Turn] = []
    batch = None
    for turn in turns:
        if turn.slot is None:
            welcome = [turn]
        elif turn.drops != batch:
            if batch:
                yield batch, own
            batch = turn.drops
            own = list(welcome)
        own.append(turn)
    if batch:
        yield batch, own
