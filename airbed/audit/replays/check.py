"""The replays: each node as it ran, its planning alone, each BS with its antennas turned, each drop alone."""

from collections import defaultdict
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from airbed.audit.findings import Check, Findings
from airbed.audit.recording import Evidence, Frame, RecordingReader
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

    def __init__(self, evidence: Evidence, scratch: Path, cleanup: ExitStack) -> None:
        """The scheme's libraries load from here on, while the recording is read. `cleanup` ends that."""
        self._evidence = evidence
        self._replayers = {
            source: cleanup.enter_context(Replayer(source, evidence, scratch))
            for source in {recording.source for recording in evidence.recordings.values()}
        }
        self._first = self._replayers[evidence.first.source]
        self.found = Findings("Replay")
        self.denials: list[str] = []  # by the wall, which changed no reply
        self.reports: dict[tuple[str, Slot], dict[str, Real]] = {}  # as replayed, where the run's differ
        self._trials: dict[tuple[Path, str], Trial] = {}  # each node as it ran, in each file
        self._replanning: set[tuple[Path, str]] = set()  # those that have planned after they heard a drop

    def see(self, reader: RecordingReader, frame: Frame) -> None:
        if not is_node(frame.peer):
            return
        evidence = self._evidence
        recording = evidence.recordings[reader.path]
        node = reader.path, frame.peer
        if node not in self._trials:
            self._trials[node] = Trial(self._replayers[recording.source], evidence.config.setup, *node)
        turns = self._trials[node].turns
        if frame.asked_for:
            next(turn for turn in reversed(turns) if turn.slot).sent = frame.span
        elif not frame.to_air and isinstance(frame.message, Welcome):
            turns.append(Turn(frame.span))
        elif not frame.to_air and isinstance(order := frame.message, Order):
            drops = range(order.slot.drop, order.slot.drop + order.drops)
            planning = order.kind == PLANNING
            if replans := planning and any(turn.slot and not turn.planning for turn in turns):
                self._replanning.add(node)
            # The last digits of a reply could hold what the node may not pass on. Without the whole wall,
            # that is anything. Behind it, it is the fading of earlier set-ups in planning.
            exact = not recording.release and (not evidence.walled or (replans and not evidence.trusted))
            turns.append(Turn(frame.span, order.slot, drops, planning=planning, exact=exact))

    def declare(self) -> declaration.Declaration | None:
        """The scheme's declaration, as read behind the wall. None if it does not load there."""
        try:
            with self._first.open(DECLARATION) as process:
                data = process.take()
            return declaration.read(data, self._evidence.first.source)
        except Inconclusive as error:
            text = str(error)
            conclusive = False
        except LoadFailed as error:
            text, conclusive = explain_failure(error.failure, process.denied)
        (self.found.add if conclusive else self.found.cannot_check)(f"as the scheme loads, {text}")
        return None

    def run(self) -> None:
        """Each node must send what it sent in the run."""
        trials = list(self._trials.values())
        for failure in self._judged(trials, "alone"):
            if failure.harmless:
                self.denials.append(f"{failure.trial.node}: {failure.text}, which the replay's wall refused.")
        self.reports = {(one.node, slot): scalars for one in trials for slot, scalars in one.reports.items()}
        if not self.found.count:
            replanning = [trial for node, trial in self._trials.items() if node in self._replanning]
            unheard = [replace(trial, turns=_planning(trial.turns)) for trial in replanning]
            self._judged(unheard, "when it plans without having heard the drops of earlier set-ups")
        self._check_for_marks()

    def _judged(self, trials: list[Trial], how: str) -> list[TrialFailure]:
        """Replays share the machine's load and counters. So they take turns, in an order drawn by lot."""
        shuffled = sorted(trials, key=lambda trial: uniform(self._key(trial), "order", trial.node))
        failures = run_trials(shuffled, one_by_one=not self._evidence.trusted)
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

    def _key(self, trial: Trial) -> bytes:
        return self._evidence.digests[trial.path]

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

    def result(self) -> Check:
        replies = sum(len(turn.drops) for trial in self._trials.values() for turn in trial.turns if turn.sent)
        nodes = len(self._evidence.config.setup.nodes)
        wall = wall_in_words(self._first.wall) if self._first.wall else "Python audit hook only"
        return self.found.check(f"{nodes} nodes, each alone ({wall}), sent the same {replies:,} replies")

    def rotate(self) -> list[TrialFailure]:
        """The rotation check, on every BS, drop and phase. Most schemes that fail it fail the first round.

        Each rotation has a process of its own, and the run's batches. So a BS cannot tell it from the run.
        """
        bss = [trial for trial in self._trials.values() if role_of(trial.node) == BS]
        later = range(1, 1 if self._evidence.trusted else ROTATIONS)
        failures = run_trials([self._rotated(trial, 0) for trial in bss])
        return failures or run_trials([self._rotated(trial, number) for number in later for trial in bss])

    def _rotated(self, trial: Trial, number: int) -> Trial:
        key = derive(self._key(trial), "rotation", trial.node, number)
        antennas = trial.setup.bs_antennas[index_of(trial.node)]
        return replace(trial, variation=Rotation(antennas, key, trial.setup.known_los))

    def separate_drops(self, every: bool) -> list[TrialFailure]:
        """Replay each drop alone in each node, or else one drop of each batch, at random for each node."""
        alone = []
        batches: dict[tuple[Path, range], list[Trial]] = defaultdict(list)
        for trial in self._trials.values():
            planned = _batches(_planning(trial.turns))
            if every and len(planned) > 1:  # each set-up's planning alone
                for first, own in planned.items():
                    alone.append(replace(trial, turns=own, variation=OneDrop(first.start, first)))
            its_batches = _batches([turn for turn in trial.turns if not turn.planning])
            if sum(map(len, its_batches)) > 1:  # else it was alone in the run
                for batch, own in its_batches.items():
                    batches[trial.path, batch].append(replace(trial, turns=own))
        if not (every and all(drops_repeat(batch, trials) for (_, batch), trials in batches.items())):
            alone += [
                replace(trial, variation=OneDrop(drop, batch))
                for (_, batch), trials in batches.items()
                for trial in trials
                for drop in (batch if every else [self._drawn(trial, batch)])
            ]
        return run_trials(alone)

    def _drawn(self, trial: Trial, batch: range) -> int:
        return batch[int(uniform(self._key(trial), "drop", trial.node, batch.start) * len(batch))]

    def cause_of_mixing(self, trial: Trial) -> str:
        """Why a drop alone gave other replies than in its batch, found by two more replays."""
        alone = trial.variation
        assert isinstance(alone, OneDrop)
        whole = run_trials([replace(trial, variation=None)])
        if any(not (failure.harmless or failure.rounded) for failure in whole):
            return (
                "It keeps something from an earlier batch. Look for a variable or a generator of the module "
                "or the class: keep state in `self`, and draw with self.random."
            )
        if not run_trials([replace(trial, variation=Copies(alone.drop, alone.batch))]):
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


def _batches(turns: list[Turn]) -> dict[range, list[Turn]]:
    """Each batch's turns, after the welcome that was in force when it began."""
    batches = {}
    welcome: list[Turn] = []
    own: list[Turn] = []
    batch = None
    for turn in turns:
        if turn.slot is None:
            welcome = [turn]
        elif turn.drops != batch:
            batch = turn.drops
            own = batches[batch] = list(welcome)
        own.append(turn)
    return {batch: own for batch, own in batches.items() if batch}
