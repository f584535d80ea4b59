"""Telling a Dask scheduler that its workers are needed.

A scheduler counts only tasks as work. With none, an adaptive cluster starts no worker and retires those that
it has, and an idle time-out ends the scheduler. So each need is stated as tasks that compute nothing. They
go with the client, however that ends, and neither the scheduler nor a worker needs Airbed for them.
"""

import secrets
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

_MOST_STAND_INS = 4096
_NOBODY_HAS = {"airbed_stand_in": 1}  # a resource
_A_THREAD = "airbed_needs_a_thread"
_LASTS_LONG = f"""
import dask
dask.config.set({{"distributed.scheduler.default-task-durations.{_A_THREAD}": "1h"}})
"""
# It leaves the worker's threads to others. Dask cannot stop a task, so this one looks whether it is wanted.
_STAY = """
import time, distributed
worker = distributed.get_worker()
task = worker.state.tasks[worker.get_current_task()]
distributed.secede()
while task.state in ("executing", "long-running") and worker.status.name not in ("closing", "closed"):
    time.sleep(0.5)
"""


class StandIns:
    """Tasks that never run. The scheduler expects each to take as long as others of that `name` have."""

    def __init__(self, client: Any, name: str) -> None:
        self._client = client
        self._name = name
        self._waiting: list[Any] = []

    @classmethod
    def for_threads(cls, client: Any, wait_s: float) -> "StandIns":
        """Each of these is worth a worker's thread, since the scheduler is told that it takes long."""

        async def tell() -> None:
            await client.run_on_scheduler(exec, _LASTS_LONG, {})

        with suppress(Exception):  # the next question to it says that it has stopped answering
            client.sync(tell, callback_timeout=wait_s)
        return cls(client, _A_THREAD)

    def keep(self, count: int) -> None:
        """Have that many wait. Call it often, since a scheduler may fail those that have waited long."""
        count = min(count, _MOST_STAND_INS)
        self._waiting = [one for one in self._waiting if not one.done()][:count]  # Dask releases the others
        if keys := [_key(self._name) for _ in range(count - len(self._waiting))]:
            with suppress(Exception):  # as above
                self._waiting += self._client.map(int, range(len(keys)), key=keys, resources=_NOBODY_HAS)


class Holds:
    """A task on each worker that must not be retired."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self._tasks: dict[str, Any] = {}

    def keep(self, addresses: Iterable[str]) -> None:
        """Hold these, and no others."""
        held = self._tasks
        with suppress(Exception):  # as above
            self._tasks = {address: held.get(address) or self._hold(address) for address in addresses}

    def _hold(self, address: str) -> Any:
        return self._client.submit(exec, _STAY, {}, key=_key("airbed_holds_a_worker"), workers=[address])


def _key(name: str) -> str:
    return f"{name}-0{secrets.token_hex(8)}"  # Dask ends the name at the first word that has a digit
