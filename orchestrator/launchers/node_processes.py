"""The node processes of one run on one machine, and the signals that carry out its faults."""

import os
import signal
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from airlink.errors import RunFailed
from airlink.host.files import cannot_write
from airlink.states import FaultKind
from orchestrator.launchers.forks import Forks, piped


@dataclass
class NodeProcesses:
    forks: Forks
    keys: Mapping[str, bytes] = field(repr=False)  # each node's credentials; they never touch the disk
    logs: Path
    air: str
    wait_s: float

    def start(self, nodes: Iterable[str]) -> dict[str, int]:
        """Returns their process ids."""
        return {node: self._start(node) for node in nodes}

    def apply(self, how: FaultKind, nodes: Iterable[str]) -> None:
        if how is FaultKind.KILL:
            self._signal(nodes, signal.SIGKILL)
        elif how is FaultKind.PAUSE:
            self._signal(nodes, signal.SIGSTOP)
        elif how is not FaultKind.PARTITION:  # for that, the air has them close their connections
            raise RunFailed(f"A process cannot be put under a {how} fault.")

    def undo(self, how: FaultKind, nodes: Iterable[str]) -> dict[str, int]:
        """Returns the ids of the processes that are new."""
        if how is FaultKind.KILL:
            return self.start(nodes)
        if how is FaultKind.PAUSE:
            self._signal(nodes, signal.SIGCONT)
        elif how is not FaultKind.PARTITION:
            raise RunFailed(f"A process cannot be released from a {how} fault.")
        return {}

    def _signal(self, nodes: Iterable[str], number: int) -> None:
        for node in nodes:
            self.forks.signal(node, number)

    def _start(self, node: str) -> int:
        log = open_log(self.logs, node)
        key = piped(self.keys[node])
        try:
            return self.forks.serve(node, key, log, self.air, self.wait_s)
        finally:
            os.close(key)
            os.close(log)


def open_log(logs: Path, name: str) -> int:
    path = logs / f"{name}.log"
    try:
        logs.mkdir(exist_ok=True)
        return os.open(path, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o666)
    except OSError as error:
        raise cannot_write(path, error) from None
