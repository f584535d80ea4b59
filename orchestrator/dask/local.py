"""A Dask cluster on this machine, which takes commands only from whoever has its keys.

Dask's own local workers inherit the command's arguments and environment, and so its seed. These are
fresh interpreters, which know nothing of the run. They end with the command, even if it is killed.
"""

import asyncio
import logging
import os
import shutil
import signal
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from airlink.errors import BadInput
from airlink.host import child
from orchestrator.dask.client import Keys, import_dask, quiet

_EXIT_S = 2.0


@contextmanager
def cluster(workers: int, wait_s: float) -> Iterator[tuple[str, Keys]]:
    """Gives the scheduler's address and the keys, when the workers have joined or `wait_s` has passed."""
    dask = import_dask()
    try:
        keys = dask.Security.temporary()
    except ImportError:
        raise BadInput(
            "A local cluster needs cryptography. Install it with: pip install 'airbed[dask]'"
        ) from None
    with quiet(), tempfile.TemporaryDirectory(prefix="airbed-dask-") as scratch, ExitStack() as stack:
        scheduler = {"cls": _without_http(dask.Scheduler), "options": _options(keys, scratch)}
        hub = stack.enter_context(
            dask.SpecCluster(scheduler=scheduler, security=keys, silence_logs=logging.CRITICAL)
        )
        given = hub.scheduler_address, scratch, keys.tls_worker_cert, keys.tls_worker_key, os.getpid()
        with ExitStack() as signals:  # sent first, so that all workers end at once
            for _ in range(workers):
                worker = child.start(f"{__name__}:_be_worker", *given, grace_s=_EXIT_S)
                stack.callback(child.end, worker, _EXIT_S)
                signals.callback(worker.terminate)
            with suppress(TimeoutError):
                hub.wait_for_workers(workers, wait_s)
            yield hub.scheduler_address, keys


def _options(keys: Keys, scratch: str) -> dict[str, Any]:
    """Dask imports from a server's folder, so that must not lie in the one that all users share."""
    return {
        "host": "127.0.0.1",
        "port": 0,
        "protocol": "tls",
        "security": keys,
        "dashboard": False,
        "local_directory": scratch,
    }


def _without_http(server: type) -> type:
    """Even with no dashboard, Dask would serve its state and logs to anyone. No setting stops that."""
    return type(server.__name__, (server,), {"start_http_server": lambda *_, **__: None})


async def _work(scheduler: str, scratch: str, certificate: str, key: str) -> None:
    dask = import_dask()
    keys = dask.Security(
        require_encryption=True, tls_ca_file=certificate, tls_worker_cert=certificate, tls_worker_key=key
    )
    options = _options(keys, scratch)
    async with _without_http(dask.Worker)(scheduler, nthreads=1, memory_limit=0, **options) as worker:
        await worker.finished()


def _be_worker(scheduler: str, scratch: str, certificate: str, key: str, command: int) -> None:
    def leave(*_: object) -> None:
        if os.getppid() != command:  # it was killed, and has left its folder
            shutil.rmtree(scratch, ignore_errors=True)
        os._exit(0)

    signal.signal(signal.SIGTERM, leave)
    with quiet():
        asyncio.run(_work(scheduler, scratch, certificate, key))
