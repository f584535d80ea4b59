"""The command's handle on the Dask workers that keep its nodes.

Each worker is called on its own, so that a dead or slow one holds up no other. Every answer brings its
nodes' logs and exit statuses, and a worker that has had no call for a moment is asked for just those.
The calls run in the event loop of Dask's client, which has a thread of its own.
"""

import asyncio
import os
import secrets
from collections.abc import Awaitable, Callable, Coroutine, Iterable, Mapping
from concurrent import futures
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from airlink.errors import AirbedError, RunFailed
from airlink.host.clock import WakingClock
from airlink.host.files import cannot_write
from airlink.states import FaultKind
from orchestrator.dask import worker_agent
from orchestrator.launchers.forks import open_log

Outcome = TypeVar("Outcome")
_POLL_S = 0.5
_MOST_POLLS_PER_S = 100  # over all workers, since each passes through the scheduler
_DISMISS_S = 10.0


@dataclass
class Worker:
    address: str
    nodes: list[str]
    ended: dict[str, int] = field(default_factory=dict)
    wall: tuple[str, ...] = ()
    fate: str | None = None  # why it is given up, such as "has died"
    error: BaseException | None = None  # if one is the reason
    run: str = field(default_factory=lambda: secrets.token_hex(8))  # what its agent is known by
    turn: asyncio.Lock = field(default_factory=asyncio.Lock)
    call: "asyncio.Future[Any] | None" = None


