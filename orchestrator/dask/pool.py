"""Independent tasks on a Dask cluster whose workers come and go. Each is checked before it gets one.

A worker hands each task to a child process that serves this run alone, because the worker keeps the modules
that it has imported, and outlives the run. A fresh interpreter reads the files as they are now, and a scheme
that crashes or hangs takes only that process with it.
"""

import secrets
import sys
import threading
import time
import traceback
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import ExitStack, contextmanager, suppress
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from typing import Any, TypeVar

from airlink.errors import RunFailed
from airlink.host import child
from airlink.host.clock import WakingClock
from airlink.host.system import how_it_ended
from orchestrator.dask import local
from orchestrator.dask.client import (
    CONNECT_S,
    check_workers,
    connect,
    import_dask,
    wait_for_workers,
    worker_threads,
)

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")
_ATTEMPTS = 3
_ASK_AGAIN_S = 60.0  # a worker that has not answered its check
_IDLE_S = 5.0  # with no task, after which a child ends, should its run have been killed
_BEAT_S = 1.0


@contextmanager
def open_pool(
    entry: str,
    scheduler: str | None,
    workers: int,
    patience_s: float,
    timeout_s: float,
    tell: Callable[[str], None],
) -> Iterator["DaskPool"]:
    """With no `scheduler`, on a cluster of that many `workers` on this machine."""
    dask = import_dask()
    with ExitStack() as stack:
        keys = None
        if not scheduler:
            scheduler, keys = stack.enter_context(local.cluster(workers, patience_s))
        client, _ = stack.enter_context(connect(scheduler, keys, patience_s, tell))
        pool = DaskPool(client, entry, patience_s, timeout_s, tell)
        stack.callback(pool.dismiss)
        try:
            yield pool
        except (dask.KilledWorker, dask.CancelledError, OSError, ImportError) as error:
            worker_threads(client, patience_s)  # the scheduler itself may be what has gone
            why = str(error).rstrip(".") or type(error).__name__
            raise RunFailed(
                f"The Dask cluster failed: {why}. Its scheduler needs Airbed, and its workers enough memory."
            ) from None


class DaskPool:
    """`entry` is the module that the tasks need. Making it waits `patience_s` for a first worker.

    A task may be stuck for that long, or for `timeout_s` if that is more.
    """

    def __init__(
        self, client: Any, entry: str, patience_s: float, timeout_s: float, tell: Callable[[str], None]
    ) -> None:
        self._client = client
        self._entry = entry
        self._patience_s = patience_s
        self._stuck_s = max(patience_s, timeout_s, CONNECT_S)
        self._tell = tell
        self._run = secrets.token_hex(8)
        self._checked: set[str] = set()
        self._asked_at: dict[str, float] = {}
        self._usable_workers()

    def run(self, work: Callable[[Task], Outcome], tasks: Iterable[Task]) -> Iterator[tuple[Task, Outcome]]:
        """Each task with its outcome, as they finish."""
        listed = list(tasks)
        queue = list(reversed(range(len(listed))))
        running: dict[Future[Outcome], tuple[int, set[str]]] = {}  # with the workers that may take it
        deaths: Counter[int] = Counter()

        def again(number: int, why: object) -> None:
            deaths[number] += 1
            if deaths[number] == _ATTEMPTS:
                raise RunFailed(
                    f"A batch was tried {_ATTEMPTS} times on the Dask cluster, and {why}. If the scheme has "
                    "crashed it, --backend processes names the node. Else try a smaller --batch."
                )
            queue.append(number)

        while queue or running:
            usable = self._usable_workers()
            for future, (number, allowed) in list(running.items()):
                if allowed.isdisjoint(usable) and future.cancel():
                    del running[future]
                    again(number, "its workers have gone")
            while queue and len(running) < 2 * sum(usable.values()):
                number = queue.pop()
                executor = self._client.get_executor(pure=False, workers=list(usable))
                future = executor.submit(carry_out, self._run, work, listed[number], self._stuck_s)
                running[future] = number, {*usable}
            for future in wait(running, 1, FIRST_COMPLETED).done:
                number, _ = running.pop(future)
                if isinstance(error := future.exception(), Died):  # perhaps with its worker
                    again(number, error)
                else:
                    yield listed[number], future.result()

    def dismiss(self) -> None:
        """End the workers' child processes. Those that this cannot reach end by themselves."""
        with suppress(Exception):
            there = list(self._checked & self._client.nthreads(callback_timeout=2).keys())
            self._client.run(end_children, self._run, workers=there, on_error="ignore", callback_timeout=2)

    def _usable_workers(self) -> dict[str, int]:
        """The threads of each worker that has passed its check, once there is one."""
        deadline = time.monotonic() + self._patience_s
        while True:
            threads = worker_threads(self._client, self._patience_s)
            long_ago = time.monotonic() - (_ASK_AGAIN_S if self._checked & threads.keys() else 0)
            unchecked = threads.keys() - self._checked
            self._check({one for one in unchecked if self._asked_at.get(one, long_ago) <= long_ago})
            if usable := {address: count for address, count in threads.items() if address in self._checked}:
                return usable
            if time.monotonic() > deadline:
                raise RunFailed(f"No worker of the Dask cluster has answered for {self._patience_s:g} s.")
            wait_for_workers(self._client, None, self._patience_s, self._tell)

    def _check(self, addresses: set[str]) -> None:
        if not addresses:
            return
        self._checked |= check_workers(self._client, addresses, self._entry, CONNECT_S)
        for silent in sorted(addresses - self._checked - self._asked_at.keys()):
            self._tell(f"The worker {silent} has not answered, and gets no task until it does.")
        self._asked_at |= dict.fromkeys(addresses, time.monotonic())


