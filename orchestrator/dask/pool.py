"""Independent tasks on a Dask cluster whose workers come and go. Each is checked before it gets one.

A worker hands each task to a child process that serves this run alone, because the worker keeps the modules
that it has imported, and outlives the run. A fresh interpreter reads the files as they are now, and a scheme
that crashes or hangs takes only that process with it.

Only a few tasks are handed to Dask at a time. The others have stand-ins, by which an adaptive cluster grows.
"""

import secrets
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, Self

from airlink.errors import RunFailed
from airlink.host.resources import Memory
from orchestrator.dask.claims import StandIns
from orchestrator.dask.client import CONNECT_S, connect, import_dask, local_cluster
from orchestrator.dask.workers import check_workers, wait_for_workers, worker_threads
from orchestrator.task_processes import REMEDY, Died, Outcome, Task, TaskProcess, stuck_after

_ATTEMPTS = 3
_ASK_AGAIN_S = 60.0  # a worker that has not answered its check
_IDLE_S = 5.0  # with no task, after which a child ends, should its run have been killed


class DaskPool:
    """`entry` is the module that the tasks need. It waits `patience_s` for a first worker.

    A task may be stuck for that long, or for `timeout_s` if that is more.
    """

    def __init__(self, entry: str, patience_s: float, timeout_s: float, tell: Callable[[str], None]) -> None:
        self._entry = entry
        self._patience_s = patience_s
        self._stuck_s = stuck_after(patience_s, timeout_s)
        self._tell = tell
        self._run = secrets.token_hex(8)
        self._interrupted = False
        self._checked: dict[str, Memory] = {}
        self._asked_at: dict[str, float] = {}

    @contextmanager
    def open(self, scheduler: str | None, workers: int) -> Iterator[Self]:
        """With no `scheduler`, on a cluster of that many `workers` on this machine."""
        dask = import_dask()
        with ExitStack() as stack:
            stack.callback(setattr, sys, "unraisablehook", sys.unraisablehook)
            sys.unraisablehook = self._note_interrupt
            keys = None
            if not scheduler:
                scheduler, keys = stack.enter_context(local_cluster(workers, self._patience_s))
            self._client, _ = stack.enter_context(connect(scheduler, keys, self._patience_s, self._tell))
            self._stand_ins = StandIns(self._client, carry_out.__name__)
            self._at_first = self._usable_workers(workers)
            stack.callback(self._dismiss)
            try:
                yield self
            except (dask.KilledWorker, dask.CancelledError, OSError, ImportError) as error:
                worker_threads(self._client, self._patience_s)  # the scheduler itself may be what has gone
                why = str(error).rstrip(".") or type(error).__name__
                remedy = "Its scheduler needs Airbed, and its workers enough memory."
                raise RunFailed(f"The Dask cluster failed: {why}. {remedy}") from None

    def threads_by_memory(self) -> dict[Memory, int]:
        """Of the workers that were there when it opened."""
        threads: Counter[Memory] = Counter()
        for address, count in self._at_first.items():
            threads[self._checked[address]] += count
        return threads

    def run(self, work: Callable[[Task], Outcome], tasks: Iterable[Task]) -> Iterator[tuple[Task, Outcome]]:
        """Each task with its outcome, as they finish."""
        listed = list(tasks)
        queue = list(reversed(range(len(listed))))
        running: dict[Future[Outcome], tuple[int, set[str]]] = {}  # with the workers that may take it
        deaths: Counter[int] = Counter()

        def again(number: int, why: object) -> None:
            deaths[number] += 1
            if deaths[number] == _ATTEMPTS:
                raise RunFailed(f"A batch was tried {_ATTEMPTS} times on the Dask cluster. {why}")
            queue.append(number)

        while queue or running:
            if self._interrupted:
                raise KeyboardInterrupt
            usable = self._usable_workers(len(queue))
            for future, (number, allowed) in list(running.items()):
                if allowed.isdisjoint(usable) and future.cancel():
                    del running[future]
                    again(number, f"Its worker has gone. {REMEDY}")
            while queue and len(running) < 2 * sum(usable.values()):
                number = queue.pop()
                executor = self._client.get_executor(pure=False, workers=list(usable))
                future = executor.submit(carry_out, self._run, work, listed[number], self._stuck_s)
                running[future] = number, {*usable}
            self._stand_ins.keep(len(queue))
            for future in wait(running, 1, FIRST_COMPLETED).done:
                number, _ = running.pop(future)
                if isinstance(error := future.exception(), Died):  # perhaps with its worker
                    again(number, error)
                else:
                    yield listed[number], future.result()

    def _note_interrupt(self, dropped: "sys.UnraisableHookArgs") -> None:
        """Python drops a Ctrl-C that comes while a finalizer runs, as one does for each of Dask's futures."""
        if dropped.exc_type is KeyboardInterrupt:
            self._interrupted = True
        else:
            sys.__unraisablehook__(dropped)

    def _dismiss(self) -> None:
        """End the workers' child processes. Those that this cannot reach end by themselves."""
        with suppress(Exception):
            there = list(self._checked.keys() & self._client.nthreads(callback_timeout=2).keys())
            self._client.run(end_children, self._run, workers=there, on_error="ignore", callback_timeout=2)

    def _usable_workers(self, waiting: int) -> dict[str, int]:
        """The threads of each worker that has passed its check, once there is one for the `waiting` tasks."""
        deadline = time.monotonic() + self._patience_s

        def ask(_: object = None) -> None:
            self._stand_ins.keep(max(waiting, 1))

        while True:
            threads = worker_threads(self._client, self._patience_s)
            long_ago = time.monotonic() - (_ASK_AGAIN_S if self._checked.keys() & threads else 0)
            unchecked = threads.keys() - self._checked
            if due := {one for one in unchecked if self._asked_at.get(one, long_ago) <= long_ago}:
                ask()  # or a cluster would find them idle while they are checked
                self._checked |= check_workers(self._client, due, self._entry, CONNECT_S)
                threads = worker_threads(self._client, self._patience_s)
                for silent in sorted((due & threads.keys()) - self._checked.keys() - self._asked_at.keys()):
                    self._tell(f"The worker {silent} has not answered, and gets no task until it does.")
                self._asked_at |= dict.fromkeys(due, time.monotonic())
            if usable := {address: count for address, count in threads.items() if address in self._checked}:
                return usable
            if time.monotonic() > deadline:
                raise RunFailed(f"No worker of the Dask cluster has answered for {self._patience_s:g} s.")
            wait_for_workers(self._client, None, self._patience_s, self._tell, ask)


