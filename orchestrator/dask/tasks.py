"""Independent tasks on a Dask cluster whose workers come and go. Each is checked before it gets one."""

import secrets
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import suppress
from typing import Any, TypeVar

from airlink.errors import RunFailed
from orchestrator.dask import child, discovery
from orchestrator.dask.client import CONNECT_S

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")
_ATTEMPTS = 3
_ASK_AGAIN_S = 60.0  # a worker that has not answered its check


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
                future = executor.submit(child.carry_out, self._run, work, listed[number], self._stuck_s)
                running[future] = number, {*usable}
            for future in wait(running, 1, FIRST_COMPLETED).done:
                number, _ = running.pop(future)
                if isinstance(error := future.exception(), child.Died):  # perhaps with its worker
                    again(number, error)
                else:
                    yield listed[number], future.result()

    def dismiss(self) -> None:
        """End the workers' child processes. Those that this cannot reach end by themselves."""
        with suppress(Exception):
            there = list(self._checked & self._client.nthreads(callback_timeout=2).keys())
            self._client.run(child.dismiss, self._run, workers=there, on_error="ignore", callback_timeout=2)

    def _usable_workers(self) -> dict[str, int]:
        """The threads of each worker that has passed its check, once there is one."""
        deadline = time.monotonic() + self._patience_s
        while True:
            threads = discovery.threads(self._client, self._patience_s)
            long_ago = time.monotonic() - (_ASK_AGAIN_S if self._checked & threads.keys() else 0)
            unchecked = threads.keys() - self._checked
            self._check({one for one in unchecked if self._asked_at.get(one, long_ago) <= long_ago})
            if usable := {address: count for address, count in threads.items() if address in self._checked}:
                return usable
            if time.monotonic() > deadline:
                raise RunFailed(f"No worker of the Dask cluster has answered for {self._patience_s:g} s.")
            discovery.wait_for_workers(self._client, None, self._patience_s, self._tell)

    def _check(self, addresses: set[str]) -> None:
        if not addresses:
            return
        self._checked |= discovery.check(self._client, addresses, self._entry, CONNECT_S)
        for silent in sorted(addresses - self._checked - self._asked_at.keys()):
            self._tell(f"The worker {silent} has not answered, and gets no task until it does.")
        self._asked_at |= dict.fromkeys(addresses, time.monotonic())
