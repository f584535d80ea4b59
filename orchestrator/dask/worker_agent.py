"""What runs inside a Dask worker: it starts that worker's share of a run's nodes, and watches over them.

A worker gets a `Share` and nothing else. It passes the scheme on, and only the nodes load that.
They are forked from a clean parent, which kills them when the worker dies. When the command dies, its
calls stop and its air's port closes, and the agent ends them.
"""

import asyncio
import logging
import socket
import tempfile
import threading
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from airlink.errors import RunFailed
from airlink.host.system import WakingClock
from airlink.sockets.addresses import host_and_port
from airlink.states import FaultKind
from nodes.loading.catalogue import Source
from nodes.wall.settings import WallSettings
from orchestrator.launchers.processes import Forks, NodeProcesses

_WATCH_S = 0.5
_QUIET_S = 2.0  # without a call, after which the agent looks whether the air is still there
_MOST_LOG_BYTES = 16 << 20  # in one report


@dataclass(frozen=True)
class Share:
    keys: dict[str, bytes] = field(repr=False)  # of this worker's nodes alone
    air: str
    scheme: Source
    wall: WallSettings | None
    reach_s: float  # how long the air may take to accept a connection
    wait_s: float  # how long a node waits for the run to start
    lease_s: float  # how long the nodes are kept without a call


@dataclass(frozen=True)
class Report:
    ended: dict[str, int]  # the exit status of each node that has ended by itself
    logs: dict[str, bytes]  # what is new since the last report
    more: bool  # whether there is more of the logs
    wall: tuple[str, ...]  # what stands around its nodes


class NoAir(RunFailed):
    """The worker cannot reach the air."""


class _Agent:
    def __init__(self, run: str, share: Share, worker: Any) -> None:
        self._run = run
        self._share = share
        self._worker = worker
        self._lock = threading.Lock()
        self._closed = threading.Event()
        self._silence = WakingClock()  # since the last call
        self._sent = dict.fromkeys(share.keys, 0)
        if error := self._knock(share.reach_s):
            raise NoAir(error.strerror or str(error))
        with ExitStack() as stack:
            scratch = tempfile.TemporaryDirectory(
                prefix="airbed-", dir=worker.local_directory, ignore_cleanup_errors=True
            )
            folder = Path(stack.enter_context(scratch))
            forks = stack.enter_context(Forks(share.scheme, share.wall))
            self._processes = NodeProcesses(forks, share.keys, folder / "logs", share.air, share.wait_s)
            self._processes.start(share.keys)
            self._cleanup = stack.pop_all()
        _agents[run] = self
        threading.Thread(target=self._watch, name=f"airbed {run}", daemon=True).start()

    def do(self, action: str, how: FaultKind | None, nodes: tuple[str, ...]) -> Report | None:
        with self._lock:
            if self._closed.is_set():
                return None
            self._silence = WakingClock()
            if how:
                (self._processes.apply if action == "apply" else self._processes.undo)(how, nodes)
            if action == "dismiss":
                self._processes.forks.close()
            report = self._report({} if action == "dismiss" else dict(self._processes.forks.ended()))
            if action == "dismiss" and not report.more:
                self._close()
            return report

    def _report(self, ended: dict[str, int]) -> Report:
        logs = {}
        room = _MOST_LOG_BYTES
        for node, sent in self._sent.items():
            path = self._processes.logs / f"{node}.log"
            if room and path.is_file() and path.stat().st_size > sent:
                with path.open("rb") as file:
                    file.seek(sent)
                    logs[node] = file.read(room)
                self._sent[node] += len(logs[node])
                room -= len(logs[node])
        return Report(ended, logs, not room, self._processes.forks.wall)

    def _watch(self) -> None:
        while not self._closed.wait(_WATCH_S):
            silent_s = self._silence()
            if (
                self._worker.status.name in ("closing", "closed")
                or silent_s > self._share.lease_s
                or (silent_s > _QUIET_S and isinstance(self._knock(1), ConnectionRefusedError))
            ):
                with self._lock:
                    self._close()

    def _knock(self, wait_s: float) -> OSError | None:
        try:
            socket.create_connection(host_and_port(self._share.air), wait_s).close()
        except OSError as error:
            return error
        return None

    def _close(self) -> None:
        self._closed.set()
        _agents.pop(self._run, None)
        self._cleanup.close()


_agents: dict[str, _Agent] = {}  # several runs may share a worker, and several workers a process
# Dask would log each of these calls, twice a second.
logging.getLogger("distributed.worker").addFilter(lambda record: record.args != ("tend_nodes",))


async def start_nodes(run: str, share: Share, dask_worker: Any) -> Report | None:
    """The work goes to a thread, because Dask runs these two in the worker's event loop."""
    await asyncio.to_thread(_Agent, run, share, dask_worker)
    return await tend_nodes(run, "report")


async def tend_nodes(
    run: str, action: str, how: FaultKind | None = None, nodes: tuple[str, ...] = ()
) -> Report | None:
    """`action` is apply, undo, report or dismiss. Gives None if this worker has no nodes of that run."""
    agent = _agents.get(run)
    return await asyncio.to_thread(agent.do, action, how, nodes) if agent else None
