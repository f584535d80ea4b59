"""A process that forks children on request: live nodes, or the audit's replays.

It has imported what they need, so a child starts in milliseconds and shares those pages. It passes a child's
open files on unread. When its control socket closes, it kills every child and returns.

It first writes a greeting. Then each request is one JSON object, and gets one line of JSON back.
`orchestrator.launchers.processes` is the other end.
"""

import gc
import json
import os
import signal
import socket
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, NoReturn

from airlink.host.system import die_with_parent, kill_group

Child = Callable[[dict[str, Any], list[int]], int]  # from its arguments and its files to its exit status


class ForkServer:
    def __init__(self, control: int, child: Child) -> None:
        self._control = socket.socket(fileno=control)
        self._child = child
        self._children: set[int] = set()  # not yet reaped, so each id is still its child's

    def serve(self, greeting: str = "") -> None:
        gc.freeze()  # so that a child's collector does not touch, and copy, the shared pages
        try:
            with suppress(ConnectionError):
                self._answer(greeting)
                while (received := socket.recv_fds(self._control, 1 << 16, 4))[0]:
                    self._answer(self._act(json.loads(received[0]), received[1]))
        finally:
            for pid in self._children:
                _kill(pid)
            for pid in self._children:
                os.waitpid(pid, 0)
            self._control.close()

    def _answer(self, value: object) -> None:
        self._control.sendall(json.dumps(value).encode() + b"\n")

    def _act(self, request: dict[str, Any], files: list[int]) -> object:
        if request["do"] == "start":
            return self._start(request["arguments"], files)
        if request["do"] == "reap":
            return list(self._reap())
        if (pid := request["pid"]) not in self._children:
            return None
        if request["signal"] != signal.SIGKILL:
            os.kill(pid, request["signal"])
            return None
        _kill(pid)
        self._children.remove(pid)
        return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])

    def _start(self, arguments: dict[str, Any], files: list[int]) -> object:
        parent = os.getpid()
        try:
            if (pid := os.fork()) == 0:
                self._become_child(parent, arguments, files)
        except OSError as error:
            return {"error": error.strerror}
        finally:
            for file in files:
                os.close(file)
        self._children.add(pid)
        return pid

    def _become_child(self, parent: int, arguments: dict[str, Any], files: list[int]) -> NoReturn:
        status = 1
        try:
            self._control.close()
            die_with_parent(parent)
            status = self._child(arguments, files)
        except BaseException:
            traceback.print_exc()
        finally:
            try:
                sys.stdout.flush()
            finally:
                os._exit(status)

    def _reap(self) -> Iterator[tuple[int, int]]:
        """Each child that has ended since the last time, with its exit status."""
        while self._children and (found := os.waitpid(-1, os.WNOHANG))[0]:
            pid, status = found
            if pid in self._children:  # and not the wall's broker
                self._children.remove(pid)
                yield pid, os.waitstatus_to_exitcode(status)


def _kill(pid: int) -> None:
    """With its process group, if it has made one."""
    os.kill(pid, signal.SIGKILL)
    kill_group(pid)
