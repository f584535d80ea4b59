"""One OS process for the air and for each node, on loopback."""

from contextlib import ExitStack

from airlink.states import FaultKind
from airlink.system import how_it_ended
from orchestrator.launchers.crew import Crew
from orchestrator.launchers.forks import Forks
from orchestrator.launchers.own_air import OwnAir, listen

_LOOPBACK = "127.0.0.1"


class Processes(OwnAir):
    def launch(self) -> None:
        plan = self._plan
        last = self.cleanup.enter_context(ExitStack())  # the air ends when its nodes have gone
        forks = self.cleanup.enter_context(Forks())
        self._start_air(listen(_LOOPBACK, 0), _LOOPBACK, last)
        keys = {node: self._keys[node].dumps() for node in plan.setup.nodes}
        scheme = None if plan.built_in else plan.source.path
        self._crew = Crew(forks, keys, self._logs, self.address, scheme, plan.join_timeout_s)
        self.pids |= self._crew.start(keys)
        super().launch()

    def apply(self, how: FaultKind, nodes: tuple[str, ...]) -> None:
        self._crew.apply(how, nodes)

    def undo(self, how: FaultKind, nodes: tuple[str, ...]) -> None:
        self.pids |= self._crew.undo(how, nodes)

    def failure_of(self, nodes: tuple[str, ...]) -> str | None:
        ended = self._crew.forks.ended()
        return next(
            (self._obituary(node, how_it_ended(ended[node])) for node in nodes if node in ended), None
        )
