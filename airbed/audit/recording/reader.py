"""One file of a recording, read in order, with the state of the run at each frame."""

import os
from collections import Counter, deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from airlink.arrays import Flags
from airlink.incidents import Cause, IncidentKind
from airlink.names import AIR, ORCHESTRATOR, is_node
from airlink.wire.codec import Malformed, decode
from airlink.wire.control import Amend, Begin, Configure, Open, PhaseReport, Supplied
from airlink.wire.messages import PLANNING, Order, Reply, Slot
from airlink.wire.recording import Damaged, read_entries
from channel_server.physics.sources import ChannelSource, open_source


class Span(NamedTuple):
    """Where a frame lies in its file."""

    offset: int
    size: int

    def read(self, file: int) -> bytes:
        return os.pread(file, self.size, self.offset)


class Frame(NamedTuple):
    to_air: bool
    peer: str
    span: Span
    message: object  # a Malformed where a frame to or from a node cannot be decoded
    asked_for: bool  # a reply to the order that its sender held


@dataclass
class Round:
    """A phase, and the first reply of each node that was ordered to act in it.

    From its report on, `replies` lacks those that came after the deadline.
    """

    request: Open
    replies: dict[str, Reply] = field(default_factory=dict)
    report: PhaseReport | None = None


class RecordingReader:
    """A check sees each frame with the reader's state after it, but for `settled`, which follows later."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._entries = read_entries(file)
        self.path = Path(file.name)
        first = next(self._entries, None)
        config = self._decode(first.peer, first.frame) if first else None
        if not isinstance(config, Configure):
            raise Damaged("it does not begin with the run's settings")
        if config.storage and config.storage.steered:
            config = self._as_amended(config)
        self.config = config
        self.setup = config.setup
        self.air_settings = config.air_settings
        self.drops = range(0)
        self.supplied: list[Supplied] = []  # what the batch took from the air's file
        self.settled: Flags = np.zeros(0, np.bool_)
        self.round: Round | None = None  # the open phase, or else the last
        self.ordered: dict[str, Slot] = {}  # each node's last order
        self.planned: set[Slot] = set()  # the phases of planning that have been opened
        self._ahead: deque[Round] = deque()  # asked for while another was open
        self._orders: dict[str, bytes] = {}
        self._owing: set[str] = set()
        self._overdue: Counter[str] = Counter()  # replies to closed phases, since the last report

    @property
    def slot(self) -> Slot | None:
        return self.round.request.slot if self.round else None

    def source(self) -> ChannelSource:
        """The batch's channels, from the seed or from the recording. No file is opened."""
        return open_source(self.setup, self.air_settings, self.drops, self.supplied)

    def closed_by(self, frame: Frame) -> Round | None:
        """The phase whose report this frame is."""
        return self.round if self.round and self.round.report is frame.message else None

    def __iter__(self) -> Iterator[Frame]:
        nodes = set(self.setup.nodes)
        for to_air, peer, data in self._entries:
            if is_node(peer) and peer not in nodes:
                raise Damaged(f"it names {peer}, which is not in the run")
            message = self._decode(peer, data)
            asked_for = False
            if peer == ORCHESTRATOR:
                self._follow(message)
            elif peer == AIR and isinstance(message, Supplied):
                self.supplied.append(message)
            elif isinstance(message, Order) and not to_air:
                if self._orders.get(peer) == data:
                    continue  # sent again after a reconnection
                self.ordered[peer] = message.slot
                self._orders[peer] = data
                self._owing.add(peer)
            elif isinstance(message, Reply) and peer in self._owing and self.ordered[peer] == message.slot:
                self._owing.remove(peer)
                asked_for = True
                if self.round and message.slot == self.slot and not self.round.report:
                    self.round.replies.setdefault(peer, message)
                else:
                    self._overdue[peer] += 1
            yield Frame(to_air, peer, Span(self._file.tell() - len(data), len(data)), message, asked_for)
            if peer == ORCHESTRATOR and isinstance(message, PhaseReport):
                if message.settled is not None:
                    self.settled = message.settled
                self.round = self._ahead.popleft() if self._ahead else self.round

    def _as_amended(self, config: Configure) -> Configure:
        """A steered run is held against its last plan, as if it had had that from the start."""
        resume_at = self._file.tell()
        self._file.seek(0)
        for to_air, peer, data in read_entries(self._file):
            if to_air and peer == ORCHESTRATOR and isinstance(message := self._decode(peer, data), Amend):
                config = message.applied_to(config)
        self._file.seek(resume_at)
        return config

    def _follow(self, message: object) -> None:
        if isinstance(message, Begin):
            self.drops = range(message.drop, message.drop + message.drops)
            self.round = None
            self.supplied = []
            self.settled = np.zeros(message.drops, np.bool_)
            self._ahead.clear()
        elif isinstance(message, Open):
            if message.kind == PLANNING:
                self.planned.add(message.slot)
            if self.round and not self.round.report:
                self._ahead.append(Round(message))
            else:
                self.round = Round(message)
        elif isinstance(message, PhaseReport):
            if self.round is None or self.round.report or message.slot != self.slot:
                raise Damaged("it reports a phase that was not open")
            self.round.report = message
            for one in message.incidents:
                late = one.what is IncidentKind.REFUSAL and one.why == Cause.AFTER_CLOSING
                if late and one.count > self._overdue[one.node]:
                    self.round.replies.pop(one.node, None)
            self._overdue.clear()

    @staticmethod
    def _decode(peer: str, data: bytes) -> object:
        try:
            return decode(data)
        except Malformed as error:
            if not is_node(peer):
                raise Damaged(f"a message cannot be read ({error})") from None
            return error
