"""The recording check: it is whole, unedited, and the record of the results beside it."""

import hashlib
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airbed.audit.reader import Frame, RecordingReader
from airbed.audit.verdict import Check, Findings
from airbed.display.console import size
from airlink.control import End, PhaseReport
from airlink.messages import DATA_REPORT
from airlink.names import ORCHESTRATOR


class IntegrityCheck:
    def __init__(self, results: dict[str, NDArray[Any]]) -> None:
        self.found = Findings("Recording")
        self._results = results
        self._rows = {int(drop): row for row, drop in enumerate(results["drop"])}
        self._unseen = set(self._rows)
        self._size = 0

    def weigh(self, path: Path, seal: dict[str, Any]) -> None:
        """Hold a file against the seal that the air gave the orchestrator."""
        with path.open("rb") as file:
            digest, length = hashlib.file_digest(file, "sha256").hexdigest(), file.tell()
        self._size += length
        if length < seal["size"]:
            self.found.add(f"{path.name} is cut short: it has {length:,} of {seal['size']:,} bytes")
        elif digest != seal["sha256"]:
            self.found.add(f"{path.name} was edited: its SHA-256 is not the one in summary.json")

    def see(self, reader: RecordingReader, frame: Frame) -> None:
        message = frame.message
        if frame.peer != ORCHESTRATOR:
            return
        if isinstance(message, End):
            self._unseen -= set(reader.drops)
        elif (
            isinstance(message, PhaseReport)
            and message.rates is not None
            and message.slot.phase != DATA_REPORT
        ):
            rows, iteration = [self._rows[drop] for drop in reader.drops], message.slot.iteration
            scored = self._results["last_iteration"][rows] >= iteration
            if not np.array_equal(self._results["rates"][rows, iteration][scored], message.rates[scored]):
                self.found.add("results.npz holds other rates than the air scored", None, message.slot)

    def result(self) -> Check:
        if self._unseen and not self.found.count:
            self.found.add(f"it is cut short: {len(self._unseen)} drops of results.npz are not in it")
        return self.found.check(f"{size(self._size)}, whole and unedited, and it matches results.npz")
