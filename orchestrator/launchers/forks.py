"""The other end of a fork server (`nodes.runtime.fork_server`): starting it, and asking for children."""

import json
import os
import signal
import socket
import threading
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from airlink.errors import RunFailed
from airlink.host import child
from airlink.host.files import cannot_write
from airlink.states import FaultKind
from nodes.loading.catalogue import Source
from nodes.wall.settings import WallSettings

_ANSWER_S = 120.0


class ForkRefused(RunFailed):
    """The system gave the fork server no new process."""


class ForkClient:
    """Threads may share it. Closing it, or the death of this process, kills every child.

    The function `server` gets its control socket and the `arguments`, and `options` are for `child.start`.
    Each request raises RunFailed if the server has died, or has not answered in `answer_s`.
    """

    def __init__(self, server: str, arguments: Sequence[object], answer_s: float, **options: Any) -> None:
        self.greeting: str | None = None  # the server's, from the first request on
        self._lock = threading.Lock()
        self._control, theirs = socket.socketpair()
        self._control.settimeout(answer_s)
        self._answers = self._control.makefile("rb")
        with theirs:
            self._server = child.start(
                server, theirs.fileno(), *arguments, pass_fds=[theirs.fileno()], **options
            )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()
        self._answers.close()
        self._control.close()
        child.end(self._server, 10)

    def stop(self) -> None:
        """End every child, so that no thread waits for one."""
        with suppress(OSError):
            self._control.shutdown(socket.SHUT_RDWR)

    def _start(self, name: str, files: list[int], **arguments: object) -> int:
        """Returns the child's process id."""
        pid = self._ask({"do": "start", "arguments": {"name": name, **arguments}}, files)
        if not isinstance(pid, int):
            raise ForkRefused(f"Cannot start {name}: {pid['error']}. Check `ulimit -u` and free memory.")
        return pid

    def _signal(self, pid: int, number: int) -> int | None:
        """Signal a child that is still there. SIGKILL returns when it has gone, with its exit status."""
        status: int | None = self._ask({"do": "signal", "pid": pid, "signal": number}, [])
        return status

    def _reap(self) -> dict[int, int]:
        """By process id, the exit status of each child that has ended by itself since the last time."""
        return {int(pid): status for pid, status in self._ask({"do": "reap"}, []).items()}

    def _ask(self, request: dict[str, Any], files: list[int]) -> Any:
        try:
            with self._lock:
                if self.greeting is None:
                    self.greeting = json.loads(self._answers.readline())
                socket.send_fds(self._control, [json.dumps(request).encode()], files)
                return json.loads(self._answers.readline())
        except (OSError, ValueError):
            raise RunFailed("The process that the nodes are forked from has died.") from None


class Forks(ForkClient):
    """Live nodes, by name. With no `source`, they find the scheme by its name.

    Raises BadInput if this machine cannot give them a `wall` that is required.
    """

    def __init__(self, source: Source | None, wall: WallSettings | None = None) -> None:
        self.wall = wall.parts() if wall else ()  # what stands around each
        # The server outlives a thread of Dask that starts it, and cleans up when its socket closes.
        super().__init__("nodes.runtime.spawner:serve_forks", (source, wall), _ANSWER_S, grace_s=None)
        self._pids: dict[str, int] = {}
        self._names: dict[int, str] = {}
        self._ended: dict[str, int] = {}

    def serve(self, name: str, key: int, log: int, air: str, wait_s: float, hosts: Sequence[str] = ()) -> int:
        """Start a node that reads its credentials from the open file `key`. Returns its process id.

        `hosts` are the numeric addresses of an `air` that is given by its name.
        """
        pid = self._start(name, [log, key], air=air, wait_s=wait_s, hosts=hosts)
        self._pids[name] = pid
        self._names[pid] = name
        self._ended.pop(name, None)
        return pid

    def signal(self, name: str, number: int) -> None:
        self._signal(self._pids[name], number)

    def ended(self) -> dict[str, int]:
        """The exit status of each node that has ended by itself."""
        for pid, status in self._reap().items():
            if self._pids[name := self._names[pid]] == pid:  # else a later child has that name
                self._ended[name] = status
        return self._ended


@dataclass
class NodeProcesses:
    """The nodes of one run on one machine, and the signals that carry out its faults."""

    forks: Forks
    keys: Mapping[str, bytes] = field(repr=False)  # each node's credentials; they never touch the disk
    logs: Path
    air: str
    wait_s: float

    def start(self, nodes: Iterable[str]) -> dict[str, int]:
        """Returns their process ids."""
        return {node: self._start(node) for node in nodes}

    def apply(self, how: FaultKind, nodes: Iterable[str]) -> None:
        if how is FaultKind.KILL:
            self._signal(nodes, signal.SIGKILL)
        elif how is FaultKind.PAUSE:
            self._signal(nodes, signal.SIGSTOP)
        elif how is not FaultKind.PARTITION:  # for that, the air has them close their connections
            raise RunFailed(f"A process cannot be put under a {how} fault.")

    def undo(self, how: FaultKind, nodes: Iterable[str]) -> dict[str, int]:
        """Returns the ids of the processes that are new."""
        if how is FaultKind.KILL:
            return self.start(nodes)
        if how is FaultKind.PAUSE:
            self._signal(nodes, signal.SIGCONT)
        elif how is not FaultKind.PARTITION:
            raise RunFailed(f"A process cannot be released from a {how} fault.")
        return {}

    def _signal(self, nodes: Iterable[str], number: int) -> None:
        for node in nodes:
            self.forks.signal(node, number)

    def _start(self, node: str) -> int:
        log = open_log(self.logs, node)
        key, writing = os.pipe()
        os.write(writing, self.keys[node])
        os.close(writing)
        try:
            return self.forks.serve(node, key, log, self.air, self.wait_s)
        finally:
            os.close(key)
            os.close(log)


def open_log(logs: Path, name: str) -> int:
    path = logs / f"{name}.log"
    try:
        logs.mkdir(exist_ok=True)
        return os.open(path, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o666)
    except OSError as error:
        raise cannot_write(path, error) from None
