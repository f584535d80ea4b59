"""What a Dask worker does with a task: it hands it to a child process that serves this run alone.

A worker keeps the modules that it has imported, and outlives the run. A fresh interpreter reads the files as
they are now, and a scheme that crashes or hangs takes only that process with it.
"""

import sys
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from typing import Any

from airlink.errors import RunFailed
from airlink.host.clock import WakingClock
from airlink.host.streams import use_stand_ins
from airlink.host.system import die_with_parent, how_it_ended, start_python
from orchestrator.launchers.forks import end

_IDLE_S = 5.0  # with no task, after which a child ends, should its run have been killed
_BEAT_S = 1.0


class Died(RunFailed):
    """The child has ended before its task."""


class _Child:
    def __init__(self) -> None:
        self.line, theirs = Pipe()
        with theirs:
            self.process = start_python(__name__, str(theirs.fileno()), pass_fds=[theirs.fileno()])
        self.line.send(sys.path)
        self.tasks = 0  # begun and ended, so it is even while the child is idle

    def answer(self, patience_s: float) -> tuple[Exception | None, Any]:
        """Compiled code that holds the interpreter stops the child's own time-outs, and its beats too."""
        clock = WakingClock()
        heard_at = clock()
        while clock() - heard_at < patience_s:
            if self.line.poll(_BEAT_S):
                if answer := self.line.recv():
                    return answer[0], answer[1]
                heard_at = clock()
        text = f"A batch is stuck after {patience_s:g} s. If it is only slow, raise run.timeout_s."
        return RunFailed(text), None


# By run and thread. The kernel ends a child with the thread that has started it.
_children: dict[tuple[str, int], _Child] = {}
_dismissed: set[str] = set()  # runs whose last tasks may still be in the worker's queue
_lock = threading.Lock()


def carry_out(run: str, work: Callable[[Any], Any], task: object, patience_s: float) -> Any:
    """`work(task)`, in this thread's child for that run. One that is stuck for `patience_s` is ended."""
    key = run, threading.get_ident()
    with _lock:
        if run in _dismissed:
            raise Died("its run has ended")
        child = _children[key] = _children.get(key) or _Child()
        child.tasks += 1
    try:
        child.line.send((work, task))
        error, outcome = child.answer(patience_s)
    except (EOFError, OSError):
        end(child.process, 1)
        error = Died(f"its process {how_it_ended(child.process.returncode)}")
    child.tasks += 1
    if error:
        _end_if_idle(key, child.tasks)
        raise error
    timer = threading.Timer(_IDLE_S, _end_if_idle, (key, child.tasks))
    timer.daemon = True
    timer.start()
    return outcome


def dismiss(run: str) -> None:
    """End the run's children, whatever they are doing."""
    with _lock:
        _dismissed.add(run)
        for key in [key for key in _children if key[0] == run]:
            end(_children.pop(key).process, 0)


def _end_if_idle(key: tuple[str, int], tasks: int) -> None:
    with _lock:
        if key in _children and _children[key].tasks == tasks:
            end(_children.pop(key).process, 0)


def _serve(line: "Connection[Any, Any]") -> None:
    sys.path += [place for place in line.recv() if place not in sys.path]  # such as Dask's uploads
    turn = threading.Lock()

    def send(message: object) -> None:
        with turn:
            line.send(message)

    def beat() -> None:
        with suppress(OSError):
            while True:
                time.sleep(_BEAT_S)
                send(None)

    threading.Thread(target=beat, daemon=True).start()
    while True:
        work, task = line.recv()
        try:
            send((None, work(task)))
        except Exception as error:
            error.add_note(traceback.format_exc())
            send((error, None))


if __name__ == "__main__":
    die_with_parent()
    use_stand_ins()
    with suppress(EOFError, ConnectionError):  # a beat that its worker has left unread resets the line
        _serve(Connection(int(sys.argv[1])))
