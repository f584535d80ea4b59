"""The same air and nodes in one process, joined by a queue in place of sockets.

Time is counted, not waited for: a delay fault costs none.
"""

import time
from collections import deque
from functools import cache
from pathlib import Path

from airlink.errors import BadInput, RunFailed
from airlink.names import ORCHESTRATOR
from airlink.states import FaultKind
from airlink.wire.codec import encode
from airlink.wire.control import Configure, Done
from airlink.wire.messages import Order, Slot, Welcome
from airlink.wire.recording import Entry
from channel_server.rounds.air import Air
from channel_server.rounds.incidents import IncidentLog
from nodes.loading import catalogue, path_modules
from nodes.runtime.node import Node
from orchestrator.launchers.base import Launcher
from orchestrator.plan import Plan


@cache
def _check_once(modules: tuple[tuple[str, str], ...]) -> None:
    """A worker process keeps the modules that it has imported, and serves only one run."""
    if text := path_modules.difference(dict(modules)):
        raise RunFailed(text)


class Memory(Launcher):
    air: Air

    def __init__(self, plan: Plan, folder: Path | None = None) -> None:
        super().__init__()
        self._plan = plan
        self._nodes: dict[str, Node] = {}
        self._queue: deque[tuple[str, object]] = deque()
        self._returning: list[tuple[FaultKind, str]] = []
        self._now = 0.0
        self.loaded = False
        self.busy: tuple[str, Slot] | None = None  # the order that a node is carrying out, for a watchdog

    @classmethod
    def preflight(cls, plan: Plan) -> None:
        if plan.wall:
            raise BadInput(
                "run.wall = true needs a process for each node, and on this back end they share one. "
                'Use --backend processes, cluster or docker, or set run.wall = "auto".'
            )

    def launch(self) -> None:
        _check_once(tuple(self._plan.setup.modules.items()))
        self._scheme = catalogue.load(self._plan.source)
        self.loaded = True
        self.cleanup.callback(self._nodes.clear)

    def answer_to(self, request: object) -> object:
        if isinstance(request, Configure):
            self.air = Air(request, self._send, IncidentLog())
            self.cleanup.callback(self.air.close)
            self._record(True, ORCHESTRATOR, request)
            self.undo(FaultKind.KILL, tuple(request.setup.nodes))
            return Done()
        air = self.air
        began = time.perf_counter()
        self._record(True, ORCHESTRATOR, request)
        air.request(request, self._now)
        while self._returning:
            how, name = self._returning.pop(0)
            (air.welcome if how is FaultKind.KILL else air.reconnect)(name)
        while True:
            while not self._queue:
                self._now = max(air.due() or 0.0, self._now + time.perf_counter() - began)
                air.tick(self._now)
            name, message = self._queue.popleft()
            if name == ORCHESTRATOR:
                return message
            if isinstance(message, Welcome):
                self._nodes[name] = Node(name, message, self._scheme, dict(self._plan.source.files))
            elif isinstance(message, Order):
                self.deliver(name, message)

    def deliver(self, name: str, order: Order) -> None:
        self.busy = name, order.slot
        reply = self._nodes[name].obey(order)
        self.busy = None
        self._record(True, name, reply)
        self.air.receive(name, reply, self._now)

    def undo(self, how: FaultKind, nodes: tuple[str, ...]) -> None:
        if how is not FaultKind.PAUSE:
            self._returning += [(how, node) for node in nodes]

    def _send(self, name: str, message: object) -> None:
        self._record(False, name, message)
        self._queue.append((name, message))

    def _record(self, to_air: bool, name: str, message: object) -> None:
        if self.air.recorder:
            self.air.recorder.note(Entry(to_air, name, encode(message)))
