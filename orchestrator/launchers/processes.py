"""One OS process for the air and for each node, on loopback."""

from contextlib import ExitStack

from airlink.host.system import how_it_ended
from airlink.states import FaultKind
from orchestrator.launchers.forks import Forks
from orchestrator.launchers.node_processes import NodeProcesses
from orchestrator.launchers.own_air import OwnAir, listen

_LOOPBACK = "127.0.0.1"


class Processes(OwnAir):
    def launch(self) -> None:
        plan = self._plan
        last = self.cleanup.enter_context(ExitStack())  # the air ends when its nodes have gone
        forks = self.cleanup.enter_context(Forks(None if plan.built_in else plan.source, self._wall))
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
