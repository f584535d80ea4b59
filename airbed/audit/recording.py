"""A run folder as the audit opens it, and its recording frame by frame, with the state of the run at each."""

import hashlib
import os
import time
from collections import Counter, deque
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from airbed.audit.findings import Findings, Violation
from airbed.config.scenario import Scenario
from airbed.results.metrics import Arrays
from airbed.results.reading import Origin, Summary, read_events, read_origin, read_run
from airbed.upgrade import Json
from airbed.upgrade.recordings import Recording, open_recording
from airlink.arrays import Flags
from airlink.errors import BadInput
from airlink.events import Ended, Started
from airlink.host.system import arithmetic
from airlink.incidents import Cause, IncidentKind
from airlink.names import AIR, CONTAINER, ORCHESTRATOR, is_node
from airlink.wire.codec import Malformed, decode
from airlink.wire.control import Amend, Begin, Configure, Open, PhaseReport, Supplied
from airlink.wire.messages import PLANNING, Order, Reply, Slot
from airlink.wire.recording import Damaged, read_entries
from channel_server.physics.clock import NetworkClock
from channel_server.physics.sources import ChannelSource, open_source
from nodes.wall.settings import PARTS
from nodes.wall.view import OpenRun


class Span(NamedTuple):
    """Where a frame lies in its file."""

    offset: int
    size: int

    def read(self, file: int) -> bytes:
        return os.pread(file, self.size, self.offset)


class Round(NamedTuple):
    """A phase that has closed."""

    request: Open
    replies: dict[str, Reply]  # the first of each node that was ordered to act, unless it came after that
    report: PhaseReport


class Frame(NamedTuple):
    to_air: bool
    peer: str
    span: Span
    message: object  # a Malformed where a frame to or from a node cannot be decoded
    asked_for: bool  # a reply to the order that its sender held
    closed: Round | None  # the phase whose report it is


class RecordingReader:
    """A check sees each frame with the reader's state after it, but for `settled`, which follows later."""

    def __init__(self, recording: Recording) -> None:
        self.path = recording.path
        self.config = recording.config
        self.setup = self.config.setup
        self.air_settings = self.config.air_settings
        self.drops = range(0)
        self.clock = NetworkClock(self.air_settings.iteration_s, 0)  # as the batch's reports have it
        self.supplied: list[Supplied] = []  # what the batch took from the air's file
        self.settled: Flags = np.zeros(0, np.bool_)
        self.request: Open | None = None  # of the open phase, or else of the last
        self.ordered: dict[str, Slot] = {}  # each node's last order
        self.planned: set[Slot] = set()  # the phases of planning that have been opened
        self._replies: dict[str, Reply] | None = None  # while a phase is open
        self._ahead: deque[Open] = deque()  # asked for while another was open
        self._orders: dict[str, bytes] = {}
        self._owing: set[str] = set()
        self._overdue: Counter[str] = Counter()  # replies to closed phases, since the last report

    @property
    def slot(self) -> Slot | None:
        return self.request.slot if self.request else None

    def source(self) -> ChannelSource:
        """The batch's channels, from the seed or from the recording. No file is opened."""
        return open_source(self.setup, self.air_settings, self.drops, self.clock, self.supplied)

    def __iter__(self) -> Iterator[Frame]:
        with self.path.open("rb") as file:
            yield from self._frames(file)

    def _frames(self, file: BinaryIO) -> Iterator[Frame]:
        """All but the first, which holds the settings."""
        nodes = set(self.setup.nodes)
        for to_air, peer, data in islice(read_entries(file), 1, None):
            if is_node(peer) and peer not in nodes:
                raise Damaged(f"it names {peer}, which is not in the run")
            message = _decode(peer, data)
            asked_for = False
            closed = None
            if peer == ORCHESTRATOR and isinstance(message, PhaseReport):
                closed = self._close(message)
            elif peer == ORCHESTRATOR:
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
                if self._replies is not None and message.slot == self.slot:
                    self._replies.setdefault(peer, message)
                else:
                    self._overdue[peer] += 1
            yield Frame(to_air, peer, Span(file.tell() - len(data), len(data)), message, asked_for, closed)
            if closed and closed.report.settled is not None:
                self.settled = closed.report.settled
            self._open_next()

    def _follow(self, message: object) -> None:
        if isinstance(message, Begin):
            self.drops = range(message.drop, message.drop + message.drops)
            self.request = self._replies = None
            self.supplied = []
            self.clock = NetworkClock(self.air_settings.iteration_s, message.drops)
            self.settled = np.zeros(message.drops, np.bool_)
            self._ahead.clear()
        elif isinstance(message, Open):
            if message.kind == PLANNING:
                self.planned.add(message.slot)
            self._ahead.append(message)
            self._open_next()

    def _open_next(self) -> None:
        if self._ahead and self._replies is None:
            self.request = self._ahead.popleft()
            self._replies = {}

    def _close(self, report: PhaseReport) -> Round:
        if self.request is None or self._replies is None or report.slot != self.slot:
            raise Damaged("it reports a phase that was not open")
        closed = Round(self.request, self._replies, report)
        if report.wait_s is not None:
            self.clock.wait(report.slot.iteration, report.wait_s)
        for one in report.incidents:
            late = one.what is IncidentKind.REFUSAL and one.why == Cause.AFTER_CLOSING
            if late and one.count > self._overdue[one.node]:
                closed.replies.pop(one.node, None)
        self._replies = None
        self._overdue.clear()
        return closed


