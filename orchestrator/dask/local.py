"""A Dask cluster on this machine, which takes commands only from whoever has its keys.

Dask's own local workers inherit the command's arguments and environment, and so its seed. These are
fresh interpreters, which know nothing of the run. Each reads the keys from its standard input, and exits when
that closes, as it does when the command is killed.
"""

import asyncio
import json
import logging
import os
import shutil
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import IO, Any

from airlink.errors import BadInput
from airlink.host.system import start_python
from orchestrator.dask.client import Keys, import_dask, quiet
from orchestrator.launchers.forks import end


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
        with ExitStack() as lifelines:  # closed first, so that all workers end at once
            for _ in range(workers):
                theirs, ours = os.pipe()
                lifelines.callback(os.close, ours)
                with os.fdopen(theirs, "rb") as given:
                    os.write(ours, json.dumps([keys.tls_worker_cert, keys.tls_worker_key]).encode() + b"\n")
                    stack.callback(
                        end, start_python(__name__, hub.scheduler_address, scratch, stdin=given), 2
                    )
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


def _hold_on(lifeline: IO[bytes], scratch: str) -> None:
    os.read(lifeline.fileno(), 1)
    shutil.rmtree(scratch, ignore_errors=True)
    os._exit(0)


async def _work(scheduler: str, scratch: str, certificate: str, key: str) -> None:
    dask = import_dask()
    keys = dask.Security(
        require_encryption=True, tls_ca_file=certificate, tls_worker_cert=certificate, tls_worker_key=key
    )
    options = _options(keys, scratch)
    async with _without_http(dask.Worker)(scheduler, nthreads=1, memory_limit=0, **options) as worker:
        await worker.finished()


def _main(scheduler: str, scratch: str) -> None:
    lifeline = os.fdopen(os.dup(0), "rb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)  # for the processes that the worker starts
    certificate, key = json.loads(lifeline.readline())
    threading.Thread(target=_hold_on, args=(lifeline, scratch), daemon=True).start()
    with quiet():
        asyncio.run(_work(scheduler, scratch, certificate, key))


if __name__ == "__main__":
    _main(*sys.argv[1:])
