"""The three replays: each node as it ran, each BS with its antennas turned, and each drop alone."""

import random
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from airbed.audit.cells import Cells, Inconclusive
from airbed.audit.reader import Frame, RecordingReader
from airbed.audit.trials import Miss, Span, Trial, Turn, explain_failure, run_trials
from airbed.audit.variations import OneDrop, Rotation
from airbed.audit.verdict import Check, Findings
from airlink.errors import BadInput
from airlink.messages import Order, Welcome
from airlink.names import BS, index_of, is_node, role_of
from airlink.settings import PublicSettings
from nodes import declaration
from nodes.catalogue import Source
from nodes.replay import DECLARATION


class ReplayCheck:
    """Notes where each node's frames lie in the recording, and then runs the nodes."""

    def __init__(self, cells: dict[Path, Cells], setup: PublicSettings) -> None:
        """`cells` has the scheme of each file of the recording."""
        self._cells, self._setup = cells, setup
        self._first = next(iter(cells.values()))
        self._found = Findings("Replay")
        self.reaches: list[str] = []  # past the wall, which changed no reply
        self._turns: dict[tuple[Path, str], list[Turn]] = defaultdict(list)

    def see(self, reader: RecordingReader, frame: Frame) -> None:
        if not is_node(frame.peer):
            return
        turns, span = self._turns[reader.path, frame.peer], Span(frame.offset, len(frame.data))
        if frame.asked_for:
            next(turn for turn in reversed(turns) if turn.slot).sent = span
        elif not frame.to_air and isinstance(frame.message, Welcome):
            turns.append(Turn(span))
        elif not frame.to_air and isinstance(order := frame.message, Order):
            turns.append(Turn(span, order.slot, range(order.slot.drop, order.slot.drop + order.drops)))

    def declare(self, source: Source) -> declaration.Declaration | None:
        """The scheme's declaration, as read behind the wall. None if it does not load there."""
        try:
            with self._first.open(DECLARATION) as cell:
                data = cell.take()
            return declaration.read(data, source)
        except Inconclusive as error:
            text, conclusive = str(error), False
        except BadInput as error:
            text, conclusive = explain_failure(str(error), cell)
        (self._found.add if conclusive else self._found.cannot_check)(f"as the scheme loads, {text}")
        return None

    def run(self) -> None:
        """Each node must send what it sent in the run."""
        trials = [Trial(self._cells[path], node, path, turns) for (path, node), turns in self._turns.items()]
        for miss in run_trials(self._setup, trials):
            if miss.harmless:
                self.reaches.append(f"{miss.trial.node}: {miss.text}, which the replay's wall refused.")
            elif miss.conclusive:
                self._found.add(f"alone, {miss.text}", miss.trial.node, miss.slot)
            else:
                self._found.cannot_check(f"{miss.trial.node}: {miss.text}")

    def result(self, complete: bool) -> Check:
        replies = sum(len(turn.drops) for turns in self._turns.values() for turn in turns if turn.sent)
        nodes, wall = len(self._setup.nodes), self._first.wall
        return self._found.check(
            f"{nodes} nodes, each alone ({wall}), sent the same {replies:,} replies", complete
        )

    def rotate(self) -> list[Miss]:
        """The rotation check, on every BS, drop and phase."""
        trials = [
            Trial(self._cells[path], node, path, turns, Rotation(self._setup.bs_antennas[index_of(node)]))
            for (path, node), turns in self._turns.items()
            if role_of(node) == BS
        ]
        return run_trials(self._setup, trials)

    def separate_drops(self, every: bool) -> list[Miss]:
        """Replay each drop alone in each node, or else one drop of each batch, at random for each node."""
        trials = []
        for (path, node), turns in self._turns.items():
            batches = dict(_batches(turns))
            if sum(map(len, batches)) > 1:  # else it was alone in the run
                for batch, own in batches.items():
                    drops = batch if every else [random.SystemRandom().choice(batch)]
                    trials += [
                        Trial(self._cells[path], node, path, own, OneDrop(drop, batch)) for drop in drops
                    ]
        return run_trials(self._setup, trials)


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
            batch, own = turn.drops, list(welcome)
        own.append(turn)
    if batch:
        yield batch, own
