"""Getting a Dask cluster: starting one, or connecting to one.

Every failure ends in one sentence.
"""

import asyncio
import json
import logging
import os
import shutil
import signal
import socket
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, TypeAlias

from airlink.errors import BadInput, RunFailed
from airlink.host import child
from airlink.host.scratch import check_scratch
from airlink.sockets.addresses import is_scheduler_file, resolve
from orchestrator.dask import tls
from orchestrator.dask.placement import local_names

Keys: TypeAlias = Any  # Dask's `Security`
CONNECT_S = 10.0
LOCAL_HOST = "127.0.0.1"  # of a cluster that Airbed starts
WORKER_BYTES = 128 << 20  # the memory of one, with the child in which it works
_POLL_S = 0.25
_EXIT_S = 2.0


def import_dask() -> Any:
    try:
        import distributed
    except ImportError:
        raise BadInput("This back end needs Dask. Install it with: pip install 'airbed[dask]'") from None
    return distributed


@contextmanager
def quiet() -> Iterator[None]:
    """Dask logs a traceback for each trouble, which Airbed then reports in its own words."""
    before = logging.root.manager.disable
    logging.disable(logging.CRITICAL)
    try:
        yield
    finally:
        logging.disable(before)


@contextmanager
def local_cluster(workers: int, wait_s: float) -> Iterator[tuple[str, Keys]]:
    """Gives the scheduler's address and the keys it demands, when the workers have joined or after `wait_s`.

    Dask's own local workers inherit the command's arguments and environment, and so its seed. These are
    fresh interpreters, which know nothing of the run. They end with the command, even if it is killed.
    """
    dask = import_dask()
    try:
        keys = dask.Security.temporary()
    except ImportError:
        raise BadInput(
            "A local cluster needs cryptography. Install it with: pip install 'airbed[dask]'"
        ) from None
    check_scratch(4 * workers)  # Dask would fail with a traceback, or wait for dead workers
    with quiet(), tempfile.TemporaryDirectory(prefix="airbed-dask-") as scratch, ExitStack() as stack:
        scheduler = {"cls": _without_http(dask.Scheduler), "options": _options(keys, scratch)}
        hub = stack.enter_context(
            dask.SpecCluster(scheduler=scheduler, security=keys, silence_logs=logging.CRITICAL)
        )
        given = hub.scheduler_address, scratch, keys.tls_worker_cert, keys.tls_worker_key, os.getpid()
        with ExitStack() as signals:  # sent first, so that all workers end at once
            for name in local_names(workers):
                worker = child.start(f"{__name__}:_be_worker", name, *given, grace_s=_EXIT_S)
                stack.callback(child.end, worker, _EXIT_S)
                signals.callback(worker.terminate)
            with suppress(TimeoutError):
                hub.wait_for_workers(workers, wait_s)
            yield hub.scheduler_address, keys


def _options(keys: Keys, scratch: str) -> dict[str, Any]:
    """Dask imports from a server's folder, so that must not lie in the one that all users share."""
    return {
        "host": LOCAL_HOST,
        "port": 0,
        "protocol": "tls",
        "security": keys,
        "dashboard": False,
        "local_directory": scratch,
    }


def _without_http(server: type) -> type:
    """Even with no dashboard, Dask would serve its state and logs to anyone. No setting stops that."""
    return type(server.__name__, (server,), {"start_http_server": lambda *_, **__: None})


async def _work(name: str, scheduler: str, scratch: str, certificate: str, key: str) -> None:
    dask = import_dask()
    keys = dask.Security(
        require_encryption=True, tls_ca_file=certificate, tls_worker_cert=certificate, tls_worker_key=key
    )
    options = _options(keys, scratch) | {"name": name}
    async with _without_http(dask.Worker)(scheduler, nthreads=1, memory_limit=0, **options) as worker:
        await worker.finished()


def _be_worker(name: str, scheduler: str, scratch: str, certificate: str, key: str, command: int) -> None:
    def leave(*_: object) -> None:
        if os.getppid() != command:  # it was killed, and has left its folder
            shutil.rmtree(scratch, ignore_errors=True)
        os._exit(0)

    signal.signal(signal.SIGTERM, leave)
    with quiet():
        asyncio.run(_work(name, scheduler, scratch, certificate, key))


