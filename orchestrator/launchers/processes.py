"""One OS process for the air and for each node, on loopback. No key ever touches the disk."""

import os
import signal
import socket
import subprocess
from contextlib import ExitStack, suppress
from pathlib import Path

from airlink.files import cannot_write
from airlink.keys import make_keys
from airlink.names import AIR, ORCHESTRATOR
from airlink.states import FaultKind
from airlink.system import allow_open_files, how_it_ended, start_python
from orchestrator.launchers.forks import Forks, end, piped
from orchestrator.launchers.remote import Remote
from orchestrator.plan import Plan


class Processes(Remote):
    can_kill = True

    def __init__(self, plan: Plan, folder: Path) -> None:
        self._plan, self._logs = plan, folder / "logs"
        self._keys = make_keys(plan.setup.nodes)
        super().__init__("", self._keys[ORCHESTRATOR], plan.join_timeout_s, plan.world.timeout_s)

    @classmethod
    def preflight(cls, plan: Plan) -> None:
        allow_open_files(len(plan.setup.nodes) + 65)

    def launch(self) -> None:
        last = self.cleanup.enter_context(ExitStack())  # the air ends when its nodes have gone
        self._forks = self.cleanup.enter_context(Forks())
        # Bound here, the port is known at once, and the nodes can start while the air does.
        with socket.create_server(("127.0.0.1", 0), backlog=4096) as listener:
            self.address = f"127.0.0.1:{listener.getsockname()[1]}"
            arguments = self.address, str(listener.fileno()), str(self._plan.join_timeout_s)
            log = self._log(AIR)
            self._air = start_python(
                "channel_server",
                *arguments,
                pass_fds=[listener.fileno()],
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
            )
            os.close(log)
        last.callback(end, self._air, 2)
        self.pids[AIR] = self._air.pid
        assert self._air.stdin is not None
        with suppress(BrokenPipeError), self._air.stdin as pipe:
            pipe.write(self._keys[AIR].dumps())
        self.undo(FaultKind.KILL, tuple(self._plan.setup.nodes))
        super().launch()

    def apply(self, how: FaultKind, nodes: tuple[str, ...]) -> None:
        for node in (
            nodes if how is not FaultKind.PARTITION else ()
        ):  # the air has them close their connections
            self._forks.signal(node, signal.SIGKILL if how is FaultKind.KILL else signal.SIGSTOP)

    def undo(self, how: FaultKind, nodes: tuple[str, ...]) -> None:
        plan = self._plan
        for node in nodes:
            if how is FaultKind.PAUSE:
                self._forks.signal(node, signal.SIGCONT)
            elif how is FaultKind.KILL:
                key, log = piped(self._keys[node].dumps()), self._log(node)
                scheme = None if plan.built_in else plan.source.path
                self.pids[node] = self._forks.serve(node, key, log, self.address, scheme, plan.join_timeout_s)
                os.close(key)
                os.close(log)

    def failure_of(self, nodes: tuple[str, ...]) -> str | None:
        ended = self._forks.ended()
        return next((self._obituary(node, ended[node]) for node in nodes if node in ended), None)

    def air_failure(self) -> str | None:
        with suppress(subprocess.TimeoutExpired):
            return self._obituary(AIR, self._air.wait(0.2))
        return None

    def _obituary(self, name: str, status: int) -> str:
        who = "The air" if name == AIR else name
        return f"{who} {how_it_ended(status)}. Its log is {self._logs / name}.log."

    def _log(self, name: str) -> int:
        path = self._logs / f"{name}.log"
        try:
            self._logs.mkdir(exist_ok=True)
            return os.open(path, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o666)
        except OSError as error:
            raise cannot_write(path, error) from None
