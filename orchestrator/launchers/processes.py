"""One OS process for the air and for each node, on loopback. No key ever touches the disk."""

import os
import socket
import subprocess
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path

from airlink.host import child
from airlink.host.system import allow_open_files, how_it_ended
from airlink.names import AIR, ORCHESTRATOR
from airlink.sockets.addresses import join_address
from airlink.sockets.keys import make_keys
from airlink.states import FaultKind
from orchestrator.launchers.forks import Forks, NodeProcesses, open_log
from orchestrator.launchers.remote import Remote
from orchestrator.plan import Plan

_LOOPBACK = "127.0.0.1"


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

    def _start_air(self, listener: socket.socket, host: str, until: ExitStack) -> None:
        """`host` is where the others find it."""
        self.address = join_address(host, listener.getsockname()[1])
        with listener, os.fdopen(open_log(self._logs, AIR), "ab") as log:
            self._air = child.start(
                "channel_server.transport.server:serve",
                *(self.address, self._keys[AIR], {"wait_s": self._plan.join_timeout_s}, listener.fileno()),
                pass_fds=[listener.fileno()],
                stdout=log,
                stderr=log,
            )
        until.callback(child.end, self._air, 2)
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
        last = self.cleanup.enter_context(ExitStack())  # the air ends when its nodes have gone
        forks = self.cleanup.enter_context(Forks(plan.source, self._wall))
        self.wall = forks.wall
        self._start_air(listen(_LOOPBACK, 0), _LOOPBACK, last)
        keys = {node: self._keys[node].dumps() for node in plan.setup.nodes}
        self._processes = NodeProcesses(forks, keys, self._logs, self.address, plan.join_timeout_s)
        self.pids |= self._processes.start(keys)
        super().launch()

    def apply(self, how: FaultKind, nodes: tuple[str, ...]) -> None:
        self._processes.apply(how, nodes)

    def undo(self, how: FaultKind, nodes: tuple[str, ...]) -> None:
        self.pids |= self._processes.undo(how, nodes)

    def failure_of(self, nodes: tuple[str, ...]) -> str | None:
        ended = self._processes.forks.ended()
        return next(
            (self._exit_message(node, how_it_ended(ended[node])) for node in nodes if node in ended), None
        )
