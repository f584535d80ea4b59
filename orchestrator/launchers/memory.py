"""The same air and nodes in one process, joined by a queue in place of sockets.

Network time is counted, and not slept through.
"""

import socket
import sys
import threading
import time
import traceback
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache, cached_property, partial
from itertools import takewhile
from pathlib import Path
from typing import Any, TypeVar

from airlink.errors import BadInput, RunFailed
from airlink.host.system import WakingClock
from airlink.names import ORCHESTRATOR
from airlink.states import FaultKind
from airlink.wire.codec import decode, encode
from airlink.wire.control import Configure, Done, RunScores
from airlink.wire.messages import Order, Slot, Welcome
from airlink.wire.recording import Entry
from airlink.wire.times import BatchTimes, Stalled
from channel_server.rounds.air import Air
from channel_server.rounds.incidents import IncidentLog
from channel_server.rounds.stopwatch import InTurn
from channel_server.score_processes import ScoreProcesses
from nodes.loading import catalogue, path_modules
from nodes.runtime.node import Node
from nodes.wall.libraries import Libraries
from nodes.wall.sandbox import Sandbox
from orchestrator.launchers.base import Launcher
from orchestrator.plan import Plan
from orchestrator.task_processes import TaskProcess, leave, stuck_after, tell

Outcome = TypeVar("Outcome")
_POLL_S = 0.2
_EXIT_S = 2.0


class NodeThread(ThreadPoolExecutor):
    """The thread in which a user's scheme runs, where nodes have no process to lose.

    The wall stands around this thread, and not around the air's, which opens the run's files. The air's
    thread waits for it, with the run's time-outs. Only a kill of this process stops a thread that hangs.
    """

    def __init__(self, plan: Plan, slow: Callable[[str, Slot], None]) -> None:
        """`slow` is told again and again of an order that takes long."""
        super().__init__(max_workers=1)
        self._slow = slow
        self.busy: tuple[str, Slot] | None = None  # the order that a node is carrying out
        self._plan = plan
        self._ident = self.submit(threading.get_ident).result()

    def call(self, work: Callable[[], Outcome]) -> Outcome:
        """Raises RunFailed if the scheme hangs, but waits for a debugger."""
        plan = self._plan
        future = self.submit(work)
        doing = self.busy
        clock = WakingClock()
        while not wait([future], _POLL_S).done:
            sys.stdout.flush()
            stack = traceback.extract_stack(sys._current_frames()[self._ident])
            if self.busy != doing or any(Path(entry.filename).name == "bdb.py" for entry in stack):
                doing = self.busy
                clock = WakingClock()
            elif doing:
                self._slow(*doing)
            limit_s = plan.air_settings.timeout_s if doing else plan.join_timeout_s
            if clock() > limit_s:
                who = f"{doing[0]} has not answered in {doing[1]}" if doing else "The scheme is still loading"
                key = "timeout_s" if doing else "join_timeout_s"
                own = [entry for entry in stack if entry.filename == plan.source.path] or stack[-3:]
                where = "".join(traceback.format_list(own)).rstrip()
                raise RunFailed(f"{who} after {limit_s:g} s (run.{key}). It is at:\n{where}")
        return future.result()


@cache
def _check_once(modules: tuple[tuple[str, str], ...]) -> None:
    """A worker process keeps the modules that it has imported, and serves only one run."""
    if text := path_modules.difference(dict(modules)):
        raise RunFailed(text)


