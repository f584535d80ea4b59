"""A process that starts children on request: live nodes, or the audit's replays.

A server is a function that imports what its children need, and then calls `ForkServer.serve`. So a child
starts in milliseconds and shares those pages. The server passes a child's open files on unread. When its
control socket closes, it kills every child and returns.

Where a fork is not safe, `serve_fresh` answers the same requests. Each child is then a fresh interpreter that
runs the server's function for itself, with a `Start` in place of the socket.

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
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NoReturn

from airlink.host import child
from airlink.host.descendants import adopt_orphans, end_descendants, ending_descendants
from airlink.host.system import die_with_parent, kill_group


@dataclass(frozen=True)
class Start:
    """What a child is asked to be."""

    arguments: dict[str, Any]
    files: list[int]


class ForkServer:
    """`be_child` gives a child's exit status. Children that are not `walled` can start programs."""

    def __init__(self, control: int | Start, be_child: Callable[[Start], int], walled: bool) -> None:
        self._control = control if isinstance(control, Start) else socket.socket(fileno=control)
        self._be_child = be_child
        self._walled = walled

    def serve(self, greeting: str = "") -> None:
        if isinstance(self._control, Start):
            self._live_as_child(self._control)
        gc.freeze()  # so that a child's collector does not touch, and copy, the shared pages
        _Parent(self._control, partial(self._fork, self._control), self._walled).serve(greeting)

    def _fork(self, control: socket.socket, start: Start) -> int:
        parent = os.getpid()
        if (pid := os.fork()) == 0:
            control.close()
            die_with_parent(parent)
            self._live_as_child(start)
        return pid

    def _live_as_child(self, start: Start) -> NoReturn:
        """No thread or atexit hook of a scheme is waited for."""
        status = 1
        try:
            status = self._be_child(start)
        except BaseException:
            traceback.print_exc()
        finally:
            try:
                if not self._walled:
                    end_descendants()
                sys.stdout.flush()
            finally:
                os._exit(status)


def serve_fresh(control: int, server: str, arguments: list[Any]) -> None:
    def launch(start: Start) -> int:
        process = child.start(server, start, *arguments, pass_fds=start.files)
        process.returncode = 0  # `_Parent` waits for it, so `subprocess` must not
        return process.pid

    _Parent(socket.socket(fileno=control), launch, walled=False).serve("")


class _Parent:
    """`launch` starts a child, and gives its process id."""

    def __init__(self, control: socket.socket, launch: Callable[[Start], int], walled: bool) -> None:
        self._control = control
        self._launch = launch
        self._walled = walled
        self._children: set[int] = set()  # not yet reaped, so each id is still its child's

    def serve(self, greeting: str) -> None:
        if not self._walled:
            adopt_orphans()
        try:
            with suppress(ConnectionError):
                self._answer(greeting)
                while (received := socket.recv_fds(self._control, 1 << 16, 4))[0]:
                    self._answer(self._act(json.loads(received[0]), received[1]))
        finally:
            with self._with_all_below(os.getpid()):
                for pid in self._children:
                    _kill(pid)
                for pid in self._children:
                    os.waitpid(pid, 0)
            if not self._walled:
                end_descendants()  # those of a child that was ending by itself
            self._control.close()

    def _with_all_below(self, pid: int) -> AbstractContextManager[None]:
        return nullcontext() if self._walled else ending_descendants(pid)

    def _answer(self, value: object) -> None:
        self._control.sendall(json.dumps(value).encode() + b"\n")

    def _act(self, request: dict[str, Any], files: list[int]) -> object:
        if request["do"] == "start":
            return self._start(Start(request["arguments"], files))
        if request["do"] == "reap":
            return list(self._reap())
        if (pid := request["pid"]) not in self._children:
            return None
        if request["signal"] != signal.SIGKILL:
            os.kill(pid, request["signal"])
            return None
        self._children.remove(pid)
        with self._with_all_below(pid):
            _kill(pid)
            return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])

    def _start(self, start: Start) -> object:
        try:
            pid = self._launch(start)
        except OSError as error:
            return {"error": error.strerror}
        finally:
            for file in start.files:
                os.close(file)
        self._children.add(pid)
        return pid

    def _reap(self) -> Iterator[tuple[int, int]]:
        """Each child that has ended since the last time, with its exit status."""
        while self._children and (found := os.waitpid(-1, os.WNOHANG))[0]:
            pid, status = found
            if pid in self._children:  # and not the wall's broker, or an orphan
                self._children.remove(pid)
                yield pid, os.waitstatus_to_exitcode(status)


def _kill(pid: int) -> None:
    """With its process group, if it has made one."""
    os.kill(pid, signal.SIGKILL)
    kill_group(pid)
