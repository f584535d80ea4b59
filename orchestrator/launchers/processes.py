"""One OS process for the air and for each node, on loopback. No key ever touches the disk.

The nodes come from a fork server (`nodes.runtime.fork_server`), whose other end is here.
"""

import json
import os
import signal
import socket
import subprocess
import threading
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, BinaryIO

from airlink.errors import RunFailed
from airlink.host import child
from airlink.host.files import cannot_write
from airlink.host.startup import can_fork
from airlink.host.system import allow_open_files, how_it_ended
from airlink.names import AIR, ORCHESTRATOR
from airlink.sockets.addresses import join_address
from airlink.sockets.keys import make_keys
from airlink.states import FaultKind
from nodes.loading.catalogue import Source
from nodes.wall.settings import WallSettings
from orchestrator.launchers.remote import Remote
from orchestrator.plan import Plan

_LOOPBACK = "127.0.0.1"
_ANSWER_S = 120.0


class ForkRefused(RunFailed):
    """The system gave the fork server no new process."""


class ForkClient(ExitStack):
    """Threads may share it. Closing it, or the death of this process, kills every child.

    The function `server` gets its control socket and the `arguments`, and `options` are for `child.start`.
    Each request raises RunFailed if the server has died, or has not answered in `answer_s`.
    """

    def __init__(self, server: str, arguments: Sequence[object], answer_s: float, **options: Any) -> None:
        super().__init__()
        self.greeting: str | None = None  # the server's, from the first request on
        self._lock = threading.Lock()
        self._control, theirs = socket.socketpair()
        self._control.settimeout(answer_s)
        self._answers = self._control.makefile("rb")
        if not can_fork():
            server, arguments = "nodes.runtime.fork_server:serve_fresh", (server, arguments)
        with theirs:
            self._server = child.start(
                server, theirs.fileno(), *arguments, pass_fds=[theirs.fileno()], **options
            )
        self.callback(child.end, self._server, 10)
        self.enter_context(self._control)
        self.enter_context(self._answers)
        self.callback(self.stop)

    def stop(self) -> None:
        """End every child, so that no thread waits for one."""
        with suppress(OSError):
            self._control.shutdown(socket.SHUT_RDWR)

    def _start(self, name: str, files: list[int], **arguments: object) -> int:
        """Returns the child's process id."""
        pid = self._ask({"do": "start", "arguments": {"name": name, **arguments}}, files)
        if not isinstance(pid, int):
            raise ForkRefused(f"Cannot start {name}: {pid['error']}. Check `ulimit -u` and free memory.")
        return pid

    def _signal(self, pid: int, number: int) -> int | None:
        """Signal a child that is still there. SIGKILL returns when it has gone, with its exit status."""
        status: int | None = self._ask({"do": "signal", "pid": pid, "signal": number}, [])
        return status

    def _ask(self, request: dict[str, Any], files: list[int]) -> Any:
        try:
            with self._lock:
                if self.greeting is None:
                    self.greeting = json.loads(self._answers.readline())
                socket.send_fds(self._control, [json.dumps(request).encode()], files)
                return json.loads(self._answers.readline())
        except (OSError, ValueError):
            raise RunFailed("The process that the nodes are forked from has died.") from None


class Forks(ForkClient):
    """Live nodes, by name. With no `source`, they find the scheme by its name.

    Raises BadInput if this machine cannot give them a `wall` that is required.
    """

    def __init__(self, source: Source | None, wall: WallSettings | None = None) -> None:
        self.wall = wall.parts() if wall else ()  # what stands around each
        # The server outlives a thread of Dask that starts it, and cleans up when its socket closes.
        super().__init__("nodes.runtime.spawner:serve_forks", (source, wall), _ANSWER_S, grace_s=None)
        self.pids: dict[str, int] = {}
        self._ended: dict[str, int] = {}

    def serve(
        self, name: str, key: int, log: int, air: str, wait_s: float, hosts: Sequence[str] = ()
    ) -> None:
        """Start a node that reads its credentials from the open file `key`.

        `hosts` are the numeric addresses of an `air` that is given by its name.
        """
        self.pids[name] = self._start(name, [log, key], air=air, wait_s=wait_s, hosts=hosts)
        self._ended.pop(name, None)

    def signal(self, names: Iterable[str], number: int) -> None:
        for name in names:
            self._signal(self.pids[name], number)

    def ended(self) -> dict[str, int]:
        """The exit status of each node that has ended by itself."""
        if reaped := dict(self._ask({"do": "reap"}, [])):
            self._ended |= {name: reaped[pid] for name, pid in self.pids.items() if pid in reaped}
        return self._ended


