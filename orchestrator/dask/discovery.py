"""Which workers a cluster has, waiting for them, and checking each before it gets any of our objects."""

import asyncio
import inspect
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

from airlink.errors import RunFailed
from airlink.host.clock import WakingClock
from airlink.version import VERSION
from orchestrator.dask import probe
from orchestrator.dask.client import CONNECT_S

_SILENT_S = 1.0  # a shorter wait is not worth a line
_ASK = "exec(text, (names := {'__name__': 'probe'})) or names['objection'](*arguments)"


def threads(client: Any, wait_s: float) -> dict[str, int]:
    """Of each worker, by its address."""
    try:
        return dict(client.nthreads(callback_timeout=max(wait_s, CONNECT_S)))
    except Exception:
        raise RunFailed("The Dask scheduler has stopped answering.") from None


def wait_for_workers(
    client: Any, wanted: int | None, wait_s: float, tell: Callable[[str], None]
) -> list[str]:
    """The addresses of `wanted` workers, or else of all, once there is one."""
    clock = WakingClock()
    told = None
    while len(found := threads(client, wait_s)) < (wanted or 1):
        if clock() > wait_s:
            has = f"only {len(found)} of {wanted} workers (run.workers)" if found else "no worker"
            raise RunFailed(
                f"The Dask cluster has had {has} for {wait_s:g} s (run.join_timeout_s). "
                f"Start some with: dask worker {client.scheduler.address}"
            )
        if clock() > _SILENT_S and told != len(found):
            told = len(found)
            tell(f"Waiting for Dask workers: {told} of {wanted or 1} have come.")
        time.sleep(0.05)
    return _host_by_host(found)[:wanted]


def check(client: Any, addresses: Iterable[str], entry: str, wait_s: float) -> set[str]:
    """Those that have answered in time. Raises RunFailed if one cannot import `entry` from this Airbed."""
    given = {"text": inspect.getsource(probe), "arguments": (VERSION, probe.digests(), entry)}
    answers: dict[str, str] = {}

    async def ask(address: str) -> None:
        with suppress(Exception):  # it has died or is stuck, which is the caller's to judge
            answers.update(await asyncio.wait_for(client.run(eval, _ASK, given, workers=[address]), wait_s))

    async def ask_all() -> None:
        await asyncio.gather(*map(ask, addresses))

    asyncio.run_coroutine_threadsafe(ask_all(), client.loop.asyncio_loop).result()
    if unfit := sorted(address for address, words in answers.items() if words):
        raise RunFailed(
            f"The worker {unfit[0]} {answers[unfit[0]]}{and_more(unfit)}. "
            f"Every worker must import this Airbed {VERSION}. See to that, and start them again."
        )
    return set(answers)


def and_more(addresses: list[str]) -> str:
    return f" (one of {len(addresses)} such workers)" if len(addresses) > 1 else ""


def _host_by_host(addresses: Iterable[str]) -> list[str]:
    """The first worker of each host, then the second of each, so that any first few are spread out."""
    hosts: dict[str, list[str]] = {}
    for address in sorted(addresses):
        hosts.setdefault(address.rpartition(":")[0], []).append(address)
    return [address for _, address in sorted(pair for some in hosts.values() for pair in enumerate(some))]