@contextmanager
def connect(
    scheduler: str, keys: Keys | None, wait_s: float, tell: Callable[[str], None]
) -> Iterator[tuple[Any, str]]:
    """A client, and this machine's address on the way to the scheduler. That may be given by its file.

    With no `keys`, it has those of the user's Dask settings, if any.
    """
    with quiet():
        is_file = is_scheduler_file(scheduler)
        client, own_host = (
            _by_file(Path(scheduler), keys, wait_s, tell) if is_file else _dial(scheduler, keys, wait_s)
        )
        try:
            yield client, own_host
        finally:
            with suppress(Exception):  # the scheduler may have gone
                client.close(timeout=2)


def _by_file(path: Path, keys: Keys | None, wait_s: float, tell: Callable[[str], None]) -> tuple[Any, str]:
    """The file may not be there yet, be half written, or be left from an earlier scheduler."""
    deadline = time.monotonic() + wait_s
    told = ""
    while True:
        try:
            return _dial(str(json.loads(path.read_bytes())["address"]), keys, wait_s)
        except BadInput:  # no wait would bring this machine its keys
            raise
        except FileNotFoundError:
            trouble = "There is no such file. If you meant an address, write it as tls://HOST:PORT."
        except OSError as error:
            trouble = f"It cannot be read: {error.strerror}."
        except (ValueError, LookupError, TypeError):
            trouble = "It holds no address."
        except RunFailed as error:
            trouble = str(error)
        if time.monotonic() > deadline:
            raise RunFailed(
                f"The scheduler file {path} has led to no scheduler in {wait_s:g} s (run.join_timeout_s). "
                f"{trouble}"
            )
        if trouble != told:
            tell(f"Waiting for the scheduler file {path}. {trouble}")
            told = trouble
        time.sleep(_POLL_S)


def _dial(scheduler: str, keys: Keys | None, wait_s: float) -> tuple[Any, str]:
    dask = import_dask()
    wait_s = min(wait_s, CONNECT_S)

    def unreachable(why: object) -> RunFailed:
        return RunFailed(f"Cannot reach the Dask scheduler at {scheduler}: {why}.")

    keys = keys or dask.Security()
    context = tls.client_context(scheduler, keys)
    try:
        name, port = dask.comm.get_address_host_port(scheduler)
        own_host = _knock(name, port, wait_s)
    except OSError as error:
        raise unreachable(error.strerror or error) from None
    except (ValueError, OverflowError, NotImplementedError):
        raise unreachable(
            "write its address as tls://HOST:PORT, or tcp://HOST:PORT if it has no TLS"
        ) from None
    try:
        asyncio.run(asyncio.wait_for(_greet(scheduler, keys), max(wait_s, 3)))
        return dask.Client(scheduler, security=keys, timeout=CONNECT_S, set_as_default=False), own_host
    except (OSError, LookupError, MemoryError):  # Dask reads a web server's greeting as a length
        why = "something listens there, but does not answer as a scheduler"
    except Exception as error:  # such as another release of Dask
        why = str(error).partition("\n")[0].rstrip(".") or repr(error)
    raise unreachable(tls.mismatch(scheduler, (name, port), context, keys.require_encryption) or why)


async def _greet(scheduler: str, keys: Keys) -> None:
    """A client would wait for ever for a port that accepts and does not answer."""
    dask = import_dask()
    arguments = keys.get_connection_args("client")
    async with dask.rpc(scheduler, connection_args=arguments) as peer:
        if (kind := (await peer.identity())["type"]) != "Scheduler":
            raise ValueError(f"that is the address of a {kind.lower()}")


def _knock(name: str, port: int, wait_s: float) -> str:
    """Dask would go on trying a closed port, and wait for a name's lookup without a limit."""
    *others, last = resolve(name, wait_s)
    for host in others:
        with suppress(OSError):
            return _own_end(host, port, wait_s)
    return _own_end(last, port, wait_s)


def _own_end(host: str, port: int, wait_s: float) -> str:
    with socket.create_connection((host, port), wait_s) as line:
        return socket.getnameinfo(line.getsockname(), socket.NI_NUMERICHOST | socket.NI_NUMERICSERV)[0]
