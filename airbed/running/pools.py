"""Spreading batches over worker processes, on this machine or on a Dask cluster."""

import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from typing import TypeVar

from airbed.config.scenario import Scenario
from airlink.errors import RunFailed
from airlink.host.system import how_it_ended
from nodes.loading.catalogue import BUILT_IN
from orchestrator.launchers.dask.client import CONNECT_S, connect, import_dask, local_cluster

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")


class Pool:
    """`capacity` says how many tasks to keep under way; it is 0 while there are no workers."""

    def __init__(self, executor: Executor | None, capacity: Callable[[], int], patience_s: float = 0) -> None:
        self._executor = executor
        self._capacity = capacity
        self._patience_s = patience_s

    def run(self, work: Callable[[Task], Outcome], tasks: Iterable[Task]) -> Iterator[tuple[Task, Outcome]]:
        """Each task with its outcome, as they finish."""
        if self._executor is None:
            yield from ((task, work(task)) for task in tasks)
            return
        queue = list(tasks)[::-1]
        staffed_at = time.monotonic()
        running: dict[Future[Outcome], Task] = {}
        while queue or running:
            if capacity := self._capacity():
                staffed_at = time.monotonic()
            elif time.monotonic() - staffed_at > self._patience_s:
                raise RunFailed(f"The Dask cluster has had no worker for {self._patience_s:g} s.")
            while queue and len(running) < max(capacity, 1):
                task = queue.pop()
                running[self._executor.submit(work, task)] = task
            for future in wait(running, 1, FIRST_COMPLETED).done:
                yield running.pop(future), future.result()


# From a number of workers and the scenario, a pool whose workers do not outlive it.
PoolOpener = Callable[[int, Scenario], AbstractContextManager[Pool]]


def local_pool(workers: int, scenario: Scenario) -> AbstractContextManager[Pool]:
    """With one worker, a built-in scheme runs in this process. A user's never does."""
    here = workers == 1 and scenario.training.scheme in BUILT_IN
    return nullcontext(Pool(None, lambda: 1)) if here else _forked(workers)


@contextmanager
def _forked(workers: int) -> Iterator[Pool]:
    lifeline = os.pipe()
    executor = ProcessPoolExecutor(workers, multiprocessing.get_context("fork"), _hold_on, lifeline)
    try:
        yield Pool(executor, lambda: 2 * workers)
        return
    except BrokenProcessPool:
        processes = list(executor._processes.values())
    finally:
        os.close(lifeline[1])
        executor.shutdown(cancel_futures=True)
        os.close(lifeline[0])
    statuses = (process.exitcode for process in processes)
    ours = -signal.SIGTERM  # how the others were ended
    status = next((status for status in statuses if status not in (None, ours)), None)
    remedy = (
        "Try a smaller --batch."
        if status == -signal.SIGKILL
        else "If the scheme has crashed it, --backend processes names the node."
    )
    raise RunFailed(f"A worker process {how_it_ended(ours if status is None else status)}. {remedy}")


def _hold_on(read: int, write: int) -> None:
    """Exit as soon as the parent lets go of the pipe, as it does when it is killed."""

    def watch() -> None:
        os.read(read, 1)
        signal.raise_signal(signal.SIGTERM)
        os._exit(1)  # a scheme may have caught that

    os.close(write)
    with suppress(OSError):  # multiprocessing has closed it, and breakpoint() needs it
        sys.stdin = os.fdopen(0, closefd=False)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def dask_pool(workers: int, scenario: Scenario) -> Iterator[Pool]:
    dask = import_dask()
    scheduler = scenario.run.scheduler
    patience_s = scenario.run.join_timeout_s
    with ExitStack() as stack:
        scheduler = scheduler or stack.enter_context(local_cluster(workers)).scheduler_address
        client, _ = stack.enter_context(connect(scheduler, patience_s))

        def capacity() -> int:
            try:
                threads: dict[str, int] = client.nthreads(callback_timeout=max(patience_s, CONNECT_S))
            except Exception:
                raise RunFailed(f"The Dask scheduler at {scheduler} has stopped answering.") from None
            return 2 * sum(threads.values())

        try:
            yield Pool(client.get_executor(pure=False), capacity, patience_s)
        except (dask.KilledWorker, dask.CancelledError, OSError, ImportError) as error:
            capacity()  # the scheduler itself may be what has gone
            why = str(error).rstrip(".") or type(error).__name__
            raise RunFailed(
                f"The Dask cluster failed: {why}. Its workers need this Airbed, and enough memory."
            ) from None
