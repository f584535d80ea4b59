"""A run folder as the audit opens it: its results, and the files of its recording."""

import hashlib
import time
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from airbed.audit.findings import Findings, Violation
from airbed.audit.recording.reader import RecordingReader
from airbed.config.scenario import Scenario
from airbed.results.reading import ORIGIN, Arrays, read_events, read_json, read_run
from airbed.upgrade import recordings as upgrade
from airlink.errors import BadInput
from airlink.host.arithmetic import arithmetic
from airlink.names import CONTAINER
from airlink.wire.control import Configure
from airlink.wire.messages import Slot
from airlink.wire.recording import Damaged
from nodes.loading.catalogue import Source
from nodes.replays import SCHEME_PATH
from nodes.wall.settings import PARTS
from nodes.wall.view import OpenRun


@dataclass
class Evidence:
    folder: Path
    scenario: Scenario
    summary: dict[str, Any]
    results: Arrays
    # The settings at the head of each file of the recording that is whole.
    configs: dict[Path, Configure] = field(default_factory=dict)
    digests: dict[Path, bytes] = field(default_factory=dict)  # the SHA-256 of each
    size: int = 0
    contained: bool = False  # the Containers check has passed

    @staticmethod
    def of(folder: Path) -> "Evidence":
        """Raises BadInput if there is nothing to audit."""
        scenario, summary, results = read_run(folder)
        if "recording" not in summary:
            raise BadInput(f"{folder} has not ended. Complete the run with `airbed run --resume`.")
        if not summary["recording"]:
            raise BadInput(f"{folder} has no recording. Run it again with --record.")
        return Evidence(folder, scenario, summary, results)

    def unseal(self, found: Findings) -> None:
        """Hold each file against the length and the SHA-256 that the air gave the orchestrator."""
        try:
            seals = [
                (Path(one["file"]).name, int(one["size"]), one["sha256"]) for one in self.summary["recording"]
            ]
        except (LookupError, TypeError, ValueError):
            found.add("summary.json is damaged where it lists the recording")
            return
        for name, size, sha256 in seals:
            path = self.folder / "recording" / name
            try:
                self._unseal(path, size, sha256)
            except FileNotFoundError:
                found.add(f"{name} is missing. If the air ran on another host, copy it from there")
            except OSError as error:
                found.cannot_check(f"{path} cannot be read ({error.strerror}). Check its permissions")
            except Damaged as error:
                found.add(f"{name} {error}")

    def _unseal(self, path: Path, size: int, sha256: str) -> None:
        with path.open("rb") as file:
            digest = hashlib.file_digest(file, "sha256").hexdigest()
            length = file.tell()
            if length < size:
                raise Damaged(f"is cut short: it has {length:,} of {size:,} bytes")
            if (digest, length) != (sha256, size):
                raise Damaged("was edited: its SHA-256 or its length is not the one in summary.json")
            file.seek(0)
            try:
                self.configs[path] = RecordingReader(file).config
            except Damaged as error:
                raise Damaged(f"cannot be read: {error}") from None
        self.digests[path] = bytes.fromhex(digest)
        self.size += length

    @property
    def config(self) -> Configure:
        return next(iter(self.configs.values()))

    @property
    def source(self) -> Source:
        return self.source_in(next(iter(self.configs)))

    @cached_property
    def built_in(self) -> bool:
        """Whether all that ran is a built-in scheme's text, which is not written against the audit."""
        return all(self.source_in(path).built_in for path in self.configs)

    @property
    def known_nodes(self) -> bool:
        """Whether the live nodes ran a built-in scheme. One that was started by hand may be any program."""
        by_hand = any(start.get("started_elsewhere") for start in self._attempts)
        return self.built_in and (self.contained or not by_hand)

    @property
    def walled(self) -> bool:
        """Whether every live node had the whole wall, or a container that was shown to be as good."""
        wall = self.summary.get("wall")
        whole = self.contained if wall == [CONTAINER] else wall == list(PARTS)
        return whole and not self.tolerant

    @cached_property
    def tolerant(self) -> frozenset[Path]:
        """The files of the recording that are of a release whose replies need not repeat bit for bit."""
        # A scheme that shares the air's process could forge a file's release, but not the log's first line.
        if self._attempts and "time" in self._attempts[0]:
            return frozenset()
        return frozenset(path for path, config in self.configs.items() if upgrade.keeps_tolerance(config))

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

    def source_in(self, path: Path) -> Source:
        """The scheme as recorded. A built-in one's text may change where a later release resumes a run."""
        storage = self.configs[path].storage
        text, files = (storage.scheme_source, storage.scheme_files) if storage else ("", {})
        return Source(SCHEME_PATH, text, tuple(files.items()))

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
        told = self.origin.get("seed_drawn") is True
        return told and all(config.air_settings.seed_drawn for config in self.configs.values())

    @cached_property
    def origin(self) -> dict[str, Any]:
        """Empty if origin.json cannot be read, which the Recording check reports."""
        with suppress(BadInput):
            return read_json(self.folder / ORIGIN) or {}
        return {}

    @property
    def always_shared(self) -> bool:
        """Whether the log says that no node ever had a process of its own."""
        return bool(self._attempts) and not any(start["own_processes"] for start in self._attempts)

    @property
    def open_run(self) -> OpenRun | None:
        """When the run went on, unless its nodes could leave no mark."""
        if self.walled:
            return None
        began, ended = upgrade.span(self._log, self.folder, self.summary)
        could_write = any(start.get("wall") is False for start in self._attempts)
        # Such a node could also start a process, which leaves its marks when the run has ended.
        return OpenRun(began, time.time() if could_write and self._ran_here else ended, could_write)

    @cached_property
    def _ran_here(self) -> bool:
        """Whether the nodes had this machine and this install."""
        return bool(self._attempts) and all(one.get("arithmetic") == arithmetic() for one in self._attempts)

    @cached_property
    def _log(self) -> list[dict[str, Any]]:
        return [event for event in read_events(self.folder) if event["event"] in ("start", "end")]

    @cached_property
    def _attempts(self) -> list[dict[str, Any]]:
        """The `start` event of the run, and of each time that it was resumed."""
        return [event for event in self._log if event["event"] == "start"]