class Died(RunFailed):
    """The child has ended before its task."""


class _TaskProcess:
    def __init__(self) -> None:
        self.line, theirs = Pipe()
        with theirs:
            files = [theirs.fileno()]
            self.process = child.start(f"{__name__}:_serve", *files, list(map(str, sys.path)), pass_fds=files)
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
_children: dict[tuple[str, int], _TaskProcess] = {}
_dismissed: set[str] = set()  # runs whose last tasks may still be in the worker's queue
_lock = threading.Lock()


def carry_out(run: str, work: Callable[[Any], Any], task: object, patience_s: float) -> Any:
    """`work(task)`, in this thread's child for that run. One that is stuck for `patience_s` is ended."""
    key = run, threading.get_ident()
    with _lock:
        if run in _dismissed:
            raise Died("its run has ended")
        own = _children[key] = _children.get(key) or _TaskProcess()
        own.tasks += 1
    try:
        own.line.send((work, task))
        error, outcome = own.answer(patience_s)
    except (EOFError, OSError):
        child.end(own.process, 1)
        error = Died(f"its process {how_it_ended(own.process.returncode)}")
    own.tasks += 1
    if error:
        _end_if_idle(key, own.tasks)
        raise error
    timer = threading.Timer(_IDLE_S, _end_if_idle, (key, own.tasks))
    timer.daemon = True
    timer.start()
    return outcome


def end_children(run: str) -> None:
    """End the run's children, whatever they are doing."""
    with _lock:
        _dismissed.add(run)
        for key in [key for key in _children if key[0] == run]:
            child.end(_children.pop(key).process, 0)


def _end_if_idle(key: tuple[str, int], tasks: int) -> None:
    with _lock:
        if key in _children and _children[key].tasks == tasks:
            child.end(_children.pop(key).process, 0)


def _serve(file: int, search_path: list[str]) -> None:
    line = Connection(file)
    sys.path += [place for place in search_path if place not in sys.path]  # such as Dask's uploads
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
    with suppress(EOFError, ConnectionError):  # a beat that its worker has left unread resets the line
        while True:
            work, task = line.recv()
            try:
                send((None, work(task)))
            except Exception as error:
                error.add_note(traceback.format_exc())
                send((error, None))
