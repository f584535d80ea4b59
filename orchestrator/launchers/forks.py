"""The other end of a fork server (`nodes.runtime.fork_server`): starting it, and asking for children."""

import json
import os
import socket
import subprocess
import threading
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, Self

from airlink.errors import RunFailed
from airlink.host.system import start_python
from nodes.loading import handoff
from nodes.loading.catalogue import Source
from nodes.wall.settings import WallSettings

_ANSWER_S = 120.0


class ForkRefused(RunFailed):
    """The system gave the fork server no new process."""


class ForkClient:
    """Threads may share it. Closing it, or the death of this process, kills every child.

    It starts the server `module`, with `options` for `subprocess.Popen`. Each request raises RunFailed if the
    server has died, or has not answered in `answer_s`.
    """

    def __init__(self, module: str, answer_s: float, **options: Any) -> None:
        self.greeting: str | None = None  # the server's, from the first request on
        self._lock = threading.Lock()
        self._control, theirs = socket.socketpair()
        self._control.settimeout(answer_s)
        self._answers = self._control.makefile("rb")
        with theirs:
            self._server = start_python(module, str(theirs.fileno()), pass_fds=[theirs.fileno()], **options)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()
        self._answers.close()
        self._control.close()
        end(self._server, 10)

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
        with handoff.as_input(source, hidden=wall and wall.hidden) as given:
            super().__init__("nodes.runtime.spawner", _ANSWER_S, stdin=given)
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


def end(process: "subprocess.Popen[bytes]", wait_s: float) -> None:
    """Give a process `wait_s` to exit, and then kill it."""
    try:
        process.wait(wait_s)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()


def piped(data: bytes) -> int:
    """An open file that holds a few bytes and has no name."""
    read, write = os.pipe()
    os.write(write, data)
    os.close(write)
    return read