@dataclass
class NodeProcesses:
    """The nodes of one run on one machine, and the signals that carry out its faults."""

    forks: Forks
    keys: Mapping[str, bytes] = field(repr=False)  # each node's credentials; they never touch the disk
    logs: Path
    air: str
    wait_s: float

    def start(self, nodes: Iterable[str]) -> None:
        for node in nodes:
            with open_log(self.logs, node) as log:
                key, writing = os.pipe()
                os.write(writing, self.keys[node])
                os.close(writing)
                with os.fdopen(key, "rb"):
                    self.forks.serve(node, key, log.fileno(), self.air, self.wait_s)

    def apply(self, how: FaultKind, nodes: Iterable[str]) -> None:
        if how in (FaultKind.KILL, FaultKind.PAUSE):
            self.forks.signal(nodes, signal.SIGKILL if how is FaultKind.KILL else signal.SIGSTOP)
        elif how is not FaultKind.PARTITION:  # for that, the air has them close their connections
            raise RunFailed(f"A process cannot be put under a {how} fault.")

    def undo(self, how: FaultKind, nodes: Iterable[str]) -> None:
        if how is FaultKind.KILL:
            self.start(nodes)
        elif how is FaultKind.PAUSE:
            self.forks.signal(nodes, signal.SIGCONT)
        elif how is not FaultKind.PARTITION:
            raise RunFailed(f"A process cannot be released from a {how} fault.")


def open_log(logs: Path, name: str) -> BinaryIO:
    path = logs / f"{name}.log"
    try:
        logs.mkdir(exist_ok=True)
        return path.open("ab")
    except OSError as error:
        raise cannot_write(path, error) from None


def listen(host: str, port: int) -> socket.socket:
    """The air's socket. Bound here, its port is known at once, and the nodes can start while the air does."""
    family, *_, address = socket.getaddrinfo(host, port, flags=socket.AI_NUMERICHOST)[0]
    return socket.create_server(address, family=family, backlog=4096, dualstack_ipv6=host == "::")


class OwnAir(Remote):
    """What the launchers share whose air is a child of this process."""

    can_kill = True

    def __init__(self, plan: Plan, folder: Path) -> None:
        self._plan = plan
        self._logs = folder / "logs"
        self._keys = make_keys(plan.setup.nodes)
        self._wall = plan.wall and replace(plan.wall, hidden=(*plan.wall.hidden, str(folder.resolve())))
        super().__init__("", self._keys[ORCHESTRATOR], plan.join_timeout_s, plan.air_settings.timeout_s)

    @classmethod
    def preflight(cls, plan: Plan) -> None:
        allow_open_files(len(plan.setup.nodes) + 65)
        if plan.wall and not plan.scheduler:  # else each worker answers for its own machine
            plan.wall.parts()

    def _start_air(self, listener: socket.socket, host: str) -> None:
        """`host` is where the others find it. It ends after all that is started later."""
        self.address = join_address(host, listener.getsockname()[1])
        with listener, open_log(self._logs, AIR) as log:
            self._air = child.start(
                "channel_server.transport.server:serve",
                *(self.address, self._keys[AIR], {"wait_s": self._plan.join_timeout_s}, listener.fileno()),
                pass_fds=[listener.fileno()],
                stdout=log,
                stderr=log,
            )
        self.cleanup.callback(child.end, self._air, 2)
        self.pids[AIR] = self._air.pid

    def air_failure(self) -> str | None:
        with suppress(subprocess.TimeoutExpired):
            return self._exit_message(AIR, how_it_ended(self._air.wait(0.2)))
        return None

    def _exit_message(self, name: str, fate: str) -> str:
        who = "The air" if name == AIR else name
        return f"{who} {fate}. Its log is {self._logs / name}.log."


class Processes(OwnAir):
    def launch(self) -> None:
        plan = self._plan
        self._start_air(listen(_LOOPBACK, 0), _LOOPBACK)
        forks = self.cleanup.enter_context(Forks(plan.source, self._wall))
        self.wall = forks.wall
        keys = {node: self._keys[node].dumps() for node in plan.setup.nodes}
        self._processes = NodeProcesses(forks, keys, self._logs, self.address, plan.join_timeout_s)
        self._processes.start(keys)
        self.pids |= forks.pids
        super().launch()

    def apply(self, how: FaultKind, nodes: tuple[str, ...]) -> None:
        self._processes.apply(how, nodes)

    def undo(self, how: FaultKind, nodes: tuple[str, ...]) -> None:
        self._processes.undo(how, nodes)
        self.pids |= self._processes.forks.pids

    def failure_of(self, nodes: tuple[str, ...]) -> str | None:
        ended = self._processes.forks.ended()
        return next(
            (self._exit_message(node, how_it_ended(ended[node])) for node in nodes if node in ended), None
        )
