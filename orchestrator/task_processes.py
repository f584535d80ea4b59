"""Child processes that carry out one task after another: on this machine, or for a Dask worker.

A scheme that crashes or hangs takes only such a process with it. Each ends with its parent, and the programs
that it has started end when it is ended.
"""

import gc
import math
import multiprocessing
import operator
import os
import signal
import subprocess
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import Any, ClassVar, NoReturn, TypeVar

from airlink.errors import RunFailed
from airlink.host import child
from airlink.host.descendants import adopt_orphans, end_descendants, ending_descendants
from airlink.host.startup import can_fork
from airlink.host.system import WakingClock, die_with_parent, how_it_ended
from nodes.runtime import leftovers

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")
REMEDY = "If the scheme has crashed it, --backend processes names the node. Else try a smaller --batch."
_BEAT_S = 1.0
_LEAST_PATIENCE_S = 10.0
_BEATS_TO_COLLECT = 10  # there are none while the collector itself works, only while a finalizer waits


class Died(RunFailed):
    """The process has ended before its task."""


@dataclass(frozen=True)
class _News:
    value: object


class TaskProcess:
    """A process that calls `work` with each task. With no `work`, a fresh interpreter that is sent functions.

    It is a fork where that is safe. Elsewhere `work` is sent to a fresh interpreter, which must be able to
    import it. The caller's own script is never imported.
    """

    def __init__(self, work: Callable[..., object] | None = None) -> None:
        self.line, theirs = multiprocessing.Pipe()
        self.told: Callable[[Any], None] = lambda news: None  # gets what a task gives to `tell`
        self._process: BaseProcess | child.Process
        self._silence = WakingClock()
        with theirs, ExitStack() as stack:
            if work and can_fork():
                forking = multiprocessing.get_context("fork")
                self._process = forking.Process(target=self._be_fork, args=(theirs, work, os.getpid()))
                self._process.start()
                return
            files = [theirs.fileno()]
            if work and sys.__stdin__:  # breakpoint() needs it
                files.append(os.dup(0))
                stack.callback(os.close, files[-1])
            self._process = child.start(f"{__name__}:_be_fresh", files, [*map(str, sys.path)], pass_fds=files)
        self.send(work or operator.call)

    def send(self, *task: object) -> None:
        with suppress(OSError):  # `receive` says why it has gone
            self.line.send(task)
        self._silence = WakingClock()

    def receive(self) -> list[Any]:
        """The outcome, or nothing if only a beat or news has come. Raises what the task has, or Died."""
        try:
            received: list[Any] | _News | Exception = self.line.recv()
        except (EOFError, OSError):
            raise Died(f"A worker process {how_it_ended(self.end(1))}. {REMEDY}") from None
        self._silence = WakingClock()
        if isinstance(received, Exception):
            raise received
        if isinstance(received, _News):
            self.told(received.value)
            return []
        return received

    def check_alive(self, patience_s: float) -> None:
        """Compiled code that holds the interpreter stops the child's own time-outs, and its beats too."""
        if self._silence() >= patience_s:
            raise RunFailed(
                f"A batch is stuck after {patience_s:g} s. If it is only slow, raise run.timeout_s."
            )

    def call(self, *task: object, patience_s: float = math.inf) -> Any:
        self.send(*task)
        while True:
            if not self.line.poll(_BEAT_S):
                self.check_alive(patience_s)
            elif received := self.receive():
                return received[0]

    def end(self, wait_s: float = 0) -> int:
        """Give it `wait_s` to exit, and then kill it. Returns its exit status."""
        if self._wait(wait_s) is None:
            assert self._process.pid
            with ending_descendants(self._process.pid):
                self._process.kill()
                self._wait(None)
        return self._wait(None) or 0

    def _wait(self, wait_s: float | None) -> int | None:
        """Its exit status, if it has ended in that time."""
        if isinstance(self._process, BaseProcess):
            self._process.join(wait_s)
            return self._process.exitcode
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(wait_s)
        return self._process.returncode

    def _be_fork(self, line: Connection, work: Callable[..., object], parent: int) -> None:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        die_with_parent(parent)
        self.line.close()
        with suppress(OSError):  # multiprocessing has closed it, and breakpoint() needs it
            sys.stdin = os.fdopen(0, closefd=False)
        _Worker(line).serve(work)