class Memory(Launcher):
    """A built-in scheme runs in the caller's thread, and a user's in a thread of its own, behind the wall."""

    air: Air

    def __init__(self, plan: Plan, folder: Path | None = None) -> None:
        super().__init__()
        self._plan = plan
        self._folder = folder
        self._nodes: dict[str, Node] = {}
        self._queue: deque[tuple[str, object]] = deque()
        self._returning: list[tuple[FaultKind, str]] = []
        self._now = 0.0  # the air's time, which jumps to whatever is due
        self._watch = InTurn(time.perf_counter)
        self._watch.hosts = dict.fromkeys(plan.setup.nodes, socket.gethostname())
        self._thread: NodeThread | None = None
        self._sandbox: Sandbox | None = None
        self._replies: deque[object] = deque()  # to the orders at the head of the queue
        self._scores = ScoreProcesses() if plan.air_settings.score_files else None

    @classmethod
    def preflight(cls, plan: Plan) -> None:
        if plan.wall and plan.wall.required:
            raise BadInput(
                "run.wall = true needs a process for each node, and on this back end they share one. "
                'Use --backend processes, cluster or docker, or set run.wall = "auto".'
            )

    def launch(self) -> None:
        plan = self._plan
        _check_once(tuple(plan.setup.modules.items()))
        self.cleanup.callback(self._drop_nodes)
        if plan.source.trusted:
            self._scheme = catalogue.load(plan.source)
            return
        if plan.wall:
            hidden = [*plan.wall.hidden, *([str(self._folder)] if self._folder else [])]
            self._sandbox = self.cleanup.enter_context(Sandbox(Libraries(plan.source.imported, hidden)))
        self._thread = NodeThread(plan, self._tell_of_stall)
        self.cleanup.callback(sys.stdout.flush)
        self.cleanup.callback(self._thread.shutdown, wait=False)
        if self._sandbox:
            self._thread.call(self._sandbox.raise_around_thread)
        self._scheme = self._thread.call(partial(catalogue.load, plan.source))

    def answer_to(self, request: object) -> object:
        if isinstance(request, Configure):
            self.air = self._make_air(request)
            self.cleanup.callback(self.air.close)
            self._record(True, ORCHESTRATOR, request)
            self.undo(FaultKind.KILL, tuple(request.setup.nodes))
            return Done()
        air = self.air
        self._record(True, ORCHESTRATOR, request)
        if self._scores and isinstance(request, RunScores):
            self._record(False, ORCHESTRATOR, scored := self._scores.run(air, request))
            return scored
        air.request(request, self._now)
        while self._returning:
            how, name = self._returning.pop(0)
            (air.welcome if how is FaultKind.KILL else air.reconnect)(name)
        while True:
            while not self._queue:
                self._now = max(air.due() or 0.0, self._now)
                air.tick(self._now)
            name, message = self._queue.popleft()
            if name == ORCHESTRATOR:
                return message
            if isinstance(message, Welcome):
                self._make_node(name, message)
            elif isinstance(message, Order):
                self.deliver(name, message)

    def times(self) -> BatchTimes:
        return self._watch.times()

    def deliver(self, name: str, order: Order) -> None:
        reply = self._reply_of(name, order)
        self._record(True, name, reply)
        self.air.receive(name, reply, self._now)

    def _make_air(self, config: Configure) -> Air:
        return Air(config, self._send, IncidentLog(), watch=self._watch)

    def _make_node(self, name: str, welcome: Welcome) -> None:
        if name in self._nodes:
            self._nodes[name].end_batch()
        source = self._plan.source
        self._nodes[name] = Node(name, welcome, self._scheme, dict(source.files), source.trusted)

    def _drop_nodes(self) -> None:
        while self._nodes:
            self._nodes.popitem()[1].end_batch()

    def _reply_of(self, name: str, order: Order) -> object:
        if not self._thread:
            return self._timed(name, order)
        if not self._replies:  # changing threads takes time, so the orders that wait behind it go along
            waiting = takewhile(lambda one: isinstance(one[1], Order), self._queue)
            self._thread.call(partial(self._obey, self._thread, [(name, order), *waiting]))
        return self._replies.popleft()

    def _tell_of_stall(self, name: str, slot: Slot) -> None:
        self.stalled(Stalled(slot, self._watch.open_ms, (name,), held=False))

    def _timed(self, name: str, order: Order) -> object:
        began = time.perf_counter()
        reply = self._nodes[name].obey(order)
        self._watch.ran(name, began, time.perf_counter())
        return reply

    def _obey(self, thread: NodeThread, orders: list[tuple[str, object]]) -> None:
        for name, order in orders:
            assert isinstance(order, Order)
            thread.busy = name, order.slot
            self._replies.append(self._timed(name, order))
            if self._sandbox:
                self._sandbox.hook.tell(self._replies[-1])

    def undo(self, how: FaultKind, nodes: tuple[str, ...]) -> None:
        if how is not FaultKind.PAUSE:
            self._returning += [(how, node) for node in nodes]

    def _send(self, name: str, message: object) -> None:
        self._record(False, name, message)
        self._queue.append((name, message))

    def _record(self, to_air: bool, name: str, message: object) -> None:
        if self.air.recorder:
            self.air.recorder.note(Entry(to_air, name, encode(message)))


class MemoryInSubprocess(Launcher):
    """`memory` in a child, for a run whose conductor has to stay in this process.

    A user's scheme never runs in the command's own process, which may go on to audit it.
    """

    def __init__(self, plan: Plan, folder: Path) -> None:
        super().__init__()
        self._plan = plan
        self._folder = folder

    def launch(self) -> None:
        self._child = TaskProcess(_Host(self._plan, self._folder))
        self._child.told = lambda stalled: self.stalled(stalled)
        self.cleanup.callback(self._child.end, _EXIT_S)
        self.cleanup.callback(self._child.send, _leave)
        self._call(Memory.launch)

    def undo(self, how: FaultKind, nodes: tuple[str, ...]) -> None:
        self._call(Memory.undo, how, nodes)

    def times(self) -> BatchTimes:
        times: BatchTimes = self._call(Memory.times)
        return times

    def answer_to(self, request: object) -> object:
        return decode(self._call(_answer, encode(request)))

    def _call(self, *task: object) -> Any:
        plan = self._plan
        return self._child.call(
            *task, patience_s=stuck_after(plan.join_timeout_s, plan.air_settings.timeout_s)
        )


class _Host:
    """The child's work: it calls each function with its own `Memory`."""

    def __init__(self, plan: Plan, folder: Path) -> None:
        self._plan = plan
        self._folder = folder

    @cached_property
    def _memory(self) -> Memory:
        memory = Memory(self._plan, self._folder)
        memory.stalled = tell
        return memory

    def __call__(self, function: Callable[..., object], *arguments: object) -> object:
        return function(self._memory, *arguments)


def _answer(memory: Memory, request: bytes) -> bytes:
    return encode(memory.answer_to(decode(request)))


def _leave(memory: Memory) -> None:
    memory.cleanup.close()
    leave()
