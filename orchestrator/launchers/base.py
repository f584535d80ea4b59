"""What the conductor needs from a back end."""

import math
import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext
from pathlib import Path
from typing import Any, Self, TypeVar

from airlink.errors import BadInput, RunFailed
from airlink.states import FaultKind
from airlink.wire.messages import Bye, Failure
from airlink.wire.times import BatchTimes, Stalled
from orchestrator.plan import Plan

Answer = TypeVar("Answer")
Placing = Callable[[Plan], Plan]


class Launcher(ABC):
    """A context manager. Whatever `launch` puts on `cleanup` is undone on every way out.

    The launcher of a back end is made from two arguments: the plan and the run folder.
    """

    can_kill = True  # else the air emulates a kill, and has the node forget its state
    wall: tuple[str, ...] = ()  # what stands around every node, once they are launched

    def __init__(self) -> None:
        self.cleanup = ExitStack()
        self.pids: dict[str, int] = {}
        self.placement: dict[str, str] = {}  # each node's worker, where nodes are spread over several
        self.tell: Callable[[str], None] = lambda text: None  # what the launch waits for, for the user
        self.stalled: Callable[[Stalled], None] = lambda stalled: None  # whom a slow phase waits for
        self._thaw_at: dict[str, float] = {}
        self._unanswered: deque[object] = deque()

    @classmethod
    def preflight(cls, plan: Plan) -> None:
        """Raise BadInput if the plan cannot run here. It is called before a run folder is made."""

    @classmethod
    def shared_resources(
        cls, plans: Sequence[Plan], tell: Callable[[str], None]
    ) -> AbstractContextManager[Placing]:
        """Start what these runs can share, one after another. It gives each plan as it is to be launched."""
        return nullcontext(lambda plan: plan)

    def __enter__(self) -> Self:
        with self.cleanup as stack:
            self.launch()
            self.cleanup = stack.pop_all()
        return self

    def __exit__(self, *failure: Any) -> None:
        self.cleanup.__exit__(*failure)

    @abstractmethod
    def launch(self) -> None:
        """Start the air and the nodes. They need not be ready when this returns."""

    def send_ahead(self, request: object) -> None:
        """Start a request on its way, where the air can work on it while the conductor does not wait."""

    @abstractmethod
    def answer_to(self, request: object) -> object:
        """The air's answer to the oldest request that has none yet."""

    def ask(self, request: object, kind: type[Answer]) -> Answer:
        self.submit(request)
        return self.collect(kind)

    def submit(self, request: object) -> None:
        """Only an `Open` may be submitted before the last request has been answered."""
        self.thaw()
        self._unanswered.append(request)
        self.send_ahead(request)

    def collect(self, kind: type[Answer]) -> Answer:
        """The next answer, in the order of the requests."""
        self.thaw()
        request = self._unanswered.popleft()
        answer = self.answer_to(request)
        if isinstance(answer, kind):
            return answer
        if isinstance(answer, Failure):
            raise (BadInput if answer.bad_input else RunFailed)(answer.text)
        if isinstance(answer, Bye):
            raise RunFailed(answer.reason)
        raise RunFailed(f"The air answered {type(request).__name__} with {type(answer).__name__}.")

    def apply(self, how: FaultKind, nodes: tuple[str, ...]) -> None:
        """Really kill, pause or partition these nodes. The air has taken them off already."""

    def undo(self, how: FaultKind, nodes: tuple[str, ...]) -> None:
        """Start them again, let them go on, or reconnect them."""

    def failure_of(self, nodes: tuple[str, ...]) -> str | None:
        """What happened, if one of these nodes is known to have exited."""

    def attach(self, plan: Plan, folder: Path) -> None:
        """Learn of the run, where that was not known at the launch."""

    def published(self, port: int) -> int:
        """The port of the host that leads to this one of the orchestrator."""
        return port

    def hosts(self) -> dict[str, str]:
        """Each node's host, where that is not the address from which it reaches the air."""
        return self.placement

    def times(self) -> BatchTimes:
        """Of the batch that has ended."""
        return BatchTimes()

    def all_joined(self) -> None:
        """Called once, before the first batch."""

    def freeze(self, nodes: tuple[str, ...], seconds: float) -> None:
        self.apply(FaultKind.PAUSE, nodes)
        self._thaw_at |= dict.fromkeys(nodes, time.monotonic() + seconds)

    def thaw(self) -> float:
        """End the freezes that are over, and return the seconds until the next is. Call it while waiting."""
        if due := tuple(node for node, at in self._thaw_at.items() if at <= time.monotonic()):
            self._thaw_at = {node: at for node, at in self._thaw_at.items() if node not in due}
            self.undo(FaultKind.PAUSE, due)
        return max(min(self._thaw_at.values(), default=math.inf) - time.monotonic(), 0.0)
