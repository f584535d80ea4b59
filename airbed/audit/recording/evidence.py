"""A run folder as the audit opens it: its results, and the files of its recording."""

import hashlib
import time
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from airbed.audit.findings import Findings, Violation
from airbed.audit.recording.reader import RecordingReader
from airbed.config.scenario import Scenario
from airbed.results.metrics import Arrays
from airbed.results.reading import Origin, Summary, read_events, read_origin, read_run
from airbed.upgrade import Json
from airbed.upgrade.recordings import Recording, open_recording
from airlink.errors import BadInput
from airlink.events import Ended, Started
from airlink.host.arithmetic import arithmetic
from airlink.names import CONTAINER
from airlink.wire.control import Configure
from airlink.wire.messages import Slot
from airlink.wire.recording import Damaged
from nodes.wall.settings import PARTS
from nodes.wall.view import OpenRun


@dataclass
class Evidence:
    folder: Path
    scenario: Scenario
    summary: Summary
    summary_json: Json  # as it is stored, with any key that should not be there
    results: Arrays
    log: list[Started | Ended]
    # Each file of the recording that is whole, by the path from which its frames are to be read.
    recordings: dict[Path, Recording] = field(default_factory=dict)
    configs: dict[Path, Configure] = field(default_factory=dict)  # its settings, as last amended
    digests: dict[Path, bytes] = field(default_factory=dict)  # the SHA-256 of each
    size: int = 0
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
            recording = open_recording(path, scratch)
            with recording.path.open("rb") as file:
                config = RecordingReader(file).config
        except Damaged as error:
            raise Damaged(f"cannot be read: {error}") from None
        # A scheme that shares the air's process could forge a file's format, but not the log's first line.
        if recording.release and self._attempts and self._attempts[0].time is not None:
            raise Damaged("claims to be of an earlier release than its run")
        self.recordings[recording.path] = recording
        self.configs[recording.path] = config
        self.digests[recording.path] = bytes.fromhex(digest)
        self.size += length

    @property
    def config(self) -> Configure:
        return next(iter(self.configs.values()))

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

    @cached_property
    def tolerant(self) -> frozenset[Path]:
        """The files of the recording that are of a release whose replies need not repeat bit for bit."""
        return frozenset(path for path, recording in self.recordings.items() if recording.release)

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

    def preamble(self, path: Path) -> dict[str, str]:
        """The folder's files as they were when this file of the recording began."""
        storage = self.configs[path].storage
        return storage.preamble if storage else {}

    @property
    def resumed(self) -> bool:
        return len(self._attempts) > 1

    @property
    def seed_drawn(self) -> bool:
        """Both the air and the orchestrator must say so."""
        told = self.origin is not None and self.origin.seed_drawn
        return told and all(config.air_settings.seed_drawn for config in self.configs.values())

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
        began, ended = self._span()
        could_write = any(start.wall is False for start in self._attempts)
        # Such a node could also start a process, which leaves its marks when the run has ended.
        return OpenRun(began, time.time() if could_write and self._ran_here else ended, could_write)

    @cached_property
    def _ran_here(self) -> bool:
        """Whether the nodes had this machine and this install."""
        return bool(self._attempts) and all(one.arithmetic == arithmetic() for one in self._attempts)

    def _span(self) -> tuple[float, float]:
        """By the log. Where that has no times the files' must do, which in a copy show next to nothing."""
        began, ended = ((self.folder / name).stat().st_mtime for name in ("scenario.toml", "summary.json"))
        if self.summary.wall_s is not None:
            began = max(began, ended - 1 - self.summary.wall_s)
        return (self.log[0].time or began, self.log[-1].time or ended) if self.log else (began, ended)

    @cached_property
    def _attempts(self) -> list[Started]:
        """The start of the run, and of each time that it was resumed."""
        return [event for event in self.log if isinstance(event, Started)]
