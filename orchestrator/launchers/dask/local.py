"""A Dask cluster on this machine, whose workers know nothing of the run.

Dask's own local workers inherit the command's arguments and environment, and so its seed. These are
fresh interpreters. Each exits when its standard input closes, as it does when the command is killed.
"""

import asyncio
import os
import shutil
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from airlink.host.system import start_python
from orchestrator.launchers.dask.client import import_dask, local_cluster, quiet
from orchestrator.launchers.forks import end


@contextmanager
def cluster(workers: int, wait_s: float) -> Iterator[str]:
    """Gives the scheduler's address, when the workers have joined it or `wait_s` has passed."""
    with quiet(), local_cluster(0) as hub, ExitStack() as stack:
        lifelines = ExitStack()  # closed first, so that all workers end at once
        try:
            for _ in range(workers):
                scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="airbed-worker-"))
                worker = start_python(__name__, hub.scheduler_address, scratch, stdin=subprocess.PIPE)
                stack.callback(end, worker, 2)
                assert worker.stdin
                lifelines.enter_context(worker.stdin)
            with suppress(TimeoutError):
                hub.wait_for_workers(workers, wait_s)
            yield hub.scheduler_address
        finally:
            lifelines.close()


def _hold_on(scratch: Path) -> None:
    os.read(0, 1)
    shutil.rmtree(scratch, ignore_errors=True)
    os._exit(0)


async def _work(scheduler: str, scratch: str) -> None:
    options = {"nthreads": 1, "memory_limit": 0, "dashboard": False, "dashboard_address": "127.0.0.1:0"}
    async with import_dask().Worker(
        scheduler, host="127.0.0.1", local_directory=scratch, **options
    ) as worker:
        await worker.finished()


if __name__ == "__main__":
    threading.Thread(target=_hold_on, args=(Path(sys.argv[2]),), daemon=True).start()
    with quiet():
        asyncio.run(_work(*sys.argv[1:]))
