"""A handle on the clean parent that nodes are forked from (`nodes.spawner`)."""

import json
import os
import socket
import subprocess
from typing import Any, Self

from airlink.errors import RunFailed
from airlink.system import start_python

_ANSWER_S = 120.0


class Forks:
    """Closing it, or the death of this process, kills every child."""

    def __init__(self) -> None:
        self._control, theirs = socket.socketpair()
        self._control.settimeout(_ANSWER_S)
        self._answers = self._control.makefile("rb")
        with theirs:
            self._parent = start_python(
                "nodes.spawner", str(theirs.fileno()), pass_fds=[theirs.fileno()], stdin=subprocess.DEVNULL
            )
        self._pids: dict[str, int] = {}
        self._names: dict[int, str] = {}
        self._ended: dict[str, int] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._answers.close()
        self._control.close()
        end(self._parent, 10)

    def serve(self, name: str, key: int, log: int, air: str, scheme: str | None, wait_s: float) -> int:
        """Start a node that reads its credentials from the open file `key`. Returns its process id."""
        return self._fork(
            {"do": "serve", "name": name, "air": air, "scheme": scheme, "wait_s": wait_s}, [log, key]
        )

    def signal(self, name: str, number: int) -> None:
        """Signal a child that is still there. SIGKILL returns when it has gone."""
        self._ask({"do": "signal", "pid": self._pids[name], "signal": number}, [])

    def ended(self) -> dict[str, int]:
        """The exit status of each child that has ended by itself."""
        statuses = self._ask({"do": "reap"}, [])
        self._ended |= {
            name: status
            for pid, status in statuses.items()
            if self._pids[name := self._names[int(pid)]] == int(pid)  # else a later child has that name
        }
        return self._ended

    def _fork(self, request: dict[str, Any], files: list[int]) -> int:
        pid = self._ask(request, files)
        if not isinstance(pid, int):
            raise RunFailed(
                f"Cannot start {request['name']}: {pid['error']}. Check `ulimit -u` and free memory."
            )
        self._pids[request["name"]], self._names[pid] = pid, request["name"]
        self._ended.pop(request["name"], None)
        return pid

    def _ask(self, request: dict[str, Any], files: list[int]) -> Any:
        try:
            socket.send_fds(self._control, [json.dumps(request).encode()], files)
            return json.loads(self._answers.readline())
        except (OSError, ValueError):
            raise RunFailed("The process that the nodes are forked from has died.") from None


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
