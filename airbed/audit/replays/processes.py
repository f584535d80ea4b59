"""The auditor's handle on replays. Each runs in a fresh process behind the wall.

Whatever comes out of one is data from the scheme's code. It is judged here, in the auditor.
"""

import json
import os
import shutil
import signal
import socket
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from subprocess import DEVNULL

from airbed.audit.recording import Evidence
from airlink.errors import RunFailed
from airlink.host.system import how_it_ended
from airlink.wire.recording import HEADER, Entry, dumps, read_entries
from nodes.loading.catalogue import Source
from nodes.replays import ANSWER, DENIED
from nodes.wall.hook import Access, Denial
from nodes.wall.view import CHANGED
from orchestrator.launchers.processes import ForkClient, ForkRefused

_LEAST_PATIENCE_S = 60.0
_LONGEST_TEXT = 300
_LINE_BYTES = 2 << 20  # room for a whole message, where the system grants that


class Inconclusive(Exception):
    """The replay gave no answer to judge. The text has the cause and the remedy."""


class ReplayProcess:
    def __init__(self, line: socket.socket, entries: Iterator[Entry]) -> None:
        self._line = line
        self._entries = entries
        self.denied: Denial | None = None  # what the wall has refused it last

    def give(self, frames: Iterable[tuple[str, bytes]]) -> None:
        """Frames for these nodes. The answers to its orders come once it has read them all."""
        self._line.sendall(dumps(Entry(False, *one) for one in (*frames, (ANSWER, b""))))

    def take(self) -> bytes:
        if self.denied and not self.denied.sought_information:
            self.denied = None  # it has done without that
        entry = next(self._entries, None)
        if entry and entry.peer == DENIED:
            denial = json.loads(entry.frame)
            what = str(denial["what"])[:_LONGEST_TEXT]
            self.denied = Denial(Access(denial["access"]), what, bool(denial["by_scheme"]))
            entry = next(self._entries, None)
        if entry is None:
            raise ConnectionError
        return entry.frame


class Replayer(ForkClient):
    """Starts the replays of one scheme. None may read the run's folder, its recording or its channels."""

    def __init__(self, source: Source, evidence: Evidence, scratch: Path) -> None:
        air_settings = evidence.config.air_settings
        self._patience_s = max(2 * air_settings.timeout_s, _LEAST_PATIENCE_S)
        self._scratch = Path(tempfile.mkdtemp(prefix="replays-", dir=scratch)).resolve()
        hidden = [evidence.folder, *(path.parent for path in evidence.recordings)]
        if air_settings.file:
            hidden.append(Path(air_settings.file.path))
        arguments = source, str(self._scratch), [str(path.resolve()) for path in hidden], evidence.open_run
        super().__init__(
            "nodes.replays:serve_forks", arguments, 2 * self._patience_s, stdout=DEVNULL, stderr=DEVNULL
        )

    @property
    def wall(self) -> list[str]:
        """The kernel's parts that stand. They are known once a replay has been opened."""
        return (self.greeting or "").split()

    @property
    def changed_library(self) -> str | None:
        """A file or a folder that a replay has looked at, and that changed during the run."""
        path = self._scratch / CHANGED
        return os.fsdecode(path.read_bytes()) if path.exists() else None

    @contextmanager
    def open(self, name: str) -> Iterator[ReplayProcess]:
        """Raises Inconclusive if the replay dies, hangs, or writes what no node sends."""
        line, theirs = socket.socketpair()
        for end in (line, theirs):
            with suppress(OSError):
                end.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _LINE_BYTES)
        with line, line.makefile("rb") as answers:
            with theirs, _server_trouble():
                pid = self._start(name, [theirs.fileno()])
            trouble: Exception | None = None
            try:
                line.settimeout(self._patience_s)
                with suppress(ConnectionError):  # one that needs no input may have ended already
                    line.sendall(HEADER)
                yield ReplayProcess(line, read_entries(answers))
            except (OSError, ValueError, LookupError, TypeError, RecursionError) as error:
                trouble = error
            finally:
                with _server_trouble():
                    status = self._signal(pid, signal.SIGKILL) or 0
                shutil.rmtree(self._scratch / str(pid), ignore_errors=True)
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


@contextmanager
def _server_trouble() -> Iterator[None]:
    try:
        yield
    except ForkRefused:
        raise Inconclusive("no process could be started. Check `ulimit -u` and free memory") from None
    except RunFailed:
        raise Inconclusive(
            "the process that starts the replays has died or hangs. Check that the scheme's imports "
            "work on this machine, and that there is memory free"
        ) from None
