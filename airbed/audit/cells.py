"""The auditor's handle on replays: each runs in a cell, a fresh process behind the wall.

Whatever comes out of a cell is data from the scheme's code. It is judged here, in the auditor.
"""

import json
import socket
import subprocess
import tempfile
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Self

from airlink.recording import HEADER, Entry, read_entries
from airlink.system import how_it_ended, start_python
from nodes.catalogue import Source
from nodes.replay import DENIED
from nodes.sandbox import Denial
from orchestrator.launchers.forks import end

_LONGEST_TEXT = 300


class Inconclusive(Exception):
    """The replay gave no answer to judge. The text has the cause and the remedy."""


class Cell:
    def __init__(self, line: socket.socket, entries: Iterator[Entry]) -> None:
        self._line, self._entries = line, entries
        self.denied: Denial | None = None  # what the wall has refused it last

    def give(self, frame: bytes) -> None:
        self._line.sendall(Entry(False, "", frame).dumps())

    def take(self) -> bytes:
        if self.denied and not self.denied.reach:
            self.denied = None  # it has done without that
        entry = next(self._entries, None)
        if entry and entry.peer == DENIED:
            denial = json.loads(entry.frame)
            self.denied = Denial(str(denial["what"])[:_LONGEST_TEXT], bool(denial["reach"]))
            entry = next(self._entries, None)
        if entry is None:
            raise ConnectionError
        return entry.frame


class Cells:
    """Threads may share it. Closing it, or the death of this process, kills every replay.

    `hidden` are paths that no replay may read, and `during_run` is the run's span in time.
    """

    def __init__(
        self,
        source: Source,
        scratch: Path,
        hidden: Iterable[Path],
        during_run: tuple[float, float],
        patience_s: float,
    ) -> None:
        self._patience_s, self._lock, self._wall = patience_s, threading.Lock(), ""
        scratch.mkdir()
        terms = {"text": source.text, "files": [name for name, _ in source.files], "during_run": during_run}
        terms |= {"scratch": str(scratch.resolve()), "hidden": [str(path.resolve()) for path in hidden]}
        self._control, theirs = socket.socketpair()
        self._control.settimeout(2 * patience_s)
        self._answers = self._control.makefile("rb")
        with theirs, tempfile.TemporaryFile() as given:
            frames = (json.dumps(terms).encode(), *(data for _, data in source.files))
            given.writelines((HEADER, *(Entry(False, "", frame).dumps() for frame in frames)))
            given.seek(0)
            self._parent = start_python(
                "nodes.replay_parent",
                str(theirs.fileno()),
                pass_fds=[theirs.fileno()],
                stdin=given,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
            )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()
        self._answers.close()
        self._control.close()
        end(self._parent, 10)

    def stop(self) -> None:
        """End every replay, so that no thread waits for one."""
        with suppress(OSError):
            self._control.shutdown(socket.SHUT_RDWR)

    @property
    def wall(self) -> str:
        """Which wall stands. It is known once a cell has been opened."""
        return self._wall

    @contextmanager
    def open(self, name: str) -> Iterator[Cell]:
        """Raises Inconclusive if the replay dies, hangs, or writes what no node sends."""
        line, theirs = socket.socketpair()
        with line, line.makefile("rb") as answers:
            with theirs:
                pid = self._ask({"start": name}, [theirs.fileno()])
            if pid is None:
                raise Inconclusive("no process could be started. Check `ulimit -u` and free memory")
            trouble: Exception | None = None
            try:
                line.settimeout(self._patience_s)
                with suppress(ConnectionError):  # one that needs no input may have ended already
                    line.sendall(HEADER)
                yield Cell(line, read_entries(answers))
            except (OSError, ValueError, LookupError, TypeError, RecursionError) as error:
                trouble = error
            finally:
                status = self._ask({"end": pid}, [])
        if isinstance(trouble, TimeoutError):
            raise Inconclusive(
                f"its replay sent nothing for {self._patience_s:g} s. Audit on a less busy machine, or run "
                "again with a larger run.timeout_s"
            )
        if trouble:
            raise Inconclusive(
                f"its replay gave no readable answer, and {how_it_ended(status)}. Audit on a machine with "
                "the run's memory and libraries"
            )

    def _ask(self, request: dict[str, Any], files: list[int]) -> Any:
        try:
            with self._lock:
                self._wall = self._wall or json.loads(self._answers.readline())
                socket.send_fds(self._control, [json.dumps(request).encode()], files)
                return json.loads(self._answers.readline())
        except (OSError, ValueError):
            raise Inconclusive(
                "the process that starts the replays has died or hangs. Check that the scheme's imports "
                "work on this machine, and that there is memory free"
            ) from None
