"""A run folder as the audit opens it: its results, and the files of its recording."""

import hashlib
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from airbed.audit.findings import Findings
from airbed.audit.recording.reader import RecordingReader
from airbed.config.scenario import Scenario
from airbed.results.reading import Arrays, read_events, read_run
from airlink.errors import BadInput
from airlink.names import CONTAINER
from airlink.wire.control import Configure
from airlink.wire.recording import Damaged
from nodes.loading.catalogue import Source
from nodes.replays.replay import SCHEME_PATH
from nodes.wall import kernel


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
    def walled(self) -> bool:
        """Whether every live node had a container, or the whole wall."""
        return self.summary.get("wall") in ([CONTAINER], list(kernel.PARTS))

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
        return sum(event["event"] == "start" for event in read_events(self.folder)) > 1

    @property
    def during_run(self) -> tuple[float, float]:
        """When the run went on, by its files' times. In a copy with new times it is next to nothing."""
        began, ended = ((self.folder / name).stat().st_mtime for name in ("scenario.toml", "summary.json"))
        wall_s = self.summary.get("wall_s")
        return max(began, ended - 1 - wall_s) if isinstance(wall_s, float) else began, ended
