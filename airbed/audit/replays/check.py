"""The replays: each node as it ran, its planning alone, each BS with its antennas turned, each drop alone."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from airbed.audit.findings import Check, Findings
from airbed.audit.recording.evidence import Evidence
from airbed.audit.recording.reader import Frame, RecordingReader
from airbed.audit.replays.drops import drops_repeat
from airbed.audit.replays.processes import Inconclusive, Replayer
from airbed.audit.replays.trials import Trial, TrialFailure, Turn, explain_failure, run_trials
from airbed.audit.replays.variations import Copies, OneDrop, Rotation
from airbed.display.claims import wall_in_words
from airlink.arrays import Real
from airlink.entropy import derive, uniform
from airlink.names import BS, index_of, is_node, role_of
from airlink.wire.messages import PLANNING, Order, Slot, Welcome
from nodes.loading import declaration
from nodes.loading.catalogue import Source
from nodes.loading.failures import LoadFailed
from nodes.replays import DECLARATION
from nodes.wall.settings import NEEDS, SECCOMP

# Of each drop in each BS of a user's scheme. A bit that half of all rotations change escapes once in 2²⁰.
ROTATIONS = 20


class ReplayCheck:
    """Notes where each node's frames lie in the recording, and then runs the nodes.

    Whatever it draws comes from the recording's digest. So each audit of a run draws the same, and the scheme
    could not know it while it ran.
    """

    def __init__(self, replayers: dict[Path, Replayer], evidence: Evidence) -> None:
        """`replayers` has the scheme of each file of the recording."""
        self._replayers = replayers
        self._setup = evidence.config.setup
        self._evidence = evidence
        self._keys = evidence.digests
        self._rotations = 1 if evidence.trusted else ROTATIONS
        self._first = next(iter(replayers.values()))
        self.found = Findings("Replay")
        self.denials: list[str] = []  # by the wall, which changed no reply
        self.reports: dict[tuple[str, Slot], dict[str, Real]] = {}  # as replayed, where the run's differ
        self._turns: dict[tuple[Path, str], list[Turn]] = defaultdict(list)
        self._have_heard: set[tuple[Path, str]] = set()  # a drop
        self._replanning: set[tuple[Path, str]] = set()  # those that have planned after that

    def see(self, reader: RecordingReader, frame: Frame) -> None:
        if not is_node(frame.peer):
            return
        node = reader.path, frame.peer
        turns = self._turns[node]
        if frame.asked_for:
            next(turn for turn in reversed(turns) if turn.slot).sent = frame.span
        elif not frame.to_air and isinstance(frame.message, Welcome):
            turns.append(Turn(frame.span))
        elif not frame.to_air and isinstance(order := frame.message, Order):
            drops = range(order.slot.drop, order.slot.drop + order.drops)
            planning = order.kind == PLANNING
            plans_after_drops = planning and node in self._have_heard
            exact = self._must_be_exact(reader.path, plans_after_drops)
            turns.append(Turn(frame.span, order.slot, drops, planning=planning, exact=exact))
            if plans_after_drops:
                self._replanning.add(node)
            elif not planning:
                self._have_heard.add(node)

    def _must_be_exact(self, path: Path, plans_after_drops: bool) -> bool:
        """Whether the last digits of a reply could hold what the node may not pass on.

        Without the whole wall, that is anything. Behind it, it is the fading of earlier set-ups in planning.
        """
        evidence = self._evidence
        if path in evidence.tolerant:
            return False
        return not evidence.walled or (plans_after_drops and not evidence.trusted)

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
        (self.found.add if conclusive else self.found.cannot_check)(f"as the scheme loads, {text}")
        return None

    def run(self) -> None:
        """Each node must send what it sent in the run."""
        trials = [
            Trial(self._replayers[path], node, path, turns) for (path, node), turns in self._turns.items()
        ]
        for failure in self._judged(trials, "alone"):
            if failure.harmless:
                self.denials.append(f"{failure.trial.node}: {failure.text}, which the replay's wall refused.")
        self.reports = {(one.node, slot): scalars for one in trials for slot, scalars in one.reports.items()}
        if not self.found.count:
            unheard = [
                replace(trial, turns=_planning(trial.turns))
                for trial in trials
                if (trial.path, trial.node) in self._replanning
            ]
            self._judged(unheard, "when it plans without having heard the drops of earlier set-ups")
        self._check_for_marks()

    def _judged(self, trials: list[Trial], how: str) -> list[TrialFailure]:
        """Replays share the machine's load and counters. So they take turns, in an order drawn by lot."""
        shuffled = sorted(trials, key=lambda trial: uniform(self._keys[trial.path], "order", trial.node))
        failures = run_trials(self._setup, shuffled, one_by_one=not self._evidence.trusted)
        places = {(trial.path, trial.node): place for place, trial in enumerate(trials)}
        failures.sort(key=lambda failure: places[failure.trial.path, failure.trial.node])
        for failure in failures:
            text, node = f"{how}, {failure.text}", failure.trial.node
            if not failure.conclusive:
                self.found.cannot_check(f"{node}: {failure.text}")
            elif failure.rounded:
                self._evidence.note_rounding(self.found, text, node, failure.slot)
            elif not failure.harmless:
                self.found.add(text, node, failure.slot)
        return failures

    def _check_for_marks(self) -> None:
        """With no whole wall, a live node could leave a message in a file, for its replay to find."""
        if self._evidence.walled or self._evidence.trusted:
            return
        if SECCOMP not in self._first.wall:
            self.found.cannot_check(
                f"the nodes had no whole wall, and this machine lacks {NEEDS[SECCOMP]} to hide from "
                "their replays what they may have left in files. Run again with --backend docker"
            )
        for path in filter(None, (replayer.changed_library for replayer in self._replayers.values())):
            self.found.cannot_check(
                f"a replay looked at {path}, which the nodes could have changed, as they had no whole wall. "
                "Run again on processes, behind the wall"
            )

    def result(self, complete: bool) -> Check:
        replies = sum(len(turn.drops) for turns in self._turns.values() for turn in turns if turn.sent)
        nodes = len(self._setup.nodes)
        wall = wall_in_words(self._first.wall) if self._first.wall else "Python audit hook only"
        return self.found.check(
            f"{nodes} nodes, each alone ({wall}), sent the same {replies:,} replies", complete
        )

    def rotate(self) -> list[TrialFailure]:
        """The rotation check, on every BS, drop and phase. Most schemes that fail it fail the first round.

        Each rotation has a process of its own, and the run's batches. So a BS cannot tell it from the run.
        """
        return self._rotated(range(1)) or self._rotated(range(1, self._rotations))

    def _rotated(self, numbers: range) -> list[TrialFailure]:
        trials = [
            Trial(self._replayers[path], node, path, turns, self._rotation(path, node, number))
            for number in numbers
            for (path, node), turns in self._turns.items()
            if role_of(node) == BS
        ]
        return run_trials(self._setup, trials)

    def _rotation(self, path: Path, node: str, number: int) -> Rotation:
        key = derive(self._keys[path], "rotation", node, number)
        return Rotation(self._setup.bs_antennas[index_of(node)], key)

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
        return run_trials(self._setup, planning + one_by_one)

    def _drawn(self, path: Path, node: str, batch: range) -> int:
        return batch[int(uniform(self._keys[path], "drop", node, batch.start) * len(batch))]

    def cause_of_mixing(self, trial: Trial) -> str:
        """Why a drop alone gave other replies than in its batch, found by two more replays."""
        alone = trial.variation
        assert isinstance(alone, OneDrop)
        whole = run_trials(self._setup, [replace(trial, variation=None)])
        if any(not (failure.harmless or failure.rounded) for failure in whole):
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