class Workers:
    def __init__(self, client: Any, logs: Path) -> None:
        self._client = client
        self._logs = logs
        self.all: list[Worker] = []
        self._staffed: list[Worker] = []  # those that were asked to start nodes
        self._unwritten: RunFailed | None = None
        self._polls: set[asyncio.Task[None]] = set()
        self._tending = self._submit(self._tend())

    def start(
        self, shares: Mapping[str, worker_agent.Share], wait_s: float, meanwhile: Callable[[], None]
    ) -> None:
        async def start(worker: Worker) -> None:
            self._staffed.append(worker)
            self._note(
                worker, await self._run(worker, worker_agent.start_nodes, worker.run, shares[worker.address])
            )

        self._wait(self._each(self.all, start, wait_s), meanwhile)

    def order(
        self, action: str, how: FaultKind, nodes: Iterable[str], wait_s: float, meanwhile: Callable[[], None]
    ) -> None:
        """Apply or undo a fault, with one call to each worker concerned."""
        named = set(nodes)
        own = {worker.address: tuple(node for node in worker.nodes if node in named) for worker in self.all}
        concerned = [worker for worker in self.all if own[worker.address]]
        self._wait(
            self._each(concerned, lambda w: self._do(w, action, how, own[w.address]), wait_s), meanwhile
        )

    def fetch(self, wait_s: float, meanwhile: Callable[[], None]) -> None:
        """Get every worker's report now."""
        self._wait(self._each(self.all, lambda worker: self._do(worker, "report"), wait_s), meanwhile)

    def fate_of(self, worker: Worker) -> str | None:
        """Why its nodes cannot be reached, if that is so."""
        return worker.fate or (None if self._client.status == "running" else "has lost its Dask scheduler")

    def check_logs(self) -> None:
        """Raises RunFailed if one could not be written."""
        if self._unwritten:
            raise self._unwritten

    def dismiss(self) -> None:
        """End every node, and fetch the rest of the logs."""

        async def dismiss(worker: Worker) -> None:
            while await self._do(worker, "dismiss"):
                pass

        staffed = self._staffed
        self._staffed = []  # so that they are polled no more
        try:
            self._wait(self._each(staffed, dismiss, _DISMISS_S))
        finally:
            self._tending.cancel()

    def _submit(self, work: Coroutine[Any, Any, Outcome]) -> futures.Future[Outcome]:
        return asyncio.run_coroutine_threadsafe(work, self._client.loop.asyncio_loop)

    def _wait(self, future: futures.Future[Outcome], meanwhile: Callable[[], None] = lambda: None) -> Outcome:
        """Whatever is submitted has a time limit of its own."""
        while not futures.wait([future], _POLL_S).done:
            meanwhile()
        return future.result()

    def _each(
        self, workers: list[Worker], work: Callable[[Worker], Awaitable[object]], wait_s: float
    ) -> futures.Future[None]:
        async def all_at_once() -> None:
            tasks = {asyncio.create_task(self._in_turn(worker, work)): worker for worker in workers}
            clock = WakingClock()
            pending = set(tasks)
            while pending and clock() < wait_s and self._client.status == "running":
                _, pending = await asyncio.wait(pending, timeout=_POLL_S)
            for task in pending:
                self._give_up(tasks[task], f"has not answered for {wait_s:g} s")

        return self._submit(all_at_once())

    async def _in_turn(self, worker: Worker, work: Callable[[Worker], Awaitable[object]]) -> None:
        async with worker.turn:  # so that its logs arrive in order
            if worker.fate:
                return
            worker.call = asyncio.ensure_future(work(worker))
            try:
                await worker.call
            except Exception as error:
                worker.error = error
                cause = str(error) if isinstance(error, AirbedError) else repr(error)
                self._give_up(worker, "has died" if _is_broken_line(error) else f"has failed ({cause})")

    async def _run(self, worker: Worker, function: Callable[..., Any], *arguments: object) -> Any:
        return (await self._client.run(function, *arguments, workers=[worker.address]))[worker.address]

    async def _do(self, worker: Worker, *request: object) -> bool:
        """Whether it has more of the logs."""
        return self._note(worker, await self._run(worker, worker_agent.tend_nodes, worker.run, *request))

    def _note(self, worker: Worker, report: worker_agent.Report | None) -> bool:
        if report is None:
            self._give_up(worker, "was restarted, or has lost touch with the run")
            return False
        for node in worker.nodes:  # a worker does not get to name files here
            if text := report.logs.get(node):
                self._append(node, text)
        worker.ended = report.ended
        worker.wall = report.wall
        return report.more

    def _give_up(self, worker: Worker, fate: str) -> None:
        if not worker.fate:
            worker.fate = fate = self.fate_of(worker) or fate
            if worker.call:
                worker.call.cancel()
            for node in worker.nodes:
                self._append(node, f"{node}: its worker {worker.address} {fate}.\n".encode())

    def _append(self, node: str, text: bytes) -> None:
        try:
            with os.fdopen(open_log(self._logs, node), "ab") as log:
                log.write(text)
        except RunFailed as error:
            self._unwritten = error
        except OSError as error:
            self._unwritten = cannot_write(self._logs / f"{node}.log", error)

    async def _listed(self, wait_s: float) -> list[str]:
        try:
            return list(await asyncio.wait_for(self._client.nthreads(), wait_s))
        except Exception:
            raise RunFailed("The Dask scheduler has stopped answering.") from None

    async def _tend(self) -> None:
        """Fetch the reports. A call to a dead worker hangs, but the scheduler strikes it off its list."""
        while True:
            await asyncio.sleep(max(_POLL_S, len(self.all) / _MOST_POLLS_PER_S))
            with suppress(RunFailed):  # then the calls fail too
                known = list(self.all)
                listed = set(await self._listed(_DISMISS_S))
                for worker in known:
                    if worker.address not in listed:
                        self._give_up(worker, "has died")
            for worker in self._staffed:
                if not (worker.fate or worker.turn.locked()):
                    poll = asyncio.create_task(self._in_turn(worker, lambda w: self._do(w, "report")))
                    self._polls.add(poll)  # the loop itself does not hold on to a task
                    poll.add_done_callback(self._polls.discard)


def _is_broken_line(error: Exception) -> bool:
    """Dask's own errors of a connection carry no number, unlike those of a worker's disk."""
    return isinstance(error, OSError) and error.errno is None