def _decode(peer: str, data: bytes) -> object:
    try:
        return decode(data)
    except Malformed as error:
        if not is_node(peer):
            raise Damaged(f"a message cannot be read ({error})") from None
        return error


def _as_amended(recording: Recording) -> Recording:
    """A steered run is held against its last plan, as if it had had that from the start."""
    config = recording.config
    if config.storage and config.storage.steered:
        with recording.path.open("rb") as file:
            for to_air, peer, data in read_entries(file):
                if to_air and peer == ORCHESTRATOR and isinstance(message := _decode(peer, data), Amend):
                    config = message.applied_to(config)
    return replace(recording, config=config)


@dataclass
class Evidence:
    folder: Path
    scenario: Scenario
    summary: Summary
    summary_json: Json  # as it is stored, with any key that should not be there
    results: Arrays
    log: list[Started | Ended]
    # Each file of the recording that is whole, with its settings as last amended, by the path of its frames.
    recordings: dict[Path, Recording] = field(default_factory=dict)
    digests: dict[Path, bytes] = field(default_factory=dict)  # the SHA-256 of each
    contained: bool = False  # the Containers check has passed

    @staticmethod
    def of(folder: Path) -> "Evidence":
        """Raises BadInput if there is nothing to audit."""
        run = read_run(folder)
        if run.summary.recording is None:
            raise BadInput(f"{folder} has not ended. Complete the run with `airbed run --resume`.")
        if not run.summary.recording:
            raise BadInput(f"{folder} has no recording. Run it again with --record.")
        log = [event for event in read_events(folder) if isinstance(event, Started | Ended)]
        return Evidence(folder, *run, log)

    def unseal(self, found: Findings, scratch: Path) -> None:
        """Hold each file against the length and the SHA-256 that the air gave the orchestrator."""
        for seal in self.summary.recording or ():
            name = Path(seal.file).name
            path = self.folder / "recording" / name
            try:
                self._unseal(path, seal.size, seal.sha256, scratch)
            except FileNotFoundError:
                found.add(f"{name} is missing. If the air ran on another host, copy it from there")
            except OSError as error:
                found.cannot_check(f"{path} cannot be read ({error.strerror}). Check its permissions")
            except Damaged as error:
                found.add(f"{name} {error}")
            except ValueError:  # no file can have that name
                found.add("summary.json is damaged where it lists the recording")

    def _unseal(self, path: Path, size: int, sha256: str, scratch: Path) -> None:
        with path.open("rb") as file:
            digest = hashlib.file_digest(file, "sha256").hexdigest()
            length = file.tell()
            if length < size:
                raise Damaged(f"is cut short: it has {length:,} of {size:,} bytes")
            if (digest, length) != (sha256, size):
                raise Damaged("was edited: its SHA-256 or its length is not the one in summary.json")
        try:
            recording = _as_amended(open_recording(path, scratch))
        except Damaged as error:
            raise Damaged(f"cannot be read: {error}") from None
        # A scheme that shares the air's process could forge a file's format, but not the log's first line.
        if recording.release and self._attempts and self._attempts[0].time is not None:
            raise Damaged("claims to be of an earlier release than its run")
        self.recordings[recording.path] = recording
        self.digests[recording.path] = bytes.fromhex(digest)

    @property
    def config(self) -> Configure:
        return self.first.config

    @property
    def configs(self) -> list[Configure]:
        return [recording.config for recording in self.recordings.values()]

    @property
    def first(self) -> Recording:
        return next(iter(self.recordings.values()))

    @cached_property
    def trusted(self) -> bool:
        """Whether all that ran is a built-in scheme's text, which is not written against the audit."""
        return all(recording.source.trusted for recording in self.recordings.values())

    @property
    def known_nodes(self) -> bool:
        """Whether the live nodes ran a built-in scheme. One that was started by hand may be any program."""
        by_hand = any(start.started_elsewhere for start in self._attempts)
        return self.trusted and (self.contained or not by_hand)

    @property
    def walled(self) -> bool:
        """Whether every live node had the whole wall, or a container that was shown to be as good."""
        wall = self.summary.wall
        whole = self.contained if wall == [CONTAINER] else wall == list(PARTS)
        return whole and not self.tolerant

    @property
    def tolerant(self) -> bool:
        """Whether a file of the recording is of a release whose replies need not repeat bit for bit."""
        return any(recording.release for recording in self.recordings.values())

    def note_rounding(self, found: Findings, text: str, node: str | None, slot: Slot | None) -> None:
        """Something had to repeat bit for bit, and differs as rounding would make it."""
        if self._ran_here:
            found.add(f"{text}, on the machine of the run", node, slot)
        else:
            found.cannot_check(
                f"{Violation.at(text, node, slot)}. Another machine or release may round so, but a message "
                "could hide there too. Audit where the nodes ran, with the run's install, or run again on "
                "processes, behind the wall"
            )

    @property
    def preambles(self) -> list[dict[str, str]]:
        """The folder's files as they were when each file of the recording began."""
        return [config.storage.preamble if config.storage else {} for config in self.configs]

    @property
    def resumed(self) -> bool:
        return len(self._attempts) > 1

    @property
    def seed_drawn(self) -> bool:
        """Both the air and the orchestrator must say so."""
        told = self.origin is not None and self.origin.seed_drawn
        return told and all(config.air_settings.seed_drawn for config in self.configs)

    @cached_property
    def origin(self) -> Origin | None:
        """None if origin.json cannot be read, which the Recording check reports."""
        with suppress(BadInput):
            return read_origin(self.folder)
        return None

    @property
    def always_shared(self) -> bool:
        """Whether the log says that no node ever had a process of its own."""
        return bool(self._attempts) and not any(start.own_processes for start in self._attempts)

    @property
    def open_run(self) -> OpenRun | None:
        """When the run went on, unless its nodes could leave no mark."""
        if self.walled:
            return None
        # By the log. Where that has no times the files' must do, which in a copy show next to nothing.
        began, ended = ((self.folder / name).stat().st_mtime for name in ("scenario.toml", "summary.json"))
        if self.summary.wall_s is not None:
            began = max(began, ended - 1 - self.summary.wall_s)
        if self.log:
            began, ended = self.log[0].time or began, self.log[-1].time or ended
        could_write = any(start.wall is False for start in self._attempts)
        # Such a node could also start a process, which leaves its marks when the run has ended.
        return OpenRun(began, time.time() if could_write and self._ran_here else ended, could_write)

    @cached_property
    def _ran_here(self) -> bool:
        """Whether the nodes had this machine and this install."""
        return bool(self._attempts) and all(one.arithmetic == arithmetic() for one in self._attempts)

    @cached_property
    def _attempts(self) -> list[Started]:
        """The start of the run, and of each time that it was resumed."""
        return [event for event in self.log if isinstance(event, Started)]
