"""What a Dask worker does with a task: it hands it to a child process that serves this run alone.

A worker keeps the modules that it has imported, and outlives the run. A fresh interpreter reads the files as
they are now, and a scheme that crashes or hangs takes only that process with it.
"""

import sys
import threading
import traceback
from collections.abc import Callable
from contextlib import suppress
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from typing import Any

from airlink.errors import RunFailed
from airlink.host.streams import use_stand_ins
from airlink.host.system import die_with_parent, how_it_ended, start_python
from orchestrator.launchers.forks import end

_IDLE_S = 5.0  # with no task, after which a child ends, should its run have been killed


class Died(RunFailed):
    """The child has ended before its task."""


class _Child:
    def __init__(self) -> None:
        self.line, theirs = Pipe()
        with theirs:
            self.process = start_python(__name__, str(theirs.fileno()), pass_fds=[theirs.fileno()])
        self.line.send(sys.path)
        self.tasks = 0  # begun and ended, so it is even while the child is idle


# By run and thread. The kernel ends a child with the thread that has started it.
_children: dict[tuple[str, int], _Child] = {}
_lock = threading.Lock()


def carry_out(run: str, work: Callable[[Any], Any], task: object) -> Any:
    """`work(task)`, in this thread's child for that run."""
    key = run, threading.get_ident()
    with _lock:
        child = _children[key] = _children.get(key) or _Child()
        child.tasks += 1
    try:
        child.line.send((work, task))
        error, outcome = child.line.recv()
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
        for key in [key for key in _children if key[0] == run]:
            end(_children.pop(key).process, 0)


def _end_if_idle(key: tuple[str, int], tasks: int) -> None:
    with _lock:
        if key in _children and _children[key].tasks == tasks:
            end(_children.pop(key).process, 0)


def _serve(line: "Connection[Any, Any]") -> None:
    sys.path += [place for place in line.recv() if place not in sys.path]  # such as Dask's uploads
    while True:
        work, task = line.recv()
        try:
            line.send((None, work(task)))
        except Exception as error:
            error.add_note(traceback.format_exc())
            line.send((error, None))


if __name__ == "__main__":
    die_with_parent()
    use_stand_ins()
    with suppress(EOFError, BrokenPipeError):
        _serve(Connection(int(sys.argv[1])))
