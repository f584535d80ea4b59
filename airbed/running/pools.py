"""Spreading batches over worker processes, on this machine or on a Dask cluster."""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from typing import Protocol, TypeVar

from airbed.config.scenario import Scenario
from airlink.errors import RunFailed
from airlink.host.system import how_it_ended
from nodes.loading.catalogue import BUILT_IN
from orchestrator.dask.pool import open_pool

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")


class Pool(Protocol):
    def run(self, work: Callable[[Task], Outcome], tasks: Iterable[Task]) -> Iterator[tuple[Task, Outcome]]:
        """Each task with its outcome, as they finish."""


# From a number of workers, the scenario and a way to tell the user of a wait: a pool that leaves no process.
PoolOpener = Callable[[int, Scenario, Callable[[str], None]], AbstractContextManager[Pool]]


class _Here:
    def run(self, work: Callable[[Task], Outcome], tasks: Iterable[Task]) -> Iterator[tuple[Task, Outcome]]:
        return ((task, work(task)) for task in tasks)


class _Forks:
    def __init__(self, executor: Executor, workers: int) -> None:
        self._executor = executor
        self._workers = workers

    def run(self, work: Callable[[Task], Outcome], tasks: Iterable[Task]) -> Iterator[tuple[Task, Outcome]]:
        queue = list(tasks)[::-1]
        running: dict[Future[Outcome], Task] = {}
        while queue or running:
            while queue and len(running) < 2 * self._workers:
                task = queue.pop()
                running[self._executor.submit(work, task)] = task
            for future in wait(running, 1, FIRST_COMPLETED).done:
                yield running.pop(future), future.result()


def local_pool(workers: int, scenario: Scenario, tell: Callable[[str], None]) -> AbstractContextManager[Pool]:
    """With one worker, a built-in scheme runs in this process. A user's never does."""
    here = workers == 1 and scenario.training.scheme in BUILT_IN
    return nullcontext(_Here()) if here else _forked(workers)


@contextmanager
def _forked(workers: int) -> Iterator[Pool]:
    with forks(workers) as executor:
        yield _Forks(executor, workers)


@contextmanager
def forks(workers: int) -> Iterator[Executor]:
    """Forks of this process, which end with it or with the block. The death of one fails the run."""
    lifeline = os.pipe()
    executor = ProcessPoolExecutor(workers, multiprocessing.get_context("fork"), _hold_on, lifeline)
    try:
        yield executor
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
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=watch, daemon=True).start()


def dask_pool(workers: int, scenario: Scenario, tell: Callable[[str], None]) -> AbstractContextManager[Pool]:
    run = scenario.run
    return open_pool(
        "airbed.running.batches", run.scheduler, workers, run.join_timeout_s, run.timeout_s, tell
    )