# By run and thread. The kernel ends a child with the thread that has started it.
_children: dict[tuple[str, int], TaskProcess] = {}
_idle: dict[tuple[str, int], threading.Timer] = {}  # each is to end a child that has no task
_dismissed: set[str] = set()  # runs whose last tasks may still be in the worker's queue
_lock = threading.Lock()


def carry_out(run: str, work: Callable[[Any], Any], task: object, patience_s: float) -> Any:
    """`work(task)`, in this thread's child for that run. One that is stuck for `patience_s` is ended."""
    key = run, threading.get_ident()
    with _lock:
        if run in _dismissed:
            raise Died("Its run has ended.")
        if timer := _idle.pop(key, None):
            timer.cancel()
        own = _children[key] = _children.get(key) or TaskProcess()
    try:
        outcome = own.call(work, task, patience_s=patience_s)
    except Exception:
        _children.pop(key, own).end()
        raise
    timer = _idle[key] = threading.Timer(_IDLE_S, _end_if_idle, [key])
    timer.daemon = True
    timer.start()
    return outcome


def end_children(run: str) -> None:
    """End the run's children, whatever they are doing."""
    with _lock:
        _dismissed.add(run)
        for key, own in list(_children.items()):
            if key[0] == run:
                _children.pop(key, own).end()


def _end_if_idle(key: tuple[str, int]) -> None:
    with _lock:
        if _idle.pop(key, None) and (own := _children.pop(key, None)):
            own.end()
