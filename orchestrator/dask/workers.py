"""A Dask cluster's workers: asking for them, waiting for them, and checking each."""

import asyncio
import inspect
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from airlink.errors import RunFailed
from airlink.host.resources import Memory, in_bytes
from airlink.host.system import WakingClock
from airlink.version import VERSION
from orchestrator.dask import probe
from orchestrator.dask.claims import Holds, StandIns
from orchestrator.dask.client import CONNECT_S
from orchestrator.dask.placement import WorkerId

_SILENT_S = 1.0  # a shorter wait is not worth a line
_ASK = "exec(text, (names := {'__name__': 'probe'})) or names['answer'](*arguments)"


def worker_threads(client: Any, wait_s: float) -> dict[str, int]:
    """Of each worker, by its address. The scheduler answers this far more cheaply than a whole list."""
    return dict(_ask_scheduler(client, "ncores", wait_s))


def _list_workers(client: Any, wait_s: float) -> dict[WorkerId, int]:
    """With the threads of each. One that is being retired is left out."""
    listed = _ask_scheduler(client, "identity", wait_s)["workers"]
    return {
        WorkerId(address, str(worker["name"])): worker["nthreads"]
        for address, worker in listed.items()
        if not worker["status"].startswith("clos")
    }


def _ask_scheduler(client: Any, question: str, wait_s: float) -> Any:
    try:
        return client.sync(getattr(client.scheduler, question), callback_timeout=max(wait_s, CONNECT_S))
    except Exception:
        raise RunFailed("The Dask scheduler has stopped answering.") from None


@contextmanager
def held_workers(
    client: Any, wanted: int | None, wait_s: float, tell: Callable[[str], None]
) -> Iterator[tuple[list[WorkerId], Holds]]:
    """As `wait_for_workers`. An adaptive cluster is asked for them, and retires none while this lasts."""
    stand_ins = StandIns.for_threads(client, max(wait_s, CONNECT_S))
    holds = Holds(client)

    def ask(found: dict[WorkerId, int]) -> None:
        """An adaptive cluster counts in threads, and takes its next workers to be like those that it has."""
        stand_ins.keep(((wanted or 1) - 1) * (sum(found.values()) // len(found) if found else 1) + 1)

    try:
        found = wait_for_workers(client, wanted, wait_s, tell, ask)
        holds.keep(one.address for one in found)
        stand_ins.keep(0)
        yield found, holds
    finally:
        stand_ins.keep(0)
        holds.keep(())


def wait_for_workers(
    client: Any,
    wanted: int | None,
    wait_s: float,
    tell: Callable[[str], None],
    ask: Callable[[dict[WorkerId, int]], None],
) -> list[WorkerId]:
    """All that there are, once those are as many as `wanted`, or else one. It calls `ask` until then."""
    clock = WakingClock()
    told = None
    while len(found := _list_workers(client, wait_s)) < (wanted or 1):
        ask(found)
        if clock() > wait_s:
            has = f"only {len(found)} of {wanted} workers (run.workers)" if found else "no worker"
            raise RunFailed(
                f"The Dask cluster has had {has} for {wait_s:g} s (run.join_timeout_s). "
                "Raise that if they wait in a queue. "
                f"Or start some with: dask worker {client.scheduler.address} --no-dashboard"
            )
        if clock() > _SILENT_S and told != len(found):
            told = len(found)
            tell(f"Waiting for Dask workers: {told} of {wanted or 1} have come.")
        time.sleep(0.05)
    return list(found)


def check_workers(client: Any, addresses: Iterable[str], entry: str, wait_s: float) -> dict[str, Memory]:
    """The memory of each that has answered in time.

    Raises RunFailed if one cannot import `entry` from this Airbed.
    """
    given = {"text": inspect.getsource(probe), "arguments": (VERSION, probe.digests(), entry)}
    answers: dict[str, Any] = {}

    async def ask(address: str) -> None:
        with suppress(Exception):  # it has died or is stuck, which is the caller's to judge
            answers.update(await asyncio.wait_for(client.run(eval, _ASK, given, workers=[address]), wait_s))

    async def ask_all() -> None:
        await asyncio.gather(*map(ask, addresses))

    asyncio.run_coroutine_threadsafe(ask_all(), client.loop.asyncio_loop).result()
    if unfit := sorted(address for address, words in answers.items() if isinstance(words, str)):
        raise RunFailed(
            f"The worker {unfit[0]} {answers[unfit[0]]}{and_more(unfit)}. "
            f"Every worker must import this Airbed {VERSION}. See to that, and start them again."
        )
    return {address: Memory(*memory) for address, memory in answers.items()}


def require_room(dealt: dict[str, WorkerId], memories: dict[str, Memory], node_bytes: int) -> None:
    """Raises RunFailed if the nodes that are dealt to one machine do not fit in its memory."""
    sharing = defaultdict(list)
    for worker in dealt.values():
        sharing[memories[worker.address]].append(worker)
    for room, workers in sharing.items():
        if (needed := len(workers) * node_bytes) > room.size:
            raise RunFailed(
                f"The {len(workers)} nodes on the machine of the worker {workers[0]} need about "
                f"{in_bytes(needed)} of memory, and it has {in_bytes(room.size)} for them. "
                "Use more machines (--workers), give this one fewer nodes (--host), or give it more memory."
            )


def and_more(addresses: list[str]) -> str:
    return f" (one of {len(addresses)} such workers)" if len(addresses) > 1 else ""
