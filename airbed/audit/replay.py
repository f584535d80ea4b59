"""The replay check: each node, run again alone from its inbox, sends what it sent in the run."""

import json
import signal
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from airbed.audit.reader import Frame, RecordingReader
from airbed.audit.verdict import Check, Findings
from airlink import parcels
from airlink.codec import Malformed, decode
from airlink.messages import Failure, Order, Reply, Slot
from airlink.names import is_node
from airlink.recording import HEADER, Damaged, Entry, read_entries
from airlink.system import allow_open_files, cores
from orchestrator.launchers.forks import Forks

_TOLERANCE = 1e-7  # another machine's BLAS rounds differently
_LEAST_PATIENCE_S = 60.0


class ReplayCheck:
    """Sorts a recording into a file per node and direction, and then runs the nodes."""

    def __init__(self, forks: Forks, scratch: Path) -> None:
        self._forks, self._scratch = forks, scratch
        self._found = Findings("Replay")
        self._files: dict[tuple[str, str], BinaryIO] = {}
        self._orders: dict[str, list[Slot]] = defaultdict(list)
        self._nodes: set[str] = set()
        self._replies = 0
        self._wall = ""

    def begin(self, reader: RecordingReader, stack: ExitStack) -> None:
        """Open the files for one file of the recording; `stack` closes them."""
        allow_open_files(2 * len(reader.setup.nodes) + 64)
        source = reader.config.storage.scheme_source if reader.config.storage else ""
        self._orders.clear()
        for node in reader.setup.nodes:
            for kind in ("inbox", "sent"):
                self._files[node, kind] = stack.enter_context(self._path(node, kind).open("wb"))
                self._files[node, kind].write(HEADER)
            self._files[node, "inbox"].write(Entry(False, "scheme", source.encode()).dumps())

    def see(self, reader: RecordingReader, frame: Frame) -> None:
        if is_node(frame.peer) and (frame.asked_for or not frame.to_air):
            entry = Entry(frame.to_air, frame.peer, frame.data)
            self._files[frame.peer, "sent" if frame.to_air else "inbox"].write(entry.dumps())
            if isinstance(frame.message, Order):
                self._orders[frame.peer].append(frame.message.slot)

    def run(self, reader: RecordingReader) -> dict[str, Any] | None:
        """Replay every node. Returns the scheme's declaration, as read behind the wall."""
        declared = None
        for node, trouble in self._processes(
            reader.setup.nodes, max(2 * reader.world.timeout_s, _LEAST_PATIENCE_S)
        ):
            self._nodes.add(node)
            if trouble:
                self._found.add(trouble, node)
                continue
            with self._path(node, "outbox").open("rb") as outbox, self._path(node, "sent").open("rb") as sent:
                try:
                    declared = self._compare(node, read_entries(outbox), read_entries(sent)) or declared
                except (Damaged, Malformed, ValueError, KeyError, StopIteration):
                    self._found.add("its replay ended early, or wrote what no node sends", node)
            self._path(node, "outbox").unlink()
        return declared

    def result(self, complete: bool) -> Check:
        shown = (
            f"{len(self._nodes)} nodes, each alone ({self._wall}), sent the same {self._replies:,} replies"
        )
        return self._found.check(shown, complete)

    def _path(self, node: str, kind: str) -> Path:
        return self._scratch / f"{node}.{kind}"

    def _processes(self, nodes: list[str], patience_s: float) -> Iterator[tuple[str, str | None]]:
        """Each node as its process ends, with what went wrong, if anything did."""
        queue = nodes[::-1]
        running: dict[str, tuple[int, float]] = {}  # the size of its outbox, and since when
        while queue or running:
            while queue and len(running) <= cores():
                node = queue.pop()
                with ExitStack() as stack:
                    modes = (("inbox", "rb"), ("outbox", "wb"), ("log", "wb"))
                    files = [
                        stack.enter_context(self._path(node, kind).open(mode)).fileno()
                        for kind, mode in modes
                    ]
                    self._forks.replay(node, *files)
                running[node] = 0, time.monotonic()
            time.sleep(0.003)
            ended = self._forks.ended()
            for node, (size, since) in list(running.items()):
                if node in ended:
                    del running[node]
                    log = self._path(node, "log").read_text(errors="replace").strip().rpartition("\n")[2]
                    yield node, f"its replay exited with status {ended[node]}. {log}" if ended[node] else None
                elif (grown := self._path(node, "outbox").stat().st_size) > size:
                    running[node] = grown, time.monotonic()
                elif time.monotonic() - since > patience_s:
                    self._forks.signal(node, signal.SIGKILL)
                    del running[node]
                    yield node, f"its replay sent nothing for {patience_s:g} s"

    def _compare(self, node: str, outbox: Iterator[Entry], sent: Iterator[Entry]) -> dict[str, Any] | None:
        first = next(outbox)
        if first.peer != "scheme":
            self._found.add(
                f"alone, {_last_line(decode(first.frame))}", node, next(iter(self._orders[node]), None)
            )
            return None
        declared: dict[str, Any] = json.loads(first.frame)
        self._wall = declared["wall"]
        recorded = (reply for entry in sent if isinstance(reply := decode(entry.frame), Reply))
        due, denied = next(recorded, None), ""
        for slot in self._orders[node]:
            entry = next(outbox)
            if entry.peer == "denied":
                denied, entry = f"; it tried to {entry.frame.decode(errors='replace')}", next(outbox)
            if due is None or due.slot != slot:
                continue  # in the run it was killed, or cut off, before it could answer
            again = decode(entry.frame)
            if not isinstance(again, Reply):
                self._found.add(f"alone, {_last_line(again)}", node, slot)
                break
            if not _same(again, due):
                self._found.add(f"alone, it sends something else than in the run{denied}", node, slot)
                break
            self._replies += 1
            due = next(recorded, None)
        return declared


def _last_line(failure: object) -> str:
    return (
        f"it fails: {failure.text.splitlines()[-1]}" if isinstance(failure, Failure) else "it sends no reply"
    )


def _contents(reply: Reply) -> dict[str, NDArray[Any] | None]:
    arrays = {"X": reply.X, "feedback": reply.feedback}
    with suppress(AssertionError, ValueError):
        arrays |= {f"parcel {parcel.peer}": parcels.unwrap(parcel) for parcel in reply.parcels}
    return {**arrays, **{f"scalar {name}": values for name, values in reply.scalars.items()}}


def _same(again: Reply, recorded: Reply) -> bool:
    ours, theirs = _contents(again), _contents(recorded)
    return ours.keys() == theirs.keys() and all(_close(ours[name], theirs[name]) for name in ours)


def _close(a: NDArray[Any] | None, b: NDArray[Any] | None) -> bool:
    """Drop by drop, relative to the drop's largest entry."""
    if a is None or b is None or a.shape != b.shape:
        return a is b
    if a.tobytes() == b.tobytes():
        return True
    a, b = np.atleast_2d(a.T).T, np.atleast_2d(b.T).T
    axes = tuple(range(1, a.ndim))
    return bool(np.all(np.abs(a - b).max(axis=axes) <= _TOLERANCE * np.abs(b).max(axis=axes)))
