"""Child processes that carry out one task after another: on this machine, or for a Dask worker.

A scheme that crashes or hangs takes only such a process with it. Each ends with its parent.
"""

import math
import multiprocessing
import operator
import os
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, suppress
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import Any, TypeVar

from airlink.errors import RunFailed
from airlink.host import child
from airlink.host.system import WakingClock, die_with_parent, how_it_ended

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")
REMEDY = "If the scheme has crashed it, --backend processes names the node. Else try a smaller --batch."
_BEAT_S = 1.0


class Died(RunFailed):
    """The process has ended before its task."""


class TaskProcess:
    """A fork that calls `work` with each task. With no `work`, a fresh interpreter that is sent functions."""

    def __init__(self, work: Callable[..., object] | None = None) -> None:
        self.line, theirs = multiprocessing.Pipe()
        self._process: BaseProcess | child.Process
        with theirs:
            if work:
                forking = multiprocessing.get_context("fork")
                self._process = forking.Process(target=self._be_fork, args=(theirs, work, os.getpid()))
                self._process.start()
            else:
                files = [theirs.fileno()]
                path = list(map(str, sys.path))
                self._process = child.start(f"{__name__}:_be_fresh", *files, path, pass_fds=files)

    def send(self, *task: object) -> None:
        with suppress(OSError):  # `receive` says why it has gone
            self.line.send(task)

    def receive(self) -> list[Any]:
        """The outcome, or nothing if only a beat has come. Raises what the task has raised, or Died."""
        try:
            received: list[Any] | Exception = self.line.recv()
        except (EOFError, OSError):
            raise Died(f"A worker process {how_it_ended(self.end(1))}. {REMEDY}") from None
        if isinstance(received, Exception):
            raise received
        return received

    def call(self, *task: object, patience_s: float = math.inf) -> Any:
        """Compiled code that holds the interpreter stops the child's own time-outs, and its beats too."""
        self.send(*task)
        silence = WakingClock()
        while silence() < patience_s:
            if self.line.poll(_BEAT_S):
                if received := self.receive():
                    return received[0]
                silence = WakingClock()
        raise RunFailed(f"A batch is stuck after {patience_s:g} s. If it is only slow, raise run.timeout_s.")

    def end(self, wait_s: float = 0) -> int:
        """Give it `wait_s` to exit, and then kill it. Returns its exit status."""
        if not isinstance(self._process, BaseProcess):
            return child.end(self._process, wait_s)
        self._process.join(wait_s)
        self._process.kill()
        self._process.join()
        return self._process.exitcode or 0

    def _be_fork(self, line: Connection, work: Callable[..., object], parent: int) -> None:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        die_with_parent(parent)
        self.line.close()
        with suppress(OSError):  # multiprocessing has closed it, and breakpoint() needs it
            sys.stdin = os.fdopen(0, closefd=False)
        _serve(line, work)


def _be_fresh(file: int, search_path: list[str]) -> None:
    sys.path += [place for place in search_path if place not in sys.path]  # such as Dask's uploads
    _serve(Connection(file), operator.call)


def _serve(line: Connection, work: Callable[..., object]) -> None:
    parent = os.getppid()
    turn = threading.Lock()

    def send(message: object) -> None:
        with turn:
            line.send(message)

    def beat() -> None:
        with suppress(OSError):
            while os.getppid() == parent:  # only Linux kills it with its parent
                time.sleep(_BEAT_S)
                send([])
        os._exit(1)

    threading.Thread(target=beat, daemon=True).start()
    with suppress(EOFError, ConnectionError):  # a beat that the parent has left unread resets the line
        while True:
            task = line.recv()
            try:
                send([work(*task)])
            except Exception as error:
                error.add_note(traceback.format_exc())
                send(error)


class LocalPool(ExitStack):
    """A context manager: that many forks, of which the death of one fails the run, or else this process."""

    def __init__(self, forks: int) -> None:
        super().__init__()
        self._forks = forks

    def run(self, work: Callable[[Task], Outcome], tasks: Iterable[Task]) -> Iterator[tuple[Task, Outcome]]:
        """Each task with its outcome, as they finish."""
        if not self._forks:
            yield from ((task, work(task)) for task in tasks)
            return
        queue = list(tasks)[::-1]
        running: dict[object, tuple[TaskProcess, Task]] = {}  # by line

        def employ(fork: TaskProcess) -> None:
            if queue:
                fork.send(queue[-1])
                running[fork.line] = fork, queue.pop()

        for _ in range(self._forks):
            fork = TaskProcess(work)
            self.callback(fork.end)
            employ(fork)
        while running:
            for line in wait([fork.line for fork, _ in running.values()]):
                fork, task = running[line]
                if received := fork.receive():
                    del running[line]
                    employ(fork)  # first, so that it works while the caller does
                    yield task, received[0]