def stuck_after(join_timeout_s: float, timeout_s: float) -> float:
    """The silence of a child that no run's own time-out explains."""
    return max(join_timeout_s, timeout_s, _LEAST_PATIENCE_S)


def tell(news: object) -> None:
    """For a task: pass this to its `TaskProcess` now."""
    _Worker.here.send(_News(news))


def _be_fresh(files: list[int], search_path: list[str]) -> None:
    sys.path += [place for place in search_path if place not in sys.path]  # such as Dask's uploads
    line = Connection(files[0])
    for stdin in files[1:]:
        os.dup2(stdin, 0)
    with suppress(EOFError, ConnectionError):
        _Worker(line).serve(*line.recv())


class _Worker:
    """The child's end of the line."""

    here: ClassVar["_Worker"]

    def __init__(self, line: Connection) -> None:
        _Worker.here = self
        self._line = line
        self._turn = threading.Lock()
        self._collector: int | None = None  # the thread that is collecting garbage
        self._beats_in_collection = 0

    def serve(self, work: Callable[..., object]) -> NoReturn:
        adopt_orphans()
        os.set_inheritable(self._line.fileno(), False)  # a scheme's child would hide this process's death
        os.register_at_fork(after_in_child=self._line.close)
        gc.callbacks.append(self._note_collection)
        threading.Thread(target=self._beat, args=(os.getppid(),), daemon=True).start()
        with suppress(EOFError, ConnectionError):  # a beat that the parent has left unread resets the line
            while True:
                task = self._line.recv()
                try:
                    self.send([work(*task)])
                except Exception as error:
                    error.add_note(traceback.format_exc())
                    self.send(error)
        leave()

    def send(self, message: object) -> None:
        with self._turn:
            self._line.send(message)

    def _note_collection(self, phase: str, _: object) -> None:
        self._collector = threading.get_ident() if phase == "start" else None
        self._beats_in_collection = 0

    def _beat(self, parent: int) -> None:
        with suppress(OSError):
            while os.getppid() == parent:  # only Linux kills it with its parent
                time.sleep(_BEAT_S)
                self.send(self._blocked_collection() or [])
        leave()

    def _blocked_collection(self) -> RunFailed | None:
        """A scheme's object that refers to itself is freed by the collector, in any thread, at any time."""
        self._beats_in_collection += 1
        if self._beats_in_collection != _BEATS_TO_COLLECT or (thread := self._collector) is None:
            return None
        where = "".join(traceback.format_stack(sys._current_frames().get(thread), 2)).rstrip()
        return RunFailed(f"{leftovers.BLOCKS}. {leftovers.REMEDY} It is at:\n{where}")


def leave() -> NoReturn:
    """End this child, with the programs that a scheme has started. No thread or atexit hook is waited for."""
    try:
        end_descendants()
    finally:
        os._exit(0)


class LocalPool(ExitStack):
    """A context manager: that many processes, or else this one.

    The run fails if one of them dies, or is silent for `patience_s`.
    """

    def __init__(self, processes: int, patience_s: float = math.inf) -> None:
        super().__init__()
        self._processes = processes
        self._patience_s = patience_s

    def run(self, work: Callable[[Task], Outcome], tasks: Iterable[Task]) -> Iterator[tuple[Task, Outcome]]:
        """Each task with its outcome, as they finish."""
        if not self._processes:
            yield from ((task, work(task)) for task in tasks)
            return
        queue = list(tasks)[::-1]
        running: dict[TaskProcess, Task] = {}

        def employ(worker: TaskProcess) -> None:
            if queue:
                worker.send(queue[-1])
                running[worker] = queue.pop()

        workers = []
        for _ in range(self._processes):  # all before the first task, which a fresh one is slow to take
            workers.append(TaskProcess(work))
            self.callback(workers[-1].end)
        for worker in workers:
            employ(worker)
        while running:
            ready = wait([worker.line for worker in running], _BEAT_S)
            for worker in list(running):
                if worker.line not in ready:
                    worker.check_alive(self._patience_s)
                elif received := worker.receive():
                    task = running.pop(worker)
                    employ(worker)  # first, so that it works while the caller does
                    yield task, received[0]
